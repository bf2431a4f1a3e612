import { MemoryStore, SocketGDError } from "socketgd";
import { decodeBody } from "../../src/protocol/codec.js";
import { unbundle } from "../../src/protocol/decode.js";
import { DEAD_LETTERS } from "../../src/transport/persistence/dead-letters.js";
import { decodeMessages, MESSAGES, readRecords } from "../../src/transport/persistence/records.js";

export const NAME = "peer";

/** A MemoryStore that outlives its processes, and whose calls take effect and return when the schedule says. */
export class Disk {
  store = new MemoryStore();
  /** Calls that have not returned, and hints that have not been given. */
  calls = [];
  hints = [];
  /** Commits that may run again, late. */
  #ghosts = [];
  #log = [];
  #watchers = new Set();

  constructor(time, slow, ledger) {
    Object.assign(this, { time, slow, ledger });
  }

  storeFor(life) {
    const method =
      (name) =>
      (...args) => {
        // A real store has its own copy by the time it fails.
        if (name === "commit")
          args[1] = { ...args[1], records: new Map(args[1].records), takeMail: [...args[1].takeMail] };
        const call = { life, name, args };
        if (life.dead) return new Promise(() => {});
        if (!this.slow) return this.#confirm(call, this.apply(call));
        return new Promise((resolve, reject) => this.calls.push(Object.assign(call, { resolve, reject })));
      };
    const names = ["claim", "commit", "release", "readMail", "writeRows", "getRows", "scanRows"];
    const watch = (_name, listener) => {
      const watcher = { life, listener };
      this.#watchers.add(watcher);
      return () => this.#watchers.delete(watcher);
    };
    return { ...Object.fromEntries(names.map((name) => [name, method(name)])), watch };
  }

  apply(call) {
    // Tokens come from the store's clock, which has to move between claims.
    if (call.name === "claim") {
      this.time.now += 2;
      this.owner = call.life;
      // A `clearPending` that was called before the claim also clears what the claim loads.
      if (call.life.hasCleared) this.ledger.noteClearing(call.life.side);
    }
    this.#log.push({ call, at: this.time.now });
    if (call.name === "claim" || call.name === "append") this.#hint();
    const result = this.store[call.name](...call.args);
    if (result === "committed" || result === "mail") this.#noteStored(call.args[1]);
    return result;
  }

  /** Moves a call on by one stage, or ends it in the given way. Returns whether there was one. */
  advance(pick = 0, fate = "succeed") {
    const call = this.calls[pick % this.calls.length];
    if (!call) return false;
    if (!call.applied && (fate === "succeed" || fate === "fail after")) {
      call.applied = { result: this.apply(call) };
      if (fate === "succeed") return true;
    }
    this.calls.splice(this.calls.indexOf(call), 1);
    const turnedDown = fate === "turn down" && !call.applied;
    if (call.name === "commit" && !turnedDown) this.#ghosts.push(call);
    if (call.life.dead) return true;
    if (fate === "succeed") call.resolve(this.#confirm(call, call.applied.result));
    else call.reject(new SocketGDError("STORE_UNAVAILABLE", "Simulated.", turnedDown ? { delivered: "no" } : {}));
    return true;
  }

  repeatCommit(pick) {
    const ghost = this.#ghosts.at(-1 - (pick % Math.min(4, this.#ghosts.length)));
    if (ghost) this.apply(ghost);
  }

  giveHints() {
    const due = this.hints.splice(0);
    for (const watcher of due) if (!watcher.life.dead && this.#watchers.has(watcher)) watcher.listener();
    return due.length > 0;
  }

  /** Forgets the last few calls, as a failover to a replica does. */
  rollBack(count) {
    this.#log.splice(-count);
    this.#replay();
    this.#hint();
  }

  copy() {
    const copy = new Disk(this.time, this.slow, this.ledger);
    copy.#log = [...this.#log];
    copy.#replay();
    return copy;
  }

  #replay() {
    const { now } = this.time;
    this.store = new MemoryStore();
    for (const { call, at } of this.#log) {
      this.time.now = at;
      this.store[call.name](...call.args);
    }
    this.time.now = now;
  }

  /** Whether the store is behind a commit that it confirmed to this process. */
  isBehind({ confirmed }) {
    return confirmed !== undefined && this.store.readMail(NAME, confirmed, 0) === "lost";
  }

  deadLetters() {
    return this.store.scanRows(DEAD_LETTERS, { limit: 10_000 }).map(({ value }) => {
      const { header, bodies } = unbundle(value);
      const [, key, code, , delivered] = header;
      return { key, code, delivered, n: decodeBody(bodies[0])[1].n };
    });
  }

  contents() {
    const { records, mail } = this.store.peek(NAME);
    return { ...readRecords(records), mail };
  }

  #noteStored({ records }) {
    for (const [key, bytes] of records) {
      if (!bytes || !key.startsWith(MESSAGES)) continue;
      for (const message of decodeMessages(bytes).messages) this.ledger.storedKeys.add(message.key);
    }
  }

  #confirm({ life, name, args }, result) {
    if (name === "commit" && (result === "committed" || result === "mail")) life.confirmed = args[1];
    return result;
  }

  #hint() {
    this.hints = [...this.#watchers];
  }
}
