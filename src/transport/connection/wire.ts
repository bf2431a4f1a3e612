import type { Batch } from "../../protocol/endpoint.js";
import type { Pending } from "../sending/pending.js";

/** One connection's traffic in one version of the protocol. Both versions work on the same outbox and inbox. */
export interface Wire {
  /** The messages below this id are stored well enough to go on this wire. */
  readonly sendableEnd: number;
  /** Sends what is ready. */
  transmit(now: number): void;
  /** The store has the batch, so its answers may leave. */
  release(batch: Batch<Pending>): void;
  /** How soon `onTimer` is needed at the latest; Infinity if nothing is awaited. */
  timerInMs(now: number, usualMs: number): number;
  /** Does what waits on time. "dead" means that the connection has to be dropped. */
  onTimer(now: number): "dead" | undefined;
  /** Sends the rest without waiting for the link, as the connection is about to end. */
  hurry(): void;
  /** Returns the test of whether all that was sent so far has arrived. */
  askForReceipt(): () => boolean;
  end(): void;
}
