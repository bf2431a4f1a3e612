import { peekAt, type Outcome } from "./codec.js";
import { IdMap } from "./id-map.js";
import { appended, NONE } from "./lists.js";
import { forEachWithin, type Ranges } from "./ranges.js";
import { hashOfEvent } from "./signals.js";

export const OPEN = 0;
/** The message is settled, but the store may not know yet, so the receiver must not be told to forget it. */
const CLOSING = 1;
export const CLOSED = 2;

/** A session's walk through the outbox, as far as it collects the ids that the receiver has to hear are finished. */
export interface DoneSink {
  readonly walkedEnd: number;
  addDone(first: number, last: number): void;
}

export class Outgoing {
  /** -1 until the outbox takes it. */
  id = -1;
  state = OPEN;
  /** The message may have left this process. */
  exposed = false;
  redelivered = false;
  /** The last receiver it went to, and how many different ones have had it. */
  sentTo: string | undefined = undefined;
  attempts = 0;
  /** No other message was in flight with this one, so it alone can be blamed for a crash. */
  sentAlone = false;
  /** Epoch milliseconds; 0 for never. */
  expiresAt = 0;
  /** The receiver has to hear that it is finished: it holds a reply, or waits for this id. */
  needsDone = false;
  /** The walk of the session that brought its reply. */
  repliedIn: DoneSink | undefined = undefined;
  outcome: Outcome | undefined = undefined;
  /** Where it waits, if it has been taken out of the walk through the outbox. */
  parkedIn: object | undefined = undefined;
  private knownEventHash = 0;

  constructor(
    readonly origin: string,
    readonly serial: number,
    public body: Uint8Array,
  ) {}

  get eventHash(): number {
    return (this.knownEventHash ||= hashOfEvent(peekAt(this.body).event));
  }

  get key(): string {
    return `${this.origin}:${this.serial}`;
  }

  /** The message was given up, but a crash would bring it back, behind the later messages if they went now. */
  get holdsUpLater(): boolean {
    return this.state === CLOSING && this.needsDone && !this.repliedIn;
  }
}

/** The messages that this side has accepted and the other has not settled. */
export class Outbox<Message extends Outgoing> {
  nextId = 0;
  /** The store knows that ids below this may have been sent, on either wire. No other id ever is. */
  exposedEnd = 0;
  /** The store knows that ids below this may have been sent in a version 2 session. */
  offeredEnd = 0;
  highestAcked = -1;
  /** Open and closing messages, in id order. */
  readonly messages = new IdMap<Message>();
  openCount = 0;
  openBytes = 0;
  /** Messages that the peer settled, for the driver to take. */
  settled: readonly Message[] = NONE;
  /** Changes since the last batch was sealed. */
  added: readonly Message[] = NONE;
  closing: readonly Message[] = NONE;

  constructor(public stream: string) {}

  restart(stream: string, firstId: number): void {
    this.forgetClosing();
    this.stream = stream;
    this.nextId = firstId;
    this.exposedEnd = this.offeredEnd = 0;
    this.highestAcked = -1;
  }

  add(message: Message): void {
    message.id = this.nextId++;
    this.restore(message);
    this.added = appended(this.added, message);
  }

  /** Takes back a message that the store already has. */
  restore(message: Message): void {
    this.messages.add(message);
    this.openCount++;
    this.openBytes += message.body.length;
  }

  close(message: Message): void {
    message.state = CLOSING;
    this.openCount--;
    this.openBytes -= message.body.length;
    this.closing = appended(this.closing, message);
  }

  /** Closes an open message that the peer has answered. */
  settle(message: Message): void {
    if (message.state !== OPEN) return;
    if (message.id > this.highestAcked) this.highestAcked = message.id;
    this.close(message);
    this.settled = appended(this.settled, message);
  }

  ack(ranges: Readonly<Ranges>): void {
    forEachWithin(this.messages, ranges, (message) => this.settle(message));
  }

  /** Forgets messages whose closing is stored. `walk` gets the ids behind it that the receiver must hear of. */
  forget(closed: readonly Message[], walk?: DoneSink): void {
    for (let index = 0; index < closed.length; index++) {
      const message = closed[index];
      message.state = CLOSED;
      this.messages.delete(message.id);
      // A reply is confirmed even ahead of the walk: the window may stay shut until the receiver can drop it.
      if (walk && message.needsDone && (message.repliedIn === walk || message.id < walk.walkedEnd)) {
        walk.addDone(message.id, message.id);
      }
    }
  }

  /** For messages that no store and no peer has heard of. */
  forgetClosing(): void {
    this.forget(this.closing);
    this.closing = NONE;
  }

  openMessages(): Message[] {
    return this.messages.values().filter((message) => message.state === OPEN);
  }

  /** Takes the open messages from `firstId` up out of the outbox, so that they can be added under new ids. */
  withdrawFrom(firstId: number): Message[] {
    const withdrawn = this.openMessages().filter((message) => message.id >= firstId);
    for (const message of withdrawn) {
      this.messages.delete(message.id);
      this.openCount--;
      this.openBytes -= message.body.length;
    }
    this.added = this.added.filter((message) => message.id < firstId);
    return withdrawn;
  }
}
