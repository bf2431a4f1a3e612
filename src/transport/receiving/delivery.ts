import type { BodyLimits } from "../../protocol/codec.js";

/**
 * The hidden property of `info` that holds its `Delivery`. A handler gets it if it has this property itself, or if the
 * store can join transactions, since such a handler may be wrapped in another.
 */
export const DELIVERY = Symbol.for("socketgd.delivery");

/** What a handler must know before it commits its reply. Each call of the handler has its own. */
export interface Delivery {
  /** A reply beyond these is rejected. */
  readonly limits: BodyLimits;
  /** Whether the sender could still hear of a rejection. If not, the next owner gets the message, or it was given up. */
  isHeard(): boolean;
}
