// A StoreRetry repeats store calls through an outage, and reports each outage once. A call rejects when waiting cannot
// help, or at its first failure after `stop` or after its caller gave up. It must be safe to repeat.
import { systemClock } from "../../common/clock.js";
import { retrying } from "../../common/retry.js";
import { SocketGDError } from "../../index.js";
import { asError, type Report } from "./errors.js";

export const asStoreError = (cause: unknown): SocketGDError => asError(cause, "STORE_UNAVAILABLE", "The store failed");

export class StoreRetry {
  private stopped = false;
  private down = false;

  constructor(
    private readonly report: Report,
    /** A store refuses a call when it is full or closed. That fails the call, unless its caller has nobody to tell. */
    private readonly onRefusal: "fail" | "wait" = "fail",
  ) {}

  /** `callerGaveUp` is asked after each failure, and ends the wait for this call alone. */
  async run<Result>(call: () => Result | Promise<Result>, callerGaveUp?: () => boolean): Promise<Result> {
    const result = await retrying(systemClock, call, (cause, failures) => {
      const error = asStoreError(cause);
      if (error.code !== "STORE_UNAVAILABLE") return error;
      const isRefused = error.delivered === "no" && this.onRefusal === "fail";
      if (isRefused && failures > 1) {
        // The store's "no" is about this try alone, and an earlier one may have been applied.
        return new SocketGDError(error.code, error.message, { cause: error, delivered: "unknown" });
      }
      return this.stopped || callerGaveUp?.() || isRefused ? error : void this.failed(error);
    });
    this.worked();
    return result;
  }

  /** Reports the first failure of an outage. */
  failed(cause: unknown): void {
    if (!this.down) this.report(asStoreError(cause));
    this.down = true;
  }

  worked(): void {
    this.down = false;
  }

  stop(): void {
    this.stopped = true;
  }
}
