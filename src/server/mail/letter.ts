import { observedBody, Pending, type ObservedMessage } from "../../transport/hosting.js";

/** The letter waits in the mailbox writer, and has not been handed to the store. */
export const QUEUED = 0;
export const APPENDING = 1;
export const MAILED = 2;
/** The letter was given up, and is being taken back out of the mailbox. */
export const WITHDRAWING = 3;
export const ENDED = 4;

/** A message on its way to a peer's mailbox. */
export class Letter extends Pending {
  stage = QUEUED;
  /** Only a letter that has a piece of mail to itself has this, and can be withdrawn. */
  mailId: string | undefined = undefined;
  /** When the store confirmed it. */
  mailedAt = 0;
  /** A full mailbox fails a room's letter, so that one member cannot hold up the rest. */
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
