import { Fifo } from "./fifo.js";
import type { Incoming, Inbox, InboundStream } from "./inbox.js";

/** 1.x never confirms a reply, so the most recent ones are kept for its resends. */
const MAX_SENT_REPLIES = 1024;
const MAX_GAPS = 65_536;

/** A 1.x sender reads an ack as covering every lower id, so acks wait for the lower ids that are still in work. */
export class LegacyAcks {
  /** Received, and without a stored ack. */
  private readonly inWork: Map<number, Incoming>;
  private lowest: Incoming | undefined;
  private waiting = new Set<number>();
  private lowestWaiting = Infinity;
  private readonly sentReplies: Fifo<number>;

  constructor(
    private readonly inbox: Inbox,
    readonly stream: InboundStream,
  ) {
    this.inWork = new Map(stream.unsettled.values().map((message) => [message.id, message]));
    this.sentReplies = new Fifo(stream.replies.values().map((reply) => reply.id));
  }

  arrived(message: Incoming): void {
    this.inWork.set(message.id, message);
    if (this.lowest && message.id <= this.lowest.id) this.lowest = message;
  }

  /** Takes the ids whose acks were just stored, and returns, in order, all that may now be sent. */
  take(storedIds: readonly number[]): number[] {
    for (const id of storedIds) {
      this.inWork.delete(id);
      this.waiting.add(id);
      this.lowestWaiting = Math.min(this.lowestWaiting, id);
    }
    const end = this.lowestInWork();
    if (this.lowestWaiting >= end) return [];
    const ids = [...this.waiting].sort((a, b) => a - b);
    const later = ids.filter((id) => id >= end);
    this.waiting = new Set(later);
    this.lowestWaiting = later[0] ?? Infinity;
    return ids.slice(0, ids.length - later.length);
  }

  /** The encoded outcome to send with an ack. */
  replyFor(id: number): Uint8Array | undefined {
    const { stream, inbox } = this;
    const reply = stream.replies.get(id);
    if (reply) this.sentReplies.push(id);
    while (this.sentReplies.length > (inbox.isCongested ? 0 : MAX_SENT_REPLIES)) {
      const oldest = this.sentReplies.shift() as number;
      if (!this.waiting.has(oldest)) inbox.dropReplies(stream, [oldest, oldest]);
    }
    // The sender cleared the ids in gaps this old long ago, and never resends them.
    const { ranges } = stream.settled;
    if (ranges.length > MAX_GAPS * 2) stream.settled.add(ranges[0], ranges[MAX_GAPS]);
    return reply?.body;
  }

  // A message that was warned about holds nothing up, or a listener that never acks would stop every callback.
  private lowestInWork(): number {
    if (!this.lowest || this.lowest.stalled || !this.inWork.has(this.lowest.id)) {
      this.lowest = undefined;
      for (const message of this.inWork.values()) {
        if (message.stalled) this.inWork.delete(message.id);
        else if (!this.lowest || message.id < this.lowest.id) this.lowest = message;
      }
    }
    return this.lowest?.id ?? Infinity;
  }
}

/** What 1.x calls `lastAcked`: the highest settled id with nothing in work below it. */
export function legacyCursor({ unsettled, settled }: InboundStream): number {
  let end = Infinity;
  for (const { id, stalled } of unsettled.values()) if (id < end && !stalled) end = id;
  return settled.highestBelow(end);
}
