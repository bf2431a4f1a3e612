import { ANY_ROW_KEYS, ASCII_ROW_KEYS, HOUR_MS, someBytes } from "./inputs.js";
import { times } from "./random.js";

/** More than a page of any store, and more than one write must clear once they have expired. */
const MANY = 300;
const BRIEF_MS = 2.5;

const LASTING_TTLS = [undefined, undefined, undefined, HOUR_MS, HOUR_MS + 0.5, Number.MAX_SAFE_INTEGER, Infinity];

/** Makes up calls on one table. */
export class TableCalls {
  #random;
  #keys;
  #values;
  #isOrdered;
  #hasExpiries;

  constructor(random, table) {
    this.#random = random;
    this.table = table;
    // The contract fixes the order of ASCII keys only, so other tables get no call whose result depends on the order.
    this.#isOrdered = !random.oneIn(4);
    this.#hasExpiries = random.oneIn(2);
    this.#keys = random.some(this.#isOrdered ? ASCII_ROW_KEYS : ANY_ROW_KEYS, 14);
    // With few values, an `expect` is often met.
    this.#values = times(3, () => someBytes(random));
  }

  next() {
    const make = this.#random.weighted([
      [10, () => this.#writeRows()],
      [3, () => ({ method: "getRows", keys: times(this.#random.below(6), () => this.#key()) })],
      [4, () => (this.#isOrdered ? this.#scanRows() : this.#scanInPages())],
      [1, () => this.#scanInPages()],
      [2, () => ({ method: "countRows", mayCountExpired: this.#hasExpiries })],
    ]);
    return { table: this.table, ...make() };
  }

  everyRow() {
    return { table: this.table, method: "scanInPages", limit: 1000, isOrdered: this.#isOrdered };
  }

  #key() {
    return this.#random.pick(this.#keys);
  }

  #prefix() {
    const characters = [...this.#key()];
    return this.#random.pick([undefined, undefined, "", "a", characters.slice(0, 2).join(""), characters.join("")]);
  }

  #writeRows() {
    const random = this.#random;
    const isBrief = this.#hasExpiries && random.oneIn(6);
    const ttls = [...LASTING_TTLS, ...(this.#hasExpiries ? [0, -1] : [])];
    const ttlMs = () => (isBrief ? BRIEF_MS : random.pick(ttls));
    const value = () => random.pick([null, ...this.#values]);
    const expect = () => (random.oneIn(4) ? value() : undefined);
    const writes = random.oneIn(40)
      ? times(MANY, (index) => ({ key: `a${index}`, value: someBytes(random, 2), ttlMs: ttlMs() }))
      : times(random.below(5), () => ({ key: this.#key(), value: value(), ttlMs: ttlMs(), expect: expect() }));
    // Whether a brief row is still there depends on the clock, so no limit or later call may meet it alive.
    if (isBrief) return { method: "writeRows", writes, expiresInMs: BRIEF_MS };
    return { method: "writeRows", writes, limits: this.#isOrdered && random.oneIn(4) ? this.#limits() : undefined };
  }

  #scans = 0;

  #limits() {
    const maxRows = this.#random.pick([undefined, undefined, 0, 1, 3, 5, 200]);
    return { maxRows, maxBytes: this.#random.pick([undefined, undefined, 0, 2, 6, 11, 2048]) };
  }

  #scanRows() {
    const after = this.#random.pick([undefined, undefined, "", "a1", this.#key(), this.#key()]);
    const limit = this.#random.pick([0, 1, 2, 3, 100, 256, 1000]);
    const maxBytes = [undefined, undefined, 1, 5, 300][this.#scans++ % 5];
    return { method: "scanRows", range: { prefix: this.#prefix(), after, limit, maxBytes } };
  }

  #scanInPages() {
    return { ...this.everyRow(), prefix: this.#prefix(), limit: this.#random.pick([5, 30, 100]) };
  }
}
