import type { Cancel, Clock } from "../../common/clock.js";

/** A signal gets one listener, however many messages share it, because Node warns at eleven. */
const watchers = new WeakMap<AbortSignal, { tasks: Set<() => void>; listener: () => void }>();

function onAbort(signal: AbortSignal, task: () => void): Cancel {
  let watcher = watchers.get(signal);
  if (!watcher) {
    const tasks = new Set<() => void>();
    watcher = { tasks, listener: () => tasks.forEach((each) => each()) };
    watchers.set(signal, watcher);
  }
  const { tasks, listener } = watcher;
  if (tasks.size === 0) signal.addEventListener("abort", listener);
  tasks.add(task);
  return () => {
    if (tasks.delete(task) && tasks.size === 0) signal.removeEventListener("abort", listener);
  };
}

/** Calls `giveUp` when the time runs out or the signal aborts. Undefined if there is neither. */
export function watchDeadline(
  clock: Clock,
  expiresAt: number,
  signal: AbortSignal | undefined,
  giveUp: (code: "EXPIRED" | "ABORTED", cause?: unknown) => void,
): Cancel | undefined {
  const stopTimer = expiresAt ? clock.after(expiresAt - clock.now(), () => giveUp("EXPIRED")) : undefined;
  if (!signal) return stopTimer;
  const stopListening = onAbort(signal, () => giveUp("ABORTED", signal.reason));
  return () => {
    stopTimer?.();
    stopListening();
  };
}
