// The receiving half of the protocol: which ids of each sender are settled, the messages that are not, the replies
// that wait for confirmation, and the window. An id is delivered until it is settled, and never after.
import type { Allowances } from "./allowance.js";
import { expectOfPeer } from "./errors.js";
import { Fifo } from "./fifo.js";
import { GONE, InboundStream, MESSAGE_BYTES, QUEUED, SEEN, StoredReply } from "./incoming.js";
import type { Incoming, RUNNING, Tally } from "./incoming.js";
import type { Limits } from "./limits.js";
import { appended, NONE } from "./lists.js";
import { forEachWithin, RangeSet, type Ranges } from "./ranges.js";
import { MAX_PARKED_MESSAGES } from "./signals.js";

/** Hears of each change that a store has to keep. */
export interface InboxLog {
  settled(stream: InboundStream, firstId: number): void;
  replyKept(reply: StoredReply): void;
  replyDropped(reply: StoredReply): void;
  /** A stream was opened, dropped or rewound. */
  streamsChanged(dropped?: InboundStream): void;
}

/** What the receiver owes the sender, once the store has it. */
export class Answers {
  acks: readonly number[] = NONE;
  replies: readonly StoredReply[] = NONE;
  freedMessages = 0;
  freedBytes = 0;
}

/** It stands for the answers of a tick that has had none, and is never changed. */
export const NO_ANSWERS = new Answers();

export class Inbox {
  /** The least recently used stream comes first. */
  readonly streams = new Map<string, InboundStream>();
  current: InboundStream | undefined;
  /** Counts sessions; `answers` is set while one is open. */
  session = 0;
  answers: Answers | undefined;
  /** What to deliver next, in order. It may hold messages that are no longer QUEUED. */
  ready = new Fifo<Incoming>();
  duplicates = 0;
  /** This side has started the session over for its own sake, so listeners do not get their unacked messages again. */
  askedForRepeats = false;
  /** The sum of the messages' costs. */
  cost = 0;
  /** The memory that the unconfirmed replies of all streams take. */
  repliesCost = 0;
  hasEarlierStreams = false;
  gapsOfEarlierStreams = 0;
  /** This session's window, and the widest that any session has had, as messages outlive their session. */
  windowMessages: number;
  private widestWindow: number;
  private log: InboxLog | undefined;
  /** An explicit `lastAcked` that waits for a stream. */
  private givenCursor: number | undefined;
  private chargedMessages = 0;
  private chargedBytes = 0;
  private heldBytes = 0;
  private backlogged = 0;

  constructor(
    private readonly limits: Limits,
    private readonly allowances?: Allowances,
  ) {
    this.windowMessages = this.widestWindow = limits.windowMessages;
  }

  get cursor(): number {
    return this.givenCursor ?? this.current?.position ?? -1;
  }

  get unanswered(): number {
    return this.current?.unsettled.size ?? 0;
  }

  get isConsistent(): boolean {
    const { chargedMessages, chargedBytes, heldBytes, backlogged, cost, repliesCost } = this;
    const least = Math.min(chargedMessages, chargedBytes, heldBytes, backlogged, cost, repliesCost);
    return least >= 0 && chargedMessages <= this.unanswered;
  }

  get hasRoom(): boolean {
    return this.chargedMessages < this.windowMessages && this.chargedBytes < this.limits.windowBytes;
  }

  get isHalfFull(): boolean {
    return this.chargedMessages * 2 >= this.windowMessages || this.chargedBytes * 2 >= this.limits.windowBytes;
  }

  #noteEarlierStreams(): void {
    this.hasEarlierStreams = this.streams.size > 1;
    this.gapsOfEarlierStreams = 0;
    for (const stream of this.streams.values())
      if (stream !== this.current) this.gapsOfEarlierStreams += stream.settled.gaps;
  }

  /** Whether so many replies wait for the sender that no more should be made. */
  get isCongested(): boolean {
    const { current, limits } = this;
    if (!current || current.replies.size === 0) return false;
    if (this.allowances?.outgoing.admits(costOfReplies(current.replies.size, current.replyBytes), 0) === false)
      return true;
    return current.replies.size >= limits.maxStoredReplies || current.replyBytes >= limits.maxStoredReplyBytes;
  }

  /** A message below a stored reply may always be delivered, since that reply may be waiting for it. */
  mayDeliver({ id, stream }: Incoming): boolean {
    return id < stream.highestReplyId || !this.isCongested;
  }

  restore(streams: Iterable<InboundStream>, log: InboxLog | undefined): void {
    this.log = log;
    for (const stream of streams) {
      this.streams.set(stream.id, (this.current = stream));
      this.repliesCost += costOfReplies(stream.replies.size, stream.replyBytes);
    }
    this.#noteEarlierStreams();
    if (this.givenCursor !== undefined) this.setCursor(this.givenCursor);
  }

  /** Starts a session. `fresh` is the stream to use if that id is unknown. */
  open(streamId: string, fresh?: InboundStream): InboundStream {
    this.close();
    const stream = this.streams.get(streamId) ?? fresh ?? new InboundStream(streamId);
    if (stream !== this.current) {
      for (const message of this.current?.unsettled.values() ?? []) this.discount(message);
      this.streams.delete(streamId);
      this.streams.set(streamId, stream);
      this.current = stream;
      this.log?.streamsChanged();
    }
    for (const old of this.streams.values()) {
      if (this.streams.size <= this.limits.maxStreams) break;
      this.streams.delete(old.id);
      for (const message of old.unsettled.values()) this.remove(message);
      this.dropReplies(old, [0, Infinity]);
      this.log?.streamsChanged(old);
    }
    this.#noteEarlierStreams();
    this.session++;
    this.windowMessages = this.limits.windowMessages;
    this.answers = NO_ANSWERS;
    if (this.givenCursor !== undefined) this.setCursor(this.givenCursor);
    return stream;
  }

  widenWindow(messages: number): void {
    this.windowMessages = messages;
    this.widestWindow = Math.max(this.widestWindow, messages);
  }

  /** Ends the session. What was not delivered is dropped, if the next session brings it again. */
  close(): void {
    if (!this.answers || !this.current) return;
    this.answers = undefined;
    this.chargedMessages = this.chargedBytes = 0;
    for (const message of this.current.unsettled.values()) {
      message.charged = false;
      if (message.state !== QUEUED || message.outlivesSession) continue;
      if (message.seen) this.markDelivered(message, SEEN);
      else this.remove(message);
    }
  }

  setCursor(lastAcked: number): void {
    const stream = this.current;
    this.givenCursor = stream ? undefined : lastAcked;
    // A position beyond the stream's ids was saved from another sender.
    if (!stream || lastAcked > stream.maxId) return;
    if (stream.isBeyond(lastAcked)) {
      stream.settled = new RangeSet();
      stream.storedCursor = Math.min(stream.storedCursor, lastAcked);
      this.dropReplies(stream, [lastAcked + 1, Infinity]);
      this.log?.streamsChanged(stream);
    }
    if (lastAcked < 0) return;
    stream.settled.add(0, lastAcked);
    this.log?.settled(stream, 0);
    forEachWithin(stream.unsettled, [0, lastAcked], (message) => {
      this.remove(message);
      this.answer(stream, message.id);
    });
  }

  /** Takes a message of the current stream. Returns false for a duplicate, which is not delivered. */
  receive(message: Incoming): boolean {
    const { stream, id } = message;
    expectOfPeer(this.hasRoom, "it overruns the window");
    if (id > stream.highestSeen) stream.highestSeen = id;
    else if (!this.#isFresh(message)) return false;
    this.#charge(message);
    if (stream.settled.has(id)) {
      this.#free(message);
      this.answer(stream, id);
      this.duplicates++;
      return false;
    }
    expectOfPeer(this.#hasRoomIn(stream), "too much is unacked");
    this.#queue(message);
    return true;
  }

  /** Takes a message outside any window, where only the limits on holding stand between it and our memory. */
  hold(message: Incoming): void {
    message.held = message.outlivesSession = true;
    this.heldBytes += message.size;
    this.#queue(message);
  }

  /** Such a message may never come again, so it is refused only when the node has no memory left for anybody. */
  canHold({ stream, cost }: Incoming): boolean {
    const allowance = this.allowances?.incoming;
    if (allowance && !allowance.bears(cost) && !allowance.admits(this.cost, cost)) return false;
    return this.#hasRoomIn(stream) && this.heldBytes < this.limits.windowBytes + this.limits.maxHeldBytes;
  }

  /** Whether `receive` would take this for a duplicate that is not delivered. */
  hasHad({ stream, id }: Incoming): boolean {
    const earlier = stream.unsettled.get(id);
    return earlier ? earlier.state !== SEEN || this.askedForRepeats : stream.settled.has(id);
  }

  /** Answers a duplicate even if this session has answered its id before. */
  answerAgain(id: number): void {
    if (this.answers) this.#owe(id);
    this.duplicates++;
  }

  #hasRoomIn({ unsettled }: InboundStream): boolean {
    return unsettled.size - this.backlogged < this.widestWindow * 2 + this.limits.maxHeldMessages;
  }

  #queue(message: Incoming): void {
    message.stream.unsettled.add(message);
    message.session = this.session;
    this.cost += message.cost;
    this.ready.push(message);
  }

  /** Sorts out a message whose id has come by before. */
  #isFresh(message: Incoming): boolean {
    const earlier = message.stream.unsettled.get(message.id);
    if (!earlier) return true;
    expectOfPeer(earlier.session !== this.session, "it repeats a message");
    if (!this.hasHad(message)) {
      this.remove(earlier);
      message.seen = message.redelivered = true;
      return true;
    }
    earlier.session = this.session;
    this.#charge(earlier);
    if (earlier.stalled) this.setAside(earlier);
    this.duplicates++;
    return false;
  }

  /** The first settlement of an id counts. `reply` is an encoded outcome; a plain ack has none. */
  settle(stream: InboundStream, id: number, reply?: Uint8Array): boolean {
    const message = stream.unsettled.get(id);
    // A stream with no window can have had a message removed to make room, and its listener may still ack it.
    if (message) this.remove(message);
    else if (stream.isResent || stream.settled.has(id) || stream !== this.current) return false;
    stream.settled.add(id, id);
    this.log?.settled(stream, id);
    if (reply) {
      const stored = new StoredReply(stream, id, reply);
      stream.keepReply(stored);
      this.repliesCost += costOfReplies(1, reply.length);
      this.log?.replyKept(stored);
    }
    this.answer(stream, id);
    return true;
  }

  answer(stream: InboundStream, id: number): void {
    if (!this.answers || stream !== this.current) return;
    const reply = stream.replies.size > 0 ? stream.replies.get(id) : undefined;
    if (!reply) this.#owe(id);
    else if (reply.session !== this.session) {
      reply.session = this.session;
      const { owed } = this;
      owed.replies = appended(owed.replies, reply);
    }
  }

  /** The sender is finished with these ids: it has their answers, or has given them up. */
  finish(stream: InboundStream, done: Readonly<Ranges>, mayPark: boolean): void {
    for (let at = 0; at < done.length; at += 2) {
      const [first, last] = [done[at], done[at + 1]];
      if (last > stream.highestSeen) stream.highestSeen = last;
      if (last <= stream.settled.cursor) continue;
      stream.settled.add(first, last);
      this.log?.settled(stream, first);
    }
    const maxGaps = (this.widestWindow + this.limits.maxHeldMessages) * 2 + (mayPark ? MAX_PARKED_MESSAGES : 0);
    expectOfPeer(stream.settled.gaps < maxGaps, "it leaves too many gaps between its ids");
    this.dropReplies(stream, done);
    forEachWithin(stream.unsettled, done, (message) => this.remove(message));
  }

  dropReplies(stream: InboundStream, ids: Readonly<Ranges>): void {
    forEachWithin(stream.replies, ids, (reply) => {
      stream.replies.delete(reply.id);
      stream.replyBytes -= reply.body.length;
      this.repliesCost -= costOfReplies(1, reply.body.length);
      this.log?.replyDropped(reply);
    });
  }

  markDelivered(message: Incoming, state: typeof SEEN | typeof RUNNING): void {
    message.state = state;
    message.seen = true;
    message.data = undefined;
    this.#unhold(message);
  }

  /** Stops counting an unsettled message against the window, so that it blocks nothing, if the limits allow. */
  setAside(message: Incoming): void {
    const { maxHeldMessages, maxHeldBytes } = this.limits;
    const asideMessages = message.stream.unsettled.size - this.chargedMessages - this.backlogged;
    if (!(message.charged || (message.backlog && message.stalled)) || asideMessages >= maxHeldMessages) return;
    if (message.state === QUEUED && !message.held) {
      if (this.heldBytes + message.size > maxHeldBytes) return;
      message.held = true;
      this.heldBytes += message.size;
    }
    this.#leaveBacklog(message);
    this.#free(message);
  }

  /** Moves a message from the window to its event's own count. */
  addToBacklog(message: Incoming, backlog: Tally): void {
    this.#leaveBacklog(message);
    this.#count(message, (message.backlog = backlog), 1);
    this.#free(message);
  }

  /** Gives back the window that the sender used for a message that is not taken. */
  pass(size: number): void {
    if (!this.answers) return;
    const { owed } = this;
    owed.freedMessages++;
    owed.freedBytes += size;
  }

  /** A listener has had the message and is not expected to ack it, so its payload is no longer counted. */
  discount(message: Incoming): void {
    if (message.state === SEEN) this.#recost(message, MESSAGE_BYTES);
  }

  leftHandler(message: Incoming): void {
    message.isInHandler = false;
    if (message.state === GONE) this.#recost(message, 0);
  }

  /** Forgets a message without settling it. */
  remove(message: Incoming): void {
    message.stream.unsettled.delete(message.id);
    message.state = GONE;
    message.data = undefined;
    this.#unhold(message);
    this.#leaveBacklog(message);
    if (!message.isInHandler) this.#recost(message, 0);
    this.#free(message);
  }

  /** Only in a session. */
  private get owed(): Answers {
    return this.answers === NO_ANSWERS ? (this.answers = new Answers()) : (this.answers as Answers);
  }

  #owe(id: number): void {
    const { owed } = this;
    owed.acks = appended(owed.acks, id);
  }

  #recost(message: Incoming, cost: number): void {
    if (message.backlog) message.backlog.cost += cost - message.cost;
    this.cost += cost - message.cost;
    message.cost = cost;
  }

  #leaveBacklog(message: Incoming): void {
    if (message.backlog) this.#count(message, message.backlog, -1);
    message.backlog = undefined;
  }

  #count({ size, cost }: Incoming, backlog: Tally, sign: 1 | -1): void {
    this.backlogged += sign;
    backlog.messages += sign;
    backlog.bytes += sign * size;
    backlog.cost += sign * cost;
  }

  #unhold(message: Incoming): void {
    if (message.held) this.heldBytes -= message.size;
    message.held = false;
  }

  #charge(message: Incoming): void {
    message.charged = true;
    this.chargedMessages++;
    this.chargedBytes += message.size;
  }

  #free(message: Incoming): void {
    if (!message.charged || !this.answers) return;
    message.charged = false;
    this.chargedMessages--;
    this.chargedBytes -= message.size;
    this.pass(message.size);
  }
}

function costOfReplies(count: number, bytes: number): number {
  return count * MESSAGE_BYTES + bytes;
}
