import { HOUR_MS, SHORT_KEYS, someBytes } from "./inputs.js";
import { times } from "./random.js";

/** More than a page of any store, and more than RedisStore returns with a claim. */
const MANY = 150;

/**
 * Makes up calls on one name, and follows their results so that most calls get past the fence. A call gives its token
 * as `{ rank }`, the place among the name's tokens so far, or as `{ ahead }` of the last one. Rank 0 is the token 0.
 */
export class NameCalls {
  #random;
  #recordKeys;
  #writers;
  #rank = 0;
  #sequence = 0;
  #serial = 0;
  #appendedIds = [];
  #readIds = [];

  constructor(random, name) {
    this.#random = random;
    this.name = name;
    this.#recordKeys = random.some(SHORT_KEYS, 5);
    this.#writers = random.some(SHORT_KEYS, 4).map((id) => ({ id, sequence: random.pick([0, 1, 2 ** 52]) }));
  }

  next() {
    const make = this.#random.weighted([
      [this.#rank === 0 ? 40 : 8, () => this.#claim()],
      [22, () => this.#commit()],
      [
        10,
        () => ({ method: "release", token: this.#token(), forget: this.#random.pick([true, true, false, undefined]) }),
      ],
      [14, () => this.#append()],
      [14, () => ({ method: "readMail", ...this.#fence(0), maxBytes: this.#random.pick([0, 1, 6, 1025, Infinity]) })],
      [9, () => ({ method: "withdraw", id: this.#recentId() })],
      [10, () => ({ method: "describe" })],
      [6, () => ({ method: "peek" })],
      [2, () => ({ method: "notify" })],
      [3, () => ({ method: this.#random.pick(["watch", "watch", "unwatch"]) })],
    ]);
    return { name: this.name, ...make() };
  }

  learn(call, result) {
    if (call.method === "claim" && result?.rank > this.#rank) [this.#rank, this.#sequence] = [result.rank, 0];
    if (call.method === "readMail" && Array.isArray(result)) this.#readIds = result.map(({ id }) => id);
    if (call.method !== "commit" || !["committed", "mail"].includes(result)) return;
    if (call.token.ahead) [this.#rank, this.#sequence] = [this.#rank + 1, call.sequence];
    else this.#sequence = Math.max(this.#sequence, call.sequence);
  }

  #token() {
    return this.#random.weighted([
      [15, { rank: this.#rank }],
      [2, { rank: Math.max(this.#rank - 1, 0) }],
      [1, { rank: this.#random.below(this.#rank + 1) }],
      [2, { ahead: this.#random.pick([1, 24 * HOUR_MS]) }],
    ]);
  }

  #fence(step) {
    const error = this.#random.oneIn(5) ? this.#random.pick([-2, -1, 1, 2]) : 0;
    return { token: this.#token(), sequence: Math.max(this.#sequence + step + error, step) };
  }

  #claim() {
    const idleForMs = this.#random.pick([undefined, undefined, undefined, 0, HOUR_MS]);
    const owner = this.#random.pick(["node-1", "node-2", "", "n\u0153ud \u{1f600}", "7"]);
    return { method: "claim", request: { claimId: `claim-${++this.#serial}`, owner, idleForMs } };
  }

  #commit() {
    const random = this.#random;
    const keys = random.oneIn(60) ? times(MANY, String) : random.some(this.#recordKeys, random.below(4));
    const records = new Map(keys.map((key) => [key, random.oneIn(4) ? null : someBytes(random)]));
    const takeMail = random.pick([[], this.#readIds, this.#readIds, [this.#recentId(), "unknown", ...this.#readIds]]);
    const backlog = {
      messages: random.below(300),
      bytes: random.pick([0, 128, 2 ** 40]),
      oldestAt: random.below(2e12),
    };
    return { method: "commit", ...this.#fence(1), records, takeMail, backlog, replace: random.oneIn(6) || undefined };
  }

  #append() {
    const random = this.#random;
    const writer = random.pick(this.#writers);
    const count = random.oneIn(80) ? MANY : random.pick([0, 1, 1, 1, 2, 3]);
    const mail = times(count, () => ({ id: this.#mailId(), messages: random.below(4), bytes: someBytes(random) }));
    const sequence = Math.max(writer.sequence + random.pick([0, 0, 0, 0, 0, 7, -1, -2]), 0);
    writer.sequence = Math.max(writer.sequence, sequence + 1);
    const maxMessages = random.oneIn(4) ? random.below(6) : Infinity;
    const maxBytes = random.oneIn(4) ? random.pick([0, 1, 2, 5, 6, 10, 1025]) : 2 ** 40;
    return { method: "append", request: { writer: writer.id, sequence, mail, maxMessages, maxBytes } };
  }

  #mailId() {
    // A store takes a repeat for a new append once APPEND_MEMORY_MS has passed, so an id can come a second time.
    if (this.#random.oneIn(15)) return this.#recentId();
    const id = `${this.#random.pick(SHORT_KEYS)}${++this.#serial}`.slice(-100);
    this.#appendedIds.push(id);
    return id;
  }

  #recentId() {
    return this.#random.pick(this.#appendedIds.slice(-4)) ?? "unknown";
  }
}
