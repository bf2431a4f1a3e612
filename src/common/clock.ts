export type Cancel = () => void;

/** Time and scheduling. Replace it to run socketgd in virtual time. */
export interface Clock {
  /** Epoch milliseconds. */
  now(): number;
  /** Milliseconds since any moment, which setting the time does not change. Without it, `now` serves. */
  monotonic?(): number;
  after(delayMs: number, task: () => void): Cancel;
  /** Runs `task` when the current tick's work is done, without a timer. */
  defer(task: () => void): void;
  /** Runs `task` once the sockets have had a turn. Without it, `after(0, task)` serves. */
  nextTurn?: (task: () => void) => void;
}

/** The time by which to measure a wait. */
export function elapsedOn(clock: Clock): number {
  return clock.monotonic?.() ?? clock.now();
}

const MAX_TIMER_MS = 2 ** 31 - 1;
const PAGE_DEFER_HOPS = 8;
const resolved = Promise.resolve();
const nextTick = (globalThis as { process?: Partial<NodeJS.Process> }).process?.nextTick;

export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),

  after(delayMs, task) {
    let timer: ReturnType<typeof setTimeout>;
    const wait = (leftMs: number): void => {
      timer = setTimeout(
        leftMs > MAX_TIMER_MS ? () => wait(leftMs - MAX_TIMER_MS) : task,
        Math.min(leftMs, MAX_TIMER_MS),
      );
    };
    wait(Math.max(delayMs, 0));
    return () => clearTimeout(timer);
  },

  nextTurn: (globalThis as { setImmediate?: Clock["nextTurn"] }).setImmediate,

  // A tick queued from a microtask runs after all microtasks, so promise chains of any length share one frame.
  // A page has only microtasks, as its timers are throttled in the background.
  defer(task) {
    if (nextTick) return void resolved.then(() => nextTick(task));
    let hops = resolved;
    for (let hop = 1; hop < PAGE_DEFER_HOPS; hop++) hops = hops.then();
    void hops.then(task);
  },
};
