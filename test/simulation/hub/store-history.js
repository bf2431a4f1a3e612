/** Whether stored bytes hold this text. MessagePack keeps ASCII as it is. */
export function holdsText(bytes, text) {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(text, 0, "latin1");
}

/** What the shared store has done, as far as the checks need it. It reads calls, and never decodes their bytes. */
export class StoreHistory {
  tables = new Set();
  #names = new Map();
  /** Every shared body that was ever written, by its row's key. */
  #bodies = new Map();

  constructor(world) {
    this.world = world;
  }

  of(name) {
    if (!this.#names.has(name)) {
      const history = {
        written: [],
        tenures: [],
        mailedAt: new Map(),
        wasContended: false,
        lastFullAt: 0,
        deletions: 0,
      };
      this.#names.set(name, history);
    }
    return this.#names.get(name);
  }

  /** Whether a commit or an append for that name has held the text. */
  hasWritten(name, text) {
    return this.of(name).written.findLast((bytes) => holdsText(bytes, text)) !== undefined;
  }

  /** The claim under which a process has just loaded the peer. */
  tenureOf(process, name) {
    return this.of(name).tenures.findLast((tenure) => tenure.process === process && !tenure.isLate);
  }

  started({ process, kind, args }) {
    if (kind === "scan rooms-of") this.world.memberships.looked(process, args[0].slice("rooms-of:".length));
  }

  applied({ process, method, kind, args: [target, request], isLate }, result) {
    const { memberships, time } = this.world;
    if (method === "writeRows") this.tables.add(target);
    if (kind === "claim" && result) this.#claimed(process, target, result.token, isLate);
    else if (kind === "release" && result) this.of(target).tenures.at(-1).hasEnded = true;
    else if (kind === "forget" && result) this.#deleted(process, target);
    else if (kind === "append" && result === "full") this.of(target).lastFullAt = time.now;
    else if (kind === "append") for (const mail of request.mail) this.#appended(process, target, mail);
    else if (kind === "write shared-bodies")
      for (const { key, value } of request.filter((row) => row.value)) this.#bodies.set(key, value);
    else if (kind === "commit" && (result === "committed" || result === "mail")) {
      for (const bytes of request.records.values()) if (bytes) this.of(target).written.push(bytes);
    } else if (isLate && (kind === "write room" || kind === "write rooms-of")) {
      const owner = target.slice(target.indexOf(":") + 1);
      for (const { key, value } of request) {
        const [room, name] = kind === "write room" ? [owner, key] : [key, owner];
        memberships.landedLate(room, name, value !== null, kind === "write room");
      }
    }
  }

  #appended(process, name, { id, bytes, size }) {
    const body = size && this.#bodies.get(`b:${id.split("@")[1]}`);
    this.world.require(!size || body, "enqueue before store", `mail for ${name} came before its body`);
    if (body) this.world.count("reference");
    this.of(name).written.push(body || bytes);
    this.of(name).mailedAt.set(process, this.world.time.now);
  }

  #deleted(process, name) {
    this.of(name).deletions++;
    this.of(name).tenures.at(-1).hasEnded = true;
    if (!this.world.removals.isUnderWay(process, name)) this.world.memberships.nameDeleted(process, name);
  }

  #claimed(process, name, token, isLate) {
    const history = this.of(name);
    const last = history.tenures.at(-1);
    if (last?.token === token) return void (last.isLate &&= isLate);
    if (last && !last.hasEnded) {
      last.deposedAt = this.world.time.now;
      history.wasContended = true;
    }
    history.tenures.push({ process, token, isLate, hasEnded: false, deposedAt: Infinity });
  }
}
