import { observedBody, Pending, type ObservedMessage } from "../../transport/hosting.js";

/** It waits in the mailbox writer, and has not been handed to the store. */
export const QUEUED = 0;
export const APPENDING = 1;
export const MAILED = 2;
/** Given up, and being taken back out of the mailbox. */
export const WITHDRAWING = 3;
export const ENDED = 4;

/** A message on its way to a peer's mailbox. */
export class Letter extends Pending {
  stage = QUEUED;
  /** Set if it has a piece of mail to itself, so that it can be withdrawn. */
  mailId: string | undefined = undefined;
  /** When the store confirmed it. */
  mailedAt = 0;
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

export function viewOf(letter: Letter): ObservedMessage {
  return (letter.view ??= observedBody(letter.body, letter.key, letter.name));
}
