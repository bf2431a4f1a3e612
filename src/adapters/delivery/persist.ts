import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError } from "../../index.js";
import { asError, type Report } from "./failures.js";

/** Repeats store calls through an outage, until waiting cannot help, `stop` is called, or the call's signal aborts. */
export class Persistence {
  private stopped = false;
  private down = false;

  constructor(private readonly report: Report) {}

  async run<Result>(call: () => Result | Promise<Result>, signal?: AbortSignal): Promise<Result> {
    for (let failures = 0; ; failures++) {
      try {
        const result = await call();
        this.worked();
        return result;
      } catch (cause) {
        const error = asError(cause, "STORE_UNAVAILABLE", "The store failed");
        if (error.code !== "STORE_UNAVAILABLE") throw error;
        if (error.delivered === "no" && failures > 0) {
          // The store's "no" is about this try alone, and an earlier one may have been applied.
          throw new SocketGDError(error.code, error.message, { cause: error, delivered: "unknown" });
        }
        if (this.stopped || signal?.aborted || error.delivered === "no") throw error;
        this.failed(error);
        await sleep(Math.min(1000, 50 * 2 ** failures));
      }
    }
  }

  /** Reports the first failure of an outage. */
  failed(cause: unknown): void {
    if (!this.down) this.report(asError(cause, "STORE_UNAVAILABLE", "The store failed"));
    this.down = true;
  }

  worked(): void {
    this.down = false;
  }

  stop(): void {
    this.stopped = true;
  }
}
