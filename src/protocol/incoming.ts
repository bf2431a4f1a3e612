// What a receiver keeps: a message, a reply, and what it remembers of one sender. The inbox changes them.
import type { Headers, Rejection } from "./codec.js";
import { MAX_ID } from "./frames.js";
import { IdMap } from "./id-map.js";
import type { Revision } from "./lineage.js";
import { RangeSet } from "./ranges.js";

/** The message has arrived, and the application has not had it yet. */
export const QUEUED = 0;
/** An `on` listener has had it. */
export const SEEN = 1;
/** A `handle` handler is at work on it. */
export const RUNNING = 2;
export const GONE = 3;

/** What a message or a reply takes in memory apart from its body. */
export const MESSAGE_BYTES = 400;

/** The sums of one event's messages that have been moved out of the window. */
export interface Tally {
  messages: number;
  bytes: number;
  cost: number;
}

export class Incoming {
  state = QUEUED;
  /** The application has had it before. */
  seen = false;
  /** The session that brought it last, and whether it still counts against that session's window. */
  session = 0;
  charged = false;
  /** The message's bytes count against `maxHeldBytes`. */
  held = false;
  /** The message came outside a session, so it may never come again, and is kept until it is delivered. */
  outlivesSession = false;
  /** A listener has left the message unacked for so long that nothing waits for it any more. */
  stalled = false;
  /** Later messages have gone past it: it waits for a listener, for its handler's room, or for a listener's ack. */
  isPassed = false;
  /** An estimate of the memory that it keeps in use. */
  cost = MESSAGE_BYTES;
  /** A handler still has the payload, even if the sender has given the message up. */
  isInHandler = false;
  backlog: Tally | undefined = undefined;
  /** Why it has to be rejected unread. */
  flaw: Rejection | undefined = undefined;

  constructor(
    readonly stream: InboundStream,
    readonly id: number,
    readonly key: string,
    readonly event: string,
    /** This may be `Encoded` until `open` has been called. */
    public data: unknown,
    public headers: Headers | undefined,
    readonly size: number,
    public redelivered: boolean,
    public arrivedAt: number,
  ) {}
}

export class StoredReply {
  /** The session in which it was last queued for sending. */
  session = 0;
  /** The journal notes here which record holds the reply. */
  chunk: unknown = undefined;

  constructor(
    readonly stream: InboundStream,
    readonly id: number,
    public body: Uint8Array,
  ) {}
}

/** What this side remembers of one sender. */
export class InboundStream {
  settled = new RangeSet();
  /** The cursor as the store has it. */
  storedCursor = -1;
  highestSeen = -1;
  /** The latest revision of the sender's outbox that has spoken here. */
  revision: Revision | undefined;
  readonly unsettled = new IdMap<Incoming>();
  readonly replies = new IdMap<StoredReply>();
  replyBytes = 0;

  highestReplyId = -1;
  /** Whether the sender repeats its unsettled messages in each session. */
  readonly isResent: boolean = true;
  readonly maxId: number = MAX_ID - 1;
  /** What another wire keeps of its sender. It is stored with the cursor. */
  notes: unknown;

  constructor(readonly id: string) {}

  /** The id that `lastAcked()` gives. */
  get position(): number {
    return this.settled.cursor;
  }

  /** Whether `setLastAcked` with this id goes back. */
  isBeyond(id: number): boolean {
    return this.settled.cursor > id;
  }

  keepReply(reply: StoredReply): void {
    this.replies.add(reply);
    if (reply.id > this.highestReplyId) this.highestReplyId = reply.id;
    this.replyBytes += reply.body.length;
  }
}
