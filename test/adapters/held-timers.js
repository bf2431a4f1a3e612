import { onTestFinished, vi } from "vitest";
import { until } from "../support/wait.js";

/** No test lasts this long, and no other timer has this length. */
export const HELD_MS = 3_456_789;

/**
 * Lets a test say when a timeout of HELD_MS passes, so that a slow machine cannot bring it early. The result waits
 * until such a timer is running, and then fires the newest.
 */
export function holdTimers() {
  const { setTimeout: start, clearTimeout: stop } = globalThis;
  const held = new Map();
  const spies = [
    vi.spyOn(globalThis, "setTimeout").mockImplementation((run, ms, ...args) => {
      const timer = start(run, ms, ...args);
      if (ms === HELD_MS) held.set(timer, () => run(...args));
      return timer;
    }),
    vi.spyOn(globalThis, "clearTimeout").mockImplementation((timer) => (held.delete(timer), stop(timer))),
  ];
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  return async function timeOut() {
    const [timer, run] = await until(() => [...held].at(-1));
    clearTimeout(timer);
    run();
  };
}
