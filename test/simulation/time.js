/** Virtual time, shared by every simulated process. */
export class Time {
  now = 1_700_000_000_000;
  timers = [];
  #deferred = [];

  /** A process's clock. Nothing of it runs once the process is dead. */
  clockFor(life) {
    return {
      now: () => this.now,
      defer: (task) => void this.#deferred.push({ life, task }),
      after: (delayMs, task) => {
        const timer = { life, task, at: this.now + Math.max(1, Math.ceil(delayMs)) };
        if (!life.dead) this.timers.push(timer);
        return () => void (this.timers = this.timers.filter((other) => other !== timer));
      },
    };
  }

  forget(life) {
    this.timers = this.timers.filter((timer) => timer.life !== life);
  }

  /** Runs promise callbacks and deferred tasks until there are none. */
  async endTick() {
    for (let rounds = 0; rounds < 1000; rounds++) {
      await new Promise((resolve) => process.nextTick(resolve));
      if (this.#deferred.length === 0) return;
      for (const { life, task } of this.#deferred.splice(0)) if (!life.dead) task();
    }
    throw new Error("unsettled: a tick never ends");
  }

  /** Fires the next timer that is due by `end`. Returns whether there was one. */
  fireNext(end = Infinity) {
    let next;
    for (const timer of this.timers) if (timer.at <= end && (!next || timer.at < next.at)) next = timer;
    if (!next) return false;
    this.timers = this.timers.filter((timer) => timer !== next);
    this.now = Math.max(this.now, next.at);
    next.task();
    return true;
  }

  async pass(ms) {
    const end = this.now + ms;
    while (this.fireNext(end)) await this.endTick();
    this.now = Math.max(this.now, end);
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
