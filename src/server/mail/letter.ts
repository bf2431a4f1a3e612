import { observedBody, Pending, type ObservedMessage } from "../../transport/hosting.js";
import type { RoomSend } from "./room-send.js";

/** The letter waits in the mailbox writer, and has not been handed to the store. */
export const QUEUED = 0;
export const APPENDING = 1;
export const MAILED = 2;
/** The letter was given up, and is being taken back out of the mailbox. */
export const WITHDRAWING = 3;
export const ENDED = 4;

export const NO_BODY = new Uint8Array(0);

/** A message on its way to a peer's mailbox. Its body is `NO_BODY` once the store has it, or the letter has ended. */
export class Letter extends Pending {
  readonly size: number;
  stage = QUEUED;
  /** Only a letter that has a piece of mail to itself has this, and can be withdrawn. */
  mailId: string | undefined = undefined;
  /** When the store confirmed it. */
  mailedAt = 0;
  /** A full mailbox fails a room's letter, so that one member cannot hold up the rest. */
  impatient = false;
  /** The send whose body this letter uses, for as long as it does. */
  roomSend: RoomSend | undefined = undefined;
  /** The shared body on which this letter's name has a hold. */
  bodyId: string | undefined = undefined;
  /** What it takes of the memory budget. */
  charged = 0;

  constructor(
    readonly name: string,
    readonly event: string,
    origin: string,
    serial: number,
    body: Uint8Array,
  ) {
    super(origin, serial, body);
    this.size = body.length;
  }

  /** The message as its peer would read it from the mailbox. */
  copy(): Pending {
    const message = new Pending(this.origin, this.serial, this.body);
    message.expiresAt = this.expiresAt;
    message.routed = this.routed;
    message.text = this.text;
    return message;
  }
}

export function viewOf(letter: Letter): ObservedMessage {
  const { roomSend, body, key, name } = letter;
  return (letter.view ??= roomSend?.viewFor(key, name) ?? observedBody(body, key, name));
}
