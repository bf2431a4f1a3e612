// Cuts a change at each of its store calls in turn, in each way that the store's contract allows.
import { MemoryStore, SocketGDError } from "socketgd";
import { expect } from "vitest";

const FAULTS = ["kill", "fail before", "fail after", "land a little late", "land last"];
const CALLS_THAT_OVERTAKE = 4;
const NOT_CALLS = ["watch", "warnings", "close"];

/** Rows that are written with this `leaseMs` run out when their process ends, so a restart does not wait. */
export const LIMITS = { minRetryDelayMs: 2, maxRetryDelayMs: 20, closeTimeoutMs: 0, leaseMs: 1000 };

const storeDown = () => new SocketGDError("STORE_UNAVAILABLE", "The store is down.");

/** One process and its store, with one fault at one call. */
class Cut {
  /** The store as every other process sees it, and as the restart finds it. */
  disk = new MemoryStore();
  /** The store of the process that is cut. */
  store = new Proxy(this.disk, {
    get: (disk, method) => {
      const call = disk[method]?.bind?.(disk);
      return call && !NOT_CALLS.includes(method) ? (...args) => this.#storeCall(method, args) : call;
    },
  });

  /** The calls that `during` has counted. */
  calls = [];
  #isCounting = false;
  #isDead = false;
  #lateCall;
  #announceKill;
  #leases = [];
  #cleanUp;
  #endOfScenario = new Promise((resolve) => (this.#cleanUp = resolve));

  constructor(fault, position) {
    this.fault = fault;
    this.position = position;
  }

  async run(scenario) {
    try {
      await scenario(this);
    } finally {
      this.#cleanUp();
    }
  }

  /** Wraps a destination or a handler, so that the process can also be killed just before it. */
  outside(action) {
    return (...args) => {
      if (this.#faultAt("outside") === "kill") this.#kill();
      return this.#isDead ? new Promise(() => {}) : action(...args);
    };
  }

  /** Closes a part of the process when the scenario ends. A killed one may never finish closing, so nobody waits. */
  owns(part) {
    void this.#endOfScenario.then(() => Promise.allSettled([part.close()]));
    return part;
  }

  /**
   * Runs the change until it settles or the kill comes, and then ends the process. `change` gets a function that says
   * whether the process has ended. Resolves with `{ killed }`, `{ value }` or `{ error }`.
   */
  async during(change) {
    this.#isCounting = true;
    const ending = await new Promise((resolve) => {
      this.#announceKill = () => resolve({ killed: true });
      change(() => this.#isDead).then(
        (value) => resolve({ value }),
        (error) => resolve({ error }),
      );
    });
    this.#isCounting = false;
    this.#isDead = true;
    this.#land();
    for (const [table, { key, value }] of this.#leases)
      this.disk.writeRows(table, [{ key, value: null, expect: value }]);
    return ending;
  }

  async #storeCall(method, args) {
    const apply = () => this.disk[method](...args);
    const fault = this.#faultAt(method);
    if (fault === "kill") this.#kill();
    if (this.#isDead) return this.#endOfScenario.then(() => Promise.reject(storeDown()));
    const lease = method === "writeRows" && args[1].find(({ ttlMs }) => ttlMs === LIMITS.leaseMs);
    if (lease) this.#leases.push([args[0], lease]);
    if (this.fault === "land a little late" && this.calls.length > this.position + CALLS_THAT_OVERTAKE) this.#land();
    if (!fault) return apply();
    if (fault === "fail after") apply();
    else if (fault !== "fail before") this.#lateCall = apply;
    throw storeDown();
  }

  #faultAt(method) {
    if (!this.#isCounting || this.#isDead) return undefined;
    return this.calls.push(method) === this.position ? this.fault : undefined;
  }

  #kill() {
    this.#isDead = true;
    this.#announceKill();
  }

  #land() {
    this.#lateCall?.();
    this.#lateCall = undefined;
  }
}

/** Runs `scenario(cut)` once with no fault, to count its calls, and then side by side for each call and fault. */
export async function cutEverywhere(scenario) {
  const whole = new Cut();
  await whole.run(scenario);
  expect(whole.calls.length).toBeGreaterThan(1);
  // A read that is applied and then fails is no different from one that fails.
  const faultsOf = (method) => FAULTS.slice(0, method === "outside" ? 1 : /^(get|scan|count)/.test(method) ? 2 : 5);
  const cuts = whole.calls.flatMap((method, index) => faultsOf(method).map((fault) => new Cut(fault, index + 1)));
  const results = await Promise.allSettled(cuts.map((cut) => cut.run(scenario)));
  const failures = cuts.flatMap(({ fault, position, calls }, index) => {
    const { status, reason } = results[index];
    return status === "rejected" ? `${fault} at call ${position} (${calls[position - 1]}): ${reason.message}` : [];
  });
  expect(failures).toEqual([]);
}

/** Drops each entry that repeats the one before it, which is all that a crash may cause. */
export const withoutRepeats = (list) => list.filter((entry, index) => entry !== list[index - 1]);
