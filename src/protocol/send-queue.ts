import { expectOfPeer } from "./errors.js";
import { Fifo } from "./fifo.js";
import type { Hello } from "./frames.js";
import { NONE } from "./lists.js";
import { ParkedMessages } from "./parked.js";
import { CLOSED, OPEN, type Outbox, type Outgoing } from "./outbox.js";
import { withRange, type Ranges } from "./ranges.js";
import { ALL_EVENTS, MAX_PARKED_MESSAGES } from "./signals.js";

/** One connection's walk through the outbox, in id order. */
export class SendQueue<Message extends Outgoing> {
  /** Every id below this was sent, or waits in `parked`, or is in `done`, or will be once its closing is stored. */
  walkedEnd = 0;
  done: Readonly<Ranges> = NONE;
  /** This is set only while the receiver holds something back. */
  parked: ParkedMessages<Message> | undefined;
  /** The hashes of the events that the receiver has called slow. */
  slowEvents: Set<number> | undefined;
  private queue: Fifo<Message>;

  constructor(private readonly outbox: Outbox<Message>) {
    this.queue = new Fifo(outbox.messages.values());
  }

  get length(): number {
    return this.queue.length;
  }

  /** No message below this id waits to be sent. */
  get sentEnd(): number {
    return Math.min(this.walkedEnd, this.parked?.firstId ?? Infinity);
  }

  get usedParked(): ParkedMessages<Message> {
    return (this.parked ??= new ParkedMessages());
  }

  addDone(first: number, last: number): void {
    this.done = withRange(this.done, first, last);
  }

  takeDone(maxIds: number): Readonly<Ranges> {
    const { done } = this;
    if (done.length > maxIds) return (done as Ranges).splice(0, maxIds);
    this.done = NONE;
    return done;
  }

  push(message: Message): void {
    this.queue.push(message);
    // Behind a shut window, expired messages would pile up here.
    if (this.queue.length > this.outbox.messages.size * 2 + 1024) {
      this.queue = new Fifo(this.queue.takeAll().filter((queued) => queued.state !== CLOSED));
    }
  }

  /** The next open message below `end`. Ids passed on the way are noted as done, so they leave no gap. */
  peek(end: number): Message | undefined {
    const { parked } = this;
    if (parked) {
      if (parked.length > this.outbox.messages.size * 1.25) parked.dropClosed();
      if (parked.held.has(ALL_EVENTS)) return undefined;
      const first = parked.peek();
      if (first) return first.state === OPEN ? first : undefined;
      if (parked.isUnused) this.parked = undefined;
    }
    for (;;) {
      const message = this.queue.peek();
      const nextId = Math.min(message?.id ?? end, end);
      if (nextId > this.walkedEnd) {
        this.addDone(this.walkedEnd, nextId - 1);
        this.walkedEnd = nextId;
      }
      if (!message || message.id >= end) return undefined;
      if (message.state === OPEN) {
        if (!parked?.isHeld(message)) return message;
        if (parked.length >= MAX_PARKED_MESSAGES) return undefined;
        parked.park(message);
      } else if (message.state === CLOSED) this.addDone(message.id, message.id);
      else if (message.holdsUpLater) return undefined;
      else message.needsDone = true;
      this.shift(message);
    }
  }

  /** Takes out a message that `peek` has given. */
  shift(message: Message): void {
    if (message !== this.queue.peek()) return this.parked?.shift(message);
    this.queue.shift();
    this.walkedEnd = message.id + 1;
  }
}

/** The sender's account of the window that the receiver granted, and of the attempt limit. */
export class SendWindow {
  private maxMessages: number;
  private messages = 0;
  private bytes = 0;
  private last: Outgoing | undefined;
  private isolating = false;

  constructor(
    private readonly peer: Hello,
    private readonly maxAttempts: number,
  ) {
    this.maxMessages = peer.windowMessages;
  }

  widen(maxMessages: number): void {
    this.maxMessages = Math.max(this.maxMessages, maxMessages);
  }

  /** Whether the message was alone with each of its last chances, and the receiver died all the same. */
  hasExhausted(message: Outgoing): boolean {
    return message.attempts >= this.maxAttempts && message.sentAlone && message.sentTo !== this.peer.origin;
  }

  admits(message: Outgoing): boolean {
    if (this.messages === 0) return true;
    if (this.isolating || this.#isLastChance(message)) return false;
    return this.messages < this.maxMessages && this.bytes < this.peer.windowBytes;
  }

  charge(message: Outgoing): void {
    this.isolating = this.#isLastChance(message);
    message.sentAlone = this.messages === 0;
    if (this.last && this.messages > 0) this.last.sentAlone = false;
    if (this.maxAttempts !== Infinity) this.last = message;
    if (message.sentTo !== this.peer.origin) message.attempts++;
    message.sentTo = this.peer.origin;
    this.messages++;
    this.bytes += message.body.length;
  }

  free(messages: number, bytes: number): void {
    expectOfPeer(messages <= this.messages && bytes <= this.bytes, "it frees more of the window than was used");
    this.messages -= messages;
    this.bytes -= bytes;
  }

  // A last chance is taken alone, or the messages that merely travelled with a fatal one would fail with it.
  #isLastChance({ attempts, sentTo }: Outgoing): boolean {
    return attempts > 0 && attempts + (sentTo === this.peer.origin ? 0 : 1) >= Math.max(2, this.maxAttempts);
  }
}
