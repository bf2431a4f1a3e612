const isEarlier = (a, b) => a.at < b.at || (a.at === b.at && a.order < b.order);
const afterMicrotasks = (resolve) => process.nextTick(resolve);

/** Virtual time, shared by every simulated process. */
export class Time {
  now = 1_700_000_000_000;
  /** A binary heap. A cancelled timer stays in it, without its task, until it reaches the top. */
  #heap = [];
  #timersSet = 0;
  #deferred = [];

  /** The timers that are still to fire, in no order. */
  get timers() {
    return this.#heap.filter((timer) => timer.task);
  }

  /** A process's clock. Nothing of it runs once the process is dead. */
  clockFor(life) {
    return {
      now: () => this.now,
      defer: (task) => void this.#deferred.push({ life, task }),
      after: (delayMs, task) => {
        if (life.dead) return () => {};
        const timer = this.at(this.now + Math.max(1, Math.ceil(delayMs)), task, life);
        return () => void (timer.task = undefined);
      },
    };
  }

  /** Tasks for the same instant run in the order that they were set. */
  at(at, task, life) {
    const heap = this.#heap;
    const timer = { at, order: this.#timersSet++, task, life };
    let index = heap.length;
    for (let parent; index > 0 && isEarlier(timer, heap[(parent = (index - 1) >> 1)]); index = parent) {
      heap[index] = heap[parent];
    }
    return (heap[index] = timer);
  }

  forget(life) {
    for (const timer of this.#heap) if (timer.life === life) timer.task = undefined;
  }

  /** Runs promise callbacks and deferred tasks until there are none. */
  endTick() {
    return this.#run(() => false);
  }

  /** Fires the next timer that is due by `end`. Returns whether there was one. */
  fireNext(end = Infinity) {
    while (this.#heap.length > 0 && this.#heap[0].at <= end) {
      const timer = this.#takeEarliest();
      const { task } = timer;
      if (!task) continue;
      timer.task = undefined;
      this.now = Math.max(this.now, timer.at);
      task();
      return true;
    }
    return false;
  }

  /** Lets `ms` go by, or less if `isOver` comes to hold at the end of a tick. */
  pass(ms, isOver) {
    const end = this.now + ms;
    return this.#run(() => {
      if (isOver?.()) return false;
      if (this.fireNext(end)) return true;
      this.now = Math.max(this.now, end);
      return false;
    });
  }

  /** Ends the tick, and each further one that `startTick` begins. */
  async #run(startTick) {
    for (let rounds = 0; rounds < 1000; rounds++) {
      await new Promise(afterMicrotasks);
      const deferred = this.#deferred;
      if (deferred.length > 0) {
        this.#deferred = [];
        for (const { life, task } of deferred) if (!life.dead) task();
      } else if (startTick()) rounds = 0;
      else return;
    }
    throw new Error("unsettled: a tick never ends");
  }

  #takeEarliest() {
    const heap = this.#heap;
    const earliest = heap[0];
    const last = heap.pop();
    if (last === earliest) return earliest;
    let index = 0;
    for (let child = 1; child < heap.length; child = index * 2 + 1) {
      if (child + 1 < heap.length && isEarlier(heap[child + 1], heap[child])) child++;
      if (!isEarlier(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return earliest;
  }
}

/** Replaces a method, and returns the function that puts it back. */
export function patch(owner, name, replace) {
  const original = owner[name];
  if (typeof original !== "function") throw new Error(`There is no method ${name} to patch`);
  owner[name] = replace(original);
  return () => void (owner[name] = original);
}

/** Makes ids, nonces, jitter and the store's clock the same on every replay. Returns the undo. */
export function pinGlobals(time) {
  let state = 0x9e3779b9;
  const next = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state >>> 0;
  };
  const undo = [
    patch(Math, "random", () => () => next() / 2 ** 32),
    patch(Date, "now", () => () => time.now),
    patch(crypto, "getRandomValues", () => (array) => {
      for (let index = 0; index < array.length; index++) array[index] = next();
      return array;
    }),
  ];
  return () => undo.forEach((each) => each());
}
