// Calls a failed handler again after a wait. The message counts as running meanwhile, so it keeps its place under a
// concurrency limit, and is not acked.
import type { Clock } from "../../common/clock.js";
import { backoffMs, type Backoff } from "../../common/retry.js";
import { invalidArgument } from "../../protocol/errors.js";
import { requireFunction } from "../emitter.js";
import { requireLimit, requireOptions } from "../options.js";
import type { MessageInfo, RetryOptions } from "../types.js";

export interface RetryPolicy extends Backoff, Pick<RetryOptions, "when"> {
  readonly attempts: number;
}

export function retryPolicyFrom(options: RetryOptions): RetryPolicy {
  requireOptions(options, ["attempts", "minDelayMs", "maxDelayMs", "when"]);
  const { attempts = 10, when } = options;
  const { minDelayMs = Math.min(100, options.maxDelayMs ?? 100), maxDelayMs = Math.max(10_000, minDelayMs) } = options;
  if (!(Number.isFinite(minDelayMs) && Number.isFinite(maxDelayMs) && minDelayMs >= 0 && maxDelayMs >= minDelayMs)) {
    throw invalidArgument("Set minDelayMs and maxDelayMs to milliseconds from 0 up, the smaller first.");
  }
  if (when !== undefined) requireFunction(when, "when option");
  // A wait of 0 would never double.
  const minRetryDelayMs = minDelayMs || 1;
  return { attempts: requireLimit("attempts", attempts), minRetryDelayMs, maxRetryDelayMs: maxDelayMs, when };
}

export class Retries {
  private readonly waits = new Set<() => void>();

  constructor(private readonly clock: Pick<Clock, "after">) {}

  /** Rejects with the last error. */
  async run(
    policy: RetryPolicy,
    call: (info: MessageInfo) => unknown,
    first: MessageInfo,
    isWanted: () => boolean,
  ): Promise<unknown> {
    for (let info = first; ; info = { ...first, attempt: info.attempt + 1 }) {
      try {
        return await call(info);
      } catch (error) {
        const mayPass = info.attempt < policy.attempts && (!policy.when || (await policy.when(error, info)));
        if (mayPass && isWanted()) await this.#wait(backoffMs(info.attempt, policy));
        if (!mayPass || !isWanted()) throw error;
      }
    }
  }

  /** No timer may outlive a channel. */
  endWaits(): void {
    for (const end of this.waits) end();
  }

  #wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        stopTimer();
        this.waits.delete(end);
        resolve();
      };
      const stopTimer = this.clock.after(delayMs, end);
      this.waits.add(end);
    });
  }
}
