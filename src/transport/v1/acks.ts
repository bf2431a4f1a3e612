// A 1.x sender reads an ack as covering every lower id. So an ack waits for the lower ids that a `handle` handler has,
// however long that takes. It waits for any other for less than a second, since a listener may never ack.
import { Fifo } from "../../protocol/fifo.js";
import type { Inbox } from "../../protocol/inbox.js";
import { GONE, SEEN, type Incoming } from "../../protocol/incoming.js";
import type { V1Stream } from "./stream.js";

/** The timer that ends the hold fires at most once in `MIN_TIMER_MS`, and both together stay below a second. */
export const HOLD_MS = 900;
const MIN_TIMER_MS = 50;
/** 1.x never confirms a reply, so the most recent ones are kept for its resends. */
const MAX_SENT_REPLIES = 1024;
const MAX_GAPS = 65_536;

export interface AckHost {
  /** Whether a `handle` handler has the message, or will once it has room. */
  isForHandler(message: Incoming): boolean;
  /** Later messages need not wait for a listener that left this one unacked. */
  stopWaitingFor(message: Incoming): void;
}

export class HeldAcks {
  private lowest: Incoming | undefined;
  /** Whether the messages in `holding` arrived in the order of their ids, so that the first is the lowest. */
  private isInOrder = false;
  private lastId = -1;
  private waiting = new Set<number>();
  private lowestWaiting = Infinity;
  private readonly sentReplies: Fifo<number>;

  constructor(
    private readonly host: AckHost,
    private readonly inbox: Pick<Inbox, "isCongested" | "dropReplies">,
    readonly stream: V1Stream,
  ) {
    // Acks from an earlier connection are made again when their messages are resent.
    for (const { id, state } of stream.holding.values()) if (state === GONE) stream.holding.delete(id);
    this.sentReplies = new Fifo(stream.replies.values().map((reply) => reply.id));
    this.#dropOldReplies();
  }

  arrived(message: Incoming): void {
    this.isInOrder = this.stream.holding.size === 0 || (this.isInOrder && message.id > this.lastId);
    this.lastId = message.id;
    this.stream.holding.delete(message.id);
    this.stream.holding.set(message.id, message);
    if (this.lowest && message.id <= this.lowest.id) this.lowest = message;
  }

  /** Ends the holds that have lasted long enough. */
  expire(now: number): void {
    for (const message of this.stream.holding.values()) {
      if (now - message.arrivedAt < HOLD_MS) return;
      if (!this.#mayExpire(message)) continue;
      this.stream.holding.delete(message.id);
      this.host.stopWaitingFor(message);
    }
  }

  expiresInMs(now: number): number {
    for (const message of this.stream.holding.values()) {
      if (this.#mayExpire(message)) return Math.max(message.arrivedAt + HOLD_MS - now, MIN_TIMER_MS);
    }
    return Infinity;
  }

  /** Takes the ids whose acks were just stored, and returns, in order, all that may now be sent. */
  take(storedIds: readonly number[]): number[] {
    for (const id of storedIds) {
      this.stream.holding.delete(id);
      this.waiting.add(id);
      this.lowestWaiting = Math.min(this.lowestWaiting, id);
    }
    const end = this.#lowestHolding();
    if (this.lowestWaiting >= end) return [];
    const ids = [...this.waiting].sort((a, b) => a - b);
    const later = ids.filter((id) => id >= end);
    this.waiting = new Set(later);
    this.lowestWaiting = later[0] ?? Infinity;
    return ids.slice(0, ids.length - later.length);
  }

  /** The encoded outcome to send with an ack. */
  replyFor(id: number): Uint8Array | undefined {
    const { stream } = this;
    const reply = stream.replies.get(id);
    if (reply) this.sentReplies.push(id);
    this.#dropOldReplies();
    // The sender cleared the ids in gaps this old long ago, and never resends them.
    const { ranges } = stream.settled;
    if (ranges.length > MAX_GAPS * 2) stream.settled.add(ranges[0], ranges[MAX_GAPS]);
    return reply?.body;
  }

  #dropOldReplies(): void {
    while (this.sentReplies.length > (this.inbox.isCongested ? 0 : MAX_SENT_REPLIES)) {
      const oldest = this.sentReplies.shift() as number;
      if (!this.waiting.has(oldest)) this.inbox.dropReplies(this.stream, [oldest, oldest]);
    }
  }

  /** A settled message waits only for the store. One with no taker keeps its place until an ack waits behind it. */
  #mayExpire(message: Incoming): boolean {
    if (message.state === GONE || this.host.isForHandler(message)) return false;
    return message.state === SEEN || message.stream.isBeyond(message.id);
  }

  #lowestHolding(): number {
    const { holding } = this.stream;
    if (!this.lowest || this.lowest.stalled || !holding.has(this.lowest.id)) {
      this.lowest = undefined;
      for (const message of holding.values()) {
        if (message.stalled) holding.delete(message.id);
        else if (!this.lowest || message.id < this.lowest.id) this.lowest = message;
        if (this.lowest && this.isInOrder) break;
      }
    }
    return this.lowest?.id ?? Infinity;
  }
}
