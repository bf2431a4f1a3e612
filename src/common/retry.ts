// The one way in which anything is tried again: after a wait that doubles with each failure. The upper half of each
// wait is random, so that callers that failed together do not return together.
import type { Cancel, Clock } from "./clock.js";

export interface Backoff {
  readonly minRetryDelayMs: number;
  readonly maxRetryDelayMs: number;
}

export const STORE_BACKOFF: Backoff = { minRetryDelayMs: 25, maxRetryDelayMs: 2000 };

/** The wait after that many failures in a row, from 1. */
export function backoffMs(failures: number, { minRetryDelayMs, maxRetryDelayMs } = STORE_BACKOFF): number {
  return Math.min(maxRetryDelayMs, minRetryDelayMs * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}

export function isThenable<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as PromiseLike<T> | undefined)?.then === "function";
}

/** Keeps an answer that came at once from becoming a promise, which would cost its caller a tick. */
export function after<From, To>(
  value: From | Promise<From>,
  next: (value: From) => To | Promise<To>,
): To | Promise<To> {
  return isThenable(value) ? value.then(next) : next(value);
}

/** Repeats one task at a time. Its count of failures goes on from one task to the next, until one succeeds. */
export class Retry {
  failures = 0;
  private stopWaiting: Cancel | undefined;

  constructor(private readonly clock: Pick<Clock, "after">) {}

  /**
   * Runs `task` until it succeeds, or until `failed` returns false. A task that answers at once costs no promise, and
   * `succeeded` is told whether it did.
   */
  run<Result>(
    task: () => Result | PromiseLike<Result>,
    succeeded: (result: Result, atOnce: boolean) => void,
    failed: (cause: unknown) => boolean,
    atOnce = true,
  ): void {
    const fail = (cause: unknown): void => {
      this.failures++;
      if (failed(cause)) this.afterBackoff(() => this.run(task, succeeded, failed, false));
    };
    let result: Result | PromiseLike<Result>;
    try {
      result = task();
    } catch (cause) {
      return fail(cause);
    }
    if (isThenable(result)) return void result.then((value) => ((this.failures = 0), succeeded(value, false)), fail);
    this.failures = 0;
    succeeded(result, atOnce);
  }

  afterBackoff(task: () => void): void {
    this.stopWaiting = this.clock.after(backoffMs(this.failures), task);
  }

  cancel(): void {
    this.stopWaiting?.();
  }
}

/** The same as a promise. `judge` returns the error to give up with, or nothing to try again. */
export function retrying<Result>(
  clock: Pick<Clock, "after">,
  task: () => Result | PromiseLike<Result>,
  judge: (cause: unknown, failures: number) => Error | undefined,
): Promise<Result> {
  const retry = new Retry(clock);
  return new Promise((resolve, reject) => {
    retry.run(task, resolve, (cause) => {
      const error = judge(cause, retry.failures);
      if (error) reject(error);
      return !error;
    });
  });
}
