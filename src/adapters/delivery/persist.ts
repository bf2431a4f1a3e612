import { setTimeout as sleep } from "node:timers/promises";
import { asError, type Report } from "./failures.js";

/** Repeats store calls through an outage, until waiting cannot help or `stop` is called. */
export class Persistence {
  private stopped = false;
  private down = false;

  constructor(private readonly report: Report) {}

  async run<Result>(call: () => Result | Promise<Result>): Promise<Result> {
    for (let failures = 0; ; failures++) {
      try {
        const result = await call();
        this.worked();
        return result;
      } catch (cause) {
        const error = asError(cause, "STORE_UNAVAILABLE", "The store failed");
        if (this.stopped || error.code !== "STORE_UNAVAILABLE" || error.delivered === "no") throw error;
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
