import { createHash } from "node:crypto";
import { listAll } from "../../../src/stores/testing/kit.js";

/** A time by the store's clock. Two stores never agree on one to the millisecond. */
export class Instant {
  constructor(epochMs) {
    this.epochMs = epochMs;
  }
}

const byKey = ([a], [b]) => (a < b ? -1 : 1);

/** Any subclass of Uint8Array will do, so bytes are compared by their content. */
function contentOf(bytes) {
  if (!(bytes instanceof Uint8Array)) return bytes;
  if (bytes.length <= 16) return `bytes ${Buffer.from(bytes).toString("hex")}`;
  return `${bytes.length} bytes ${createHash("sha1").update(bytes).digest("hex")}`;
}

/** The contract gives records no order. */
const recordsOf = (records) => [...records].map(([key, bytes]) => [key, contentOf(bytes)]).sort(byKey);
const mailOf = (mail) => mail.map((piece) => ({ ...piece, bytes: contentOf(piece.bytes) }));
const rowsOf = (rows) => rows.map(({ key, value }) => [key, contentOf(value)]);

function statusOf({ activeAt, mailbox, ...rest }) {
  const oldestAt = mailbox.oldestAt && new Instant(mailbox.oldestAt);
  return { ...rest, activeAt: new Instant(activeAt), mailbox: { ...mailbox, oldestAt } };
}

/** Makes a sequence's calls on one store, and takes from each result only what the contract leaves open. */
export class Caller {
  #store;
  #tokens = new Map();
  #watches = new Map();
  /** The names whose listener was called after it had been stopped. */
  heardAfterStop = [];

  constructor(store) {
    this.#store = store;
  }

  async claim({ name, request }) {
    const startedAt = Date.now();
    const claim = await this.#store.claim(name, request);
    if (!claim) return claim;
    // A token comes from the store's clock, so it is compared by its place among the name's tokens.
    const tokens = this.#tokensOf(name);
    const isNew = claim.token > tokens.at(-1);
    if (isNew) tokens.push(claim.token);
    const isBehindClock = isNew && claim.token < startedAt;
    return { rank: tokens.indexOf(claim.token), isNew, isBehindClock, records: recordsOf(claim.records) };
  }

  async commit({ method: _, name, token, ...rest }) {
    const commit = { ...rest, token: this.#resolve(name, token) };
    const result = await this.#store.commit(name, commit);
    if (token.ahead && ["committed", "mail"].includes(result)) this.#tokensOf(name).push(commit.token);
    return result;
  }

  release({ name, token, forget }) {
    return this.#store.release(name, this.#resolve(name, token), forget);
  }

  append({ name, request }) {
    return this.#store.append(name, request);
  }

  async readMail({ name, token, sequence, maxBytes }) {
    const result = await this.#store.readMail(name, { token: this.#resolve(name, token), sequence }, maxBytes);
    return Array.isArray(result) ? mailOf(result) : result;
  }

  withdraw({ name, id }) {
    return this.#store.withdraw(name, id);
  }

  watch({ name }) {
    if (this.#watches.has(name)) return;
    const watch = { hints: 0 };
    this.#watches.set(name, watch);
    watch.stop = this.#store.watch(name, () => {
      if (this.#watches.get(name) === watch) watch.hints++;
      else this.heardAfterStop.push(name);
    });
  }

  unwatch({ name }) {
    this.#watches.get(name)?.stop();
    this.#watches.delete(name);
  }

  /** How often the name's present listener has been called. */
  hintsFor(name) {
    return this.#watches.get(name)?.hints ?? 0;
  }

  async notify({ name }) {
    await this.#store.notify(name);
  }

  async describe({ name }) {
    const status = await this.#store.describe(name);
    return status && statusOf(status);
  }

  /** Pages may have any size and order, and may repeat a name, so only their union is compared. */
  async list() {
    return [...(await listAll(this.#store))].sort(byKey).map(([, status]) => statusOf(status));
  }

  async peek({ name }) {
    const { records, mail } = await this.#store.peek(name);
    return { records: recordsOf(records), mail: mailOf(mail) };
  }

  writeRows({ table, writes, limits }) {
    return this.#store.writeRows(table, writes, limits);
  }

  async getRows({ table, keys }) {
    return (await this.#store.getRows(table, keys)).map(contentOf);
  }

  async scanRows({ table, range }) {
    return rowsOf(await this.#store.scanRows(table, range));
  }

  async scanInPages({ table, prefix, limit, isOrdered }) {
    const rows = [];
    for (let page; !page || page.length === limit;) {
      page = await this.scanRows({ table, range: { prefix, after: rows.at(-1)?.[0], limit } });
      if (rows.push(...page) > 10_000) throw new Error("The pages do not end.");
    }
    // Keys beyond ASCII may come in any fixed order.
    return isOrdered ? rows : rows.sort(byKey);
  }

  async countRows({ table, mayCountExpired }) {
    const count = await this.#store.countRows(table);
    if (!mayCountExpired) return count;
    // A store clears expired rows at its own pace, and may count them until then.
    return Math.min(count, (await this.#store.scanRows(table, { limit: 10_000 })).length);
  }

  #tokensOf(name) {
    if (!this.#tokens.has(name)) this.#tokens.set(name, [0]);
    return this.#tokens.get(name);
  }

  #resolve(name, { rank, ahead }) {
    const tokens = this.#tokensOf(name);
    return ahead ? tokens.at(-1) + ahead : tokens[rank];
  }
}
