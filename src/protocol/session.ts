import { messageIn, outcomeIn } from "./arrival.js";
import type { Outcome } from "./codec.js";
import { expectOfPeer } from "./errors.js";
import { FrameWriter, type WriterHost } from "./frame-writer.js";
import { aloneIn } from "./frames.js";
import type { DecodedBundle } from "./decode.js";
import type { DataFrame, Hello, Resume } from "./frames.js";
import type { Fragment, Run } from "./header.js";
import type { InboundStream } from "./incoming.js";
import { Intake, type IntakeHost, type SignalSink } from "./intake.js";
import { appended, NONE } from "./lists.js";
import { OPEN, type Outgoing } from "./outbox.js";
import { HalfReceived } from "./partials.js";
import type { Probe } from "./probe.js";
import { ALL_EVENTS, GO, HOLD, MAX_HELD_EVENTS, RETURN, SLOW, UNHEARD, WINDOW } from "./signals.js";

/** Frames that asynchronous socket.io middleware let overtake an earlier one. */
const MAX_EARLY_FRAMES = 64;
/** A frame's replies are all decoded at once. Together they may take this much more than one of them may. */
const REPLIES_SLACK_BYTES = 16 * 1024 * 1024;

/** A larger reply is confirmed at once, so that its sender gets the memory back. */
const MAX_UNHURRIED_REPLY_COST = 2048;

/** What outlives a session. */
export interface SessionHost<Message extends Outgoing> extends WriterHost<Message>, IntakeHost {
  readonly probe: Probe;
  parts: HalfReceived | undefined;
  /** Whether there is memory to keep the frame for later. */
  mayKeep(frame: DataFrame): boolean;
  reportIncoming(): void;
  unheard(message: Message): void;
}

/** One conversation, from a handshake to the next cut. It applies the peer's frames, once each and in order. */
export class Session<Message extends Outgoing> implements SignalSink {
  readonly tag: number;
  readonly writer: FrameWriter<Message>;
  readonly intake: Intake;
  early: readonly DataFrame[] = NONE;
  /** The last of our frames that the peer has confirmed. */
  private peerReceipt = 0;
  /** Ids rise until the peer is sent a signal. */
  private lastMessageId: number | undefined = -1;
  private hasSettledAny = false;
  /** The message and the reply whose pieces are being dropped for lack of memory. */
  private skippedMessageId = -1;
  private skippedReplyId = -1;

  constructor(
    private readonly endpoint: SessionHost<Message>,
    readonly peer: Hello & { resume: Resume },
    private readonly stream: InboundStream,
    maxFrameBytes: number,
  ) {
    this.tag = (peer.nonce ^ peer.echo) >>> 0;
    this.writer = new FrameWriter(endpoint, peer, this.tag, maxFrameBytes, endpoint.limits.maxAttempts);
    this.intake = new Intake(endpoint, peer.signals ? this : undefined);
  }

  /** Something of this side's has got through for good: a message, a reply, or a piece that the peer keeps. */
  get hasProgressed(): boolean {
    return this.hasSettledAny || this.peerReceipt >= this.writer.firstFragmentFrame;
  }

  get hasBodiesInFlight(): boolean {
    return this.peerReceipt < this.writer.lastBodyFrame;
  }

  get areHoldsKnown(): boolean {
    return this.peerReceipt >= this.writer.lastHoldFrame;
  }

  signal(kind: number, value: number): void {
    this.lastMessageId = undefined;
    this.writer.signal(kind, value);
  }

  get hasGap(): boolean {
    return this.early.length > 0;
  }

  hurry(): void {
    this.writer.pacer.lift();
    this.writer.unhurriedId = -1;
  }

  /** Returns the test of whether the frames so far have arrived. */
  askForReceipt(): () => boolean {
    const { sequence } = this.writer;
    this.writer.wantsPing = true;
    return () => this.peerReceipt > sequence;
  }

  /** Returns false if the session cannot go on, and a new handshake has to set it right. */
  receive(frame: DataFrame, now: number): boolean {
    const { writer } = this;
    if (frame.tag !== this.tag || frame.sequence <= writer.receipt) return true;
    if (frame.sequence > writer.receipt + 1) {
      if (!this.endpoint.mayKeep(frame)) return false;
      return (this.early = appended(this.early, frame)).length <= MAX_EARLY_FRAMES;
    }
    if (!this.#apply(frame, now)) return false;
    if (this.early.length === 0) return true;
    const waiting = [...this.early].sort((a, b) => a.sequence - b.sequence);
    this.early = NONE;
    return waiting.every((next) => this.receive(next, now));
  }

  #apply(frame: DataFrame, now: number): boolean {
    const { endpoint, writer } = this;
    const { outbox, inbox, limits } = endpoint;
    const { values, costs, acks, done } = frame;
    expectOfPeer(frame.receipt <= writer.sequence, "it confirms a frame that was never sent");
    endpoint.probe.heard = true;
    if (acks.length + frame.replyIds.length > 0) endpoint.probe.rest();
    writer.receipt = frame.sequence;
    this.peerReceipt = frame.receipt;
    if (frame.ping) writer.owesReceipt = true;
    if (this.hasProgressed) writer.pacer.trust();
    writer.pacer.received(frame.receipt, now);
    // The peer cannot have used a part of the window that it has not been told is free.
    expectOfPeer(writer.freedMessages <= inbox.windowMessages, "it overruns the window");
    writer.window.free(frame.freedMessages, frame.freedBytes);
    if (frame.signals) this.#obey(frame.signals);

    const { revision } = frame;
    if (revision && revision[1] > (this.stream.revision?.[1] ?? 0)) this.stream.revision = revision;

    const { openCount } = outbox;
    const replyCount = this.stream.replies.size;
    if (acks.length > 0) {
      for (const id of acks) this.#expectSent(id);
      outbox.ack(acks);
    }
    let index = 1;
    let room = limits.maxDecodedBytes + REPLIES_SLACK_BYTES;
    for (const id of frame.replyIds) {
      const limit = Math.min(limits.maxDecodedBytes, room);
      this.#takeReply(id, outcomeIn(frame, index, limit));
      if (costs[index] <= MAX_UNHURRIED_REPLY_COST) writer.unhurriedId = id;
      if (costs[index] <= limit) room -= costs[index];
      index++;
    }
    if (acks.length > 0 && index > 1) outbox.settled = [...outbox.settled].sort((a, b) => a.id - b.id);
    if (done.length > 0) {
      inbox.finish(this.stream, done, this.peer.signals === true);
      endpoint.parts?.messages.forgetAll(done);
    }
    if (outbox.openCount < openCount || this.stream.replies.size < replyCount) this.hasSettledAny = true;
    for (const run of frame.runs) {
      for (let nth = 0; nth < run[1]; nth++) this.#takeMessage(run, nth, frame, index++, 0, now);
    }
    return !frame.fragment || this.#takeFragment(frame.fragment, values[index] as Uint8Array, now);
  }

  /** Kinds that this release does not know are ignored. */
  #obey(signals: number[]): void {
    const { endpoint, writer } = this;
    const returned: Message[] = [];
    for (let at = 0; at < signals.length; at += 2) {
      const [kind, value] = [signals[at], signals[at + 1]];
      const message = value < writer.queue.walkedEnd ? endpoint.outbox.messages.get(value) : undefined;
      if (kind === HOLD) writer.hold(value);
      else if (kind === GO && writer.queue.parked?.held.delete(value) && value === ALL_EVENTS)
        writer.pacer.startSmall();
      else if (kind === RETURN && message) returned.push(message);
      else if (kind === UNHEARD && message) endpoint.unheard(message);
      else if (kind === WINDOW) writer.window.widen(value);
      else if (kind === SLOW) {
        const { size } = (writer.queue.slowEvents ??= new Set()).add(value);
        expectOfPeer(size <= MAX_HELD_EVENTS, "it calls too many events slow");
      }
    }
    if (returned.length > 0) writer.queue.usedParked.takeBack(returned);
  }

  // After a rollback the peer may answer ids that only it remembers. No open message has one of those.
  #expectSent(id: number): void {
    const sent = id < this.endpoint.outbox.offeredEnd || id <= this.peer.resume.highestSeen;
    expectOfPeer(sent, "it answers a message that was never sent");
  }

  #takeReply(id: number, outcome: Outcome | undefined): void {
    const { outbox } = this.endpoint;
    const message = outbox.messages.get(id);
    if (!message) {
      // The confirmation was lost with an earlier connection. An id that we never offered may be a newer owner's.
      if (id < outbox.offeredEnd) this.writer.queue.addDone(id, id);
      return;
    }
    this.#expectSent(id);
    message.needsDone = true;
    message.repliedIn = this.writer.queue;
    if (message.state !== OPEN) return;
    message.outcome = outcome;
    outbox.settle(message);
  }

  #takeMessage(run: Run, nth: number, bodies: DecodedBundle, index: number, reserved: number, now: number): void {
    const { limits, parts } = this.endpoint;
    const id = run[0] + nth;
    if (this.lastMessageId !== undefined) {
      expectOfPeer(id > this.lastMessageId, "its message ids do not rise");
      this.lastMessageId = id;
    }
    parts?.messages.forget(id);
    const key = `${run[2] ?? this.peer.origin}:${run[3] + nth}`;
    const message = messageIn(bodies, index, limits, this.stream, id, key, run[4], now);
    expectOfPeer(message.size <= limits.maxMessageBytes, "a message is over maxMessageBytes");
    this.intake.take(message, reserved);
  }

  #takeFragment(fragment: Fragment, piece: Uint8Array, now: number): boolean {
    const { endpoint } = this;
    const [of, , totalBytes] = fragment;
    expectOfPeer(totalBytes <= Math.max(endpoint.limits.maxMessageBytes, 256), "a body is over maxMessageBytes");
    const isReply = typeof of === "number";
    if (isReply ? this.#skipsReply(of, fragment) : this.#skipsMessage(of[0], fragment, piece)) return true;
    const partials = (endpoint.parts ??= new HalfReceived())[isReply ? "replies" : "messages"];
    partials.grewAt = now;
    const cost = isReply ? totalBytes : this.intake.reserveFor(of[0], totalBytes);
    const whole = partials.add(isReply ? of : of[0], fragment, piece, cost);
    if (whole === "mismatch") return false;
    if (!whole) return true;
    // The message must not be kept out by its own fragments.
    endpoint.reportIncoming();
    const { maxDecodedBytes } = endpoint.limits;
    const body = aloneIn(whole.bytes, maxDecodedBytes);
    if (isReply) this.#takeReply(of, outcomeIn(body, 0, maxDecodedBytes));
    else this.#takeMessage(of, 0, body, 0, whole.cost, now);
    return true;
  }

  #skipsReply(id: number, [, offset, totalBytes]: Fragment): boolean {
    if (this.endpoint.outbox.messages.get(id)?.state !== OPEN) {
      if (offset === 0) this.#takeReply(id, undefined);
      return true;
    }
    if (offset === 0) this.skippedReplyId = this.intake.admitsReply(totalBytes) ? -1 : id;
    return id === this.skippedReplyId;
  }

  #skipsMessage(id: number, [, offset, totalBytes]: Fragment, piece: Uint8Array): boolean {
    const { endpoint, intake } = this;
    if (offset === 0) {
      endpoint.parts?.messages.forget(id);
      this.skippedMessageId = intake.admits(intake.reserveFor(id, totalBytes)) ? -1 : id;
    }
    if (id !== this.skippedMessageId) return false;
    // Other half-received messages must not keep this one out.
    endpoint.parts?.messages.clear();
    // A message uses the window from its last piece on.
    if (offset + piece.length >= totalBytes) intake.turnBack(id, totalBytes);
    return true;
  }
}
