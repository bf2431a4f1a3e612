// A RunningAttempt ends with its send, its timeout or its abort, whichever comes first.
import { asDeliveryError, DeliveryError } from "./failures.js";
import type { Attempt } from "./types.js";

export class RunningAttempt {
  /** Node makes a controller's signal at its first use. That costs more than a small send, so it is left to the user. */
  private readonly stop = new AbortController();
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly timeoutMs: number,
    private readonly ended: (error?: DeliveryError) => void,
  ) {
    this.timer = setTimeout(() => this.abort(), timeoutMs);
  }

  describe(id: string, key: string, attempt: number): Attempt {
    const { stop } = this;
    return {
      id,
      key,
      attempt,
      get signal() {
        return stop.signal;
      },
    };
  }

  follow(sent: Promise<void>): void {
    sent.then(
      () => this.end(),
      (cause) => this.end(asDeliveryError(cause)),
    );
  }

  abort(): void {
    this.end(new DeliveryError("UNREACHABLE", `No answer in ${this.timeoutMs} ms.`, { retry: true }));
    this.stop.abort();
  }

  private end(error?: DeliveryError): void {
    clearTimeout(this.timer);
    this.ended(error);
  }
}
