import { setTimeout as sleep } from "node:timers/promises";

/**
 * Resolves with the first truthy result of `condition`, which may be async. Unless `what` (text, or a function
 * that returns it) is given, the timeout error quotes the condition.
 */
export async function until(condition, { timeoutMs = 30_000, intervalMs = 5, what } = {}) {
  const timeout = new Error(); // made here, so that its stack names the caller
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) {
      timeout.message = `Waited ${timeoutMs} ms for: ${(typeof what === "function" ? what() : what) ?? condition}`;
      throw timeout;
    }
    await sleep(intervalMs);
  }
}
