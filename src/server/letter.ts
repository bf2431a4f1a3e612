import { Pending } from "../transport/pending.js";

/** In its lane, not yet handed to the store. */
export const QUEUED = 0;
export const APPENDING = 1;
export const MAILED = 2;
export const ENDED = 3;

/** A message on its way to a peer's mailbox. */
export class Letter extends Pending {
  stage = QUEUED;
  /** Set if it has a piece of mail to itself, so that it can be withdrawn. */
  mailId: string | undefined = undefined;
  /** One of a room's: a full mailbox fails it, so that one member cannot hold up the rest. */
  impatient = false;

  constructor(
    readonly name: string,
    origin: string,
    serial: number,
    body: Uint8Array,
  ) {
    super(origin, serial, body);
  }
}
