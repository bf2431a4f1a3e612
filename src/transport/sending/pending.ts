import type { Delivered } from "../../protocol/errors.js";
import { Outgoing } from "../../protocol/outbox.js";
import type { Cancel } from "../../common/clock.js";
import type { FailureCode } from "../failures.js";
import type { ObservedMessage } from "../types.js";

interface Failure {
  readonly code: FailureCode;
  readonly cause?: unknown;
  /** Set if a call of `cancel` waits for the verdict. */
  readonly resolve?: (delivered: Delivered | undefined) => void;
}

/** An own message, with whoever waits for it. */
export class Pending extends Outgoing {
  /** An `emit` callback, or a promise's `resolve`. */
  resolve: ((result: unknown) => unknown) | undefined = undefined;
  reject: ((error: Error) => void) | undefined = undefined;
  /** The promise is `enqueue`'s, and resolves once the message is stored. */
  untilStored = false;
  /** The message came from `emit` or `send`, which 1.x lets outlive a `close`. */
  classic = false;
  /** A payload of `send` that is no string goes to 1.x as this text. Null means to make it from the payload. */
  text: string | null | undefined = undefined;
  /** The hub whose id is `origin` waits for the outcome. */
  routed = false;
  stopDeadline: Cancel | undefined = undefined;
  /** Why it was given up. */
  failure: Failure | undefined = undefined;
  /** The time is set when the message is first stored. */
  acceptedAt = 0;
  /** A commit that holds it has been confirmed. */
  isStored = false;
  /** "own": nothing else refers to the memory of the body. "free": nor will this message, once it is closed. */
  memory: "shared" | "own" | "free" = "shared";
  chunk: unknown = undefined;
  /** Decoded on demand. */
  view: ObservedMessage | undefined = undefined;
}
