import { inspect } from "node:util";
import { MemoryStore } from "socketgd";
import { until } from "../../support/wait.js";
import { Caller, Instant } from "./caller.js";
import { sequenceOf } from "./sequence.js";

const SHOWN_CALLS = 8;

export class Divergence extends Error {}

const ON_ONE_LINE = { depth: 5, compact: true, breakLength: Infinity, maxArrayLength: 8, maxStringLength: 60 };
const show = (value) => inspect(value, ON_ONE_LINE);
const isObject = (value) => typeof value === "object" && value !== null;

/** Runs each step on MemoryStore and on another store, and throws a Divergence at the first result that differs. */
class Comparison {
  #expected = new Caller(new MemoryStore());
  #actual;
  #hintTimeoutMs;
  #calls = [];
  /** When each step began and ended. */
  #spans = [];

  constructor(store, hintTimeoutMs) {
    this.#actual = new Caller(store);
    this.#hintTimeoutMs = hintTimeoutMs;
  }

  /** Resolves with `{ call, result, wasHinted }` for each call. */
  async step(calls) {
    const span = { from: Date.now(), to: Infinity };
    this.#spans.push(span);
    this.#calls.push(...calls);
    const outcomes = await Promise.all(calls.map((call) => this.#compare(call)));
    span.to = Date.now();
    const expiresInMs = Math.max(0, ...calls.map((call) => call.expiresInMs ?? 0));
    if (expiresInMs) await until(() => Date.now() > span.to + expiresInMs, { intervalMs: 1 });
    return outcomes;
  }

  async #compare(call) {
    const callers = [this.#expected, this.#actual];
    const hintsBefore = callers.map((caller) => caller.hintsFor(call.name));
    const hasHeard = (index) => callers[index].hintsFor(call.name) > hintsBefore[index];
    const [expected, actual] = await Promise.allSettled(callers.map(async (caller) => caller[call.method](call)));
    if (expected.status === "rejected") this.#fail(call, `MemoryStore threw ${expected.reason}`);
    if (actual.status === "rejected") this.#fail(call, `The other store threw ${actual.reason}`);
    const difference = this.#differenceOf(expected.value, actual.value, "result");
    if (difference) this.#fail(call, difference);

    // Extra hints are allowed, so the other store must give at least those that MemoryStore gives.
    const wasHinted = hasHeard(0);
    if (wasHinted) {
      const patience = { intervalMs: 1, timeoutMs: this.#hintTimeoutMs };
      await until(() => hasHeard(1), patience).catch(() => this.#fail(call, "Only MemoryStore gave a hint."));
    }
    if (callers.some((caller) => caller.heardAfterStop.length > 0)) this.#fail(call, "A stopped watcher was called.");
    return { call, result: expected.value, wasHinted };
  }

  #differenceOf(expected, actual, path) {
    const differs = () => `${path} is ${show(expected)} on MemoryStore, and ${show(actual)} on the other store.`;
    if (expected instanceof Instant) return this.#inOneStep(expected, actual) ? undefined : differs();
    if (!isObject(expected) || !isObject(actual)) return Object.is(expected, actual) ? undefined : differs();
    if (expected.length !== actual.length) return differs();
    for (const key of Object.keys({ ...expected, ...actual })) {
      const difference = this.#differenceOf(expected[key], actual[key], `${path}.${key}`);
      if (difference) return difference;
    }
  }

  /** Both stores read this machine's clock, so two times agree if the same step can have set them. */
  #inOneStep(...instants) {
    const holds = ({ from, to }) => instants.every((instant) => from <= instant?.epochMs && instant.epochMs <= to);
    return this.#spans.some(holds);
  }

  #fail(call, difference) {
    const related = this.#calls.filter(({ name, table }) => name === call.name && table === call.table);
    const lines = related.slice(-SHOWN_CALLS).map((each) => `  ${show(each)}`);
    throw new Divergence([`${call.method}: ${difference}`, "The last calls there:", ...lines].join("\n"));
  }
}

/** Compares an empty store with MemoryStore on one seed's sequence. `onOutcome` is told of each call that agreed. */
export async function compareWithMemory(store, seed, { onOutcome = () => {}, hintTimeoutMs = 30_000 } = {}) {
  const comparison = new Comparison(store, hintTimeoutMs);
  const sequence = sequenceOf(seed);
  for (let step = sequence.next(); !step.done;) {
    const outcomes = await comparison.step(step.value);
    for (const outcome of outcomes) onOutcome(outcome);
    step = sequence.next(outcomes.map(({ result }) => result));
  }
}
