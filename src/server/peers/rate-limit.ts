import type { HubLimits } from "../options.js";

/** One peer's messages may come in a burst of a second's worth, and then only at the rate. None is dropped. */
export class RateLimit {
  /** When the messages and the bytes so far will have been paid for. */
  private messagesPaidAt = -Infinity;
  private bytesPaidAt = -Infinity;

  constructor(private readonly rates: Pick<HubLimits, "maxMessagesPerSecond" | "maxBytesPerSecond">) {}

  /** Undefined if there is no limit. */
  static of(rates: HubLimits): RateLimit | undefined {
    return Math.min(rates.maxMessagesPerSecond, rates.maxBytesPerSecond) < Infinity ? new RateLimit(rates) : undefined;
  }

  took(bytes: number, now: number): void {
    const { maxMessagesPerSecond, maxBytesPerSecond } = this.rates;
    this.messagesPaidAt = Math.max(this.messagesPaidAt, now) + 1000 / maxMessagesPerSecond;
    this.bytesPaidAt = Math.max(this.bytesPaidAt, now) + (bytes * 1000) / maxBytesPerSecond;
  }

  /** How long the next message has to wait. It is 0 or less if it need not. */
  waitMs(now: number): number {
    const nextPaidAt = this.messagesPaidAt + 1000 / this.rates.maxMessagesPerSecond;
    // Rounding must not cost the burst its last message.
    return Math.max(nextPaidAt, this.bytesPaidAt) - now - 1000.5;
  }
}
