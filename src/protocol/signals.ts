// What a receiver tells a sender about the flow of its messages. An event is named by a hash of its name.
import { hashOf } from "./hash.js";

/** Send no more of this event. */
export const HOLD = 0;
export const GO = 1;
/** The message with this id was dropped undelivered. Send it again, ahead of the rest of its event. */
export const RETURN = 2;
/** The message with this id has waited long for a listener. */
export const UNHEARD = 3;
/** This event has left a message unanswered for long, so calls that wait for room in the outbox may pass it. */
export const SLOW = 4;
/** For the rest of the session, the window holds this many messages. */
export const WINDOW = 5;

export const ALL_EVENTS = 0;
export const MAX_HELD_EVENTS = 256;
/** How many messages may be held back while others pass. Each can leave a gap that the receiver has to remember. */
export const MAX_PARKED_MESSAGES = 2 ** 18;

export function hashOfEvent(event: string): number {
  return hashOf(event) >>> 0 || 1;
}
