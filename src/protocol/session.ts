import type { Outcome } from "./codec.js";
import { expectOfPeer } from "./errors.js";
import { FrameWriter, type WriterHost } from "./frame-writer.js";
import {
  readMessage,
  readOutcome,
  type DataFrame,
  type Fragment,
  type Hello,
  type Resume,
  type Run,
} from "./frames.js";
import { Incoming, type Inbox, type InboundStream } from "./inbox.js";
import type { Limits } from "./limits.js";
import { decode } from "./msgpack.js";
import { rejectIfTooDeep } from "./nesting.js";
import { OPEN, type Outgoing } from "./outbox.js";
import { Partials } from "./partials.js";
import type { Probe } from "./probe.js";
import { appendRange } from "./ranges.js";

/** Frames that asynchronous socket.io middleware let overtake an earlier one. */
const MAX_EARLY_FRAMES = 64;

/** What outlives a session. */
export interface SessionHost<Message extends Outgoing> extends WriterHost<Message> {
  readonly inbox: Inbox;
  readonly limits: Limits;
  readonly probe: Probe;
  readonly settled: Message[];
  messageParts: Partials | undefined;
  replyParts: Partials | undefined;
}

/** One conversation, from a handshake to the next cut. It applies the peer's frames, once each and in order. */
export class Session<Message extends Outgoing> {
  readonly tag: number;
  readonly writer: FrameWriter<Message>;
  /** The last of our frames that the peer has confirmed. */
  private peerReceipt = 0;
  private early: DataFrame[] = [];
  private lastMessageId = -1;

  constructor(
    private readonly endpoint: SessionHost<Message>,
    readonly peer: Hello & { resume: Resume },
    private readonly stream: InboundStream,
    maxFrameBytes: number,
  ) {
    this.tag = (peer.nonce ^ peer.echo) >>> 0;
    this.writer = new FrameWriter(endpoint, peer, this.tag, maxFrameBytes, endpoint.limits.maxAttempts);
  }

  get hasGap(): boolean {
    return this.early.length > 0;
  }

  hurry(): void {
    this.writer.pacer.lift();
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
    if (frame.sequence > writer.receipt + 1) return this.early.push(frame) <= MAX_EARLY_FRAMES;
    if (!this.#apply(frame, now)) return false;
    if (this.early.length === 0) return true;
    const waiting = this.early.sort((a, b) => a.sequence - b.sequence);
    this.early = [];
    return waiting.every((next) => this.receive(next, now));
  }

  #apply(frame: DataFrame, now: number): boolean {
    const { endpoint, writer } = this;
    const { outbox } = endpoint;
    const { values, offsets, levels, acks, done } = frame;
    expectOfPeer(frame.receipt <= writer.sequence, "it confirms a frame that was never sent");
    endpoint.probe.heard = true;
    if (acks.length + frame.replyIds.length > 0) endpoint.probe.rest();
    writer.receipt = frame.sequence;
    this.peerReceipt = frame.receipt;
    if (frame.ping) writer.owesReceipt = true;
    writer.pacer.received(frame.receipt, now);
    writer.window.free(frame.freedMessages, frame.freedBytes);

    const { revision } = frame;
    if (revision && revision[1] > (this.stream.revision?.[1] ?? 0)) this.stream.revision = revision;

    if (acks.length > 0) {
      for (const id of acks) this.#expectSent(id);
      outbox.ack(acks, endpoint.settled);
    }
    let index = 1;
    for (const id of frame.replyIds) {
      this.#takeReply(id, readOutcome(values[index]));
      index++;
    }
    if (acks.length > 0 && index > 1) endpoint.settled.sort((a, b) => a.id - b.id);
    if (done.length > 0) {
      endpoint.inbox.finish(this.stream, done);
      endpoint.messageParts?.forgetAll(done);
    }
    for (const run of frame.runs) {
      for (let nth = 0; nth < run[1]; nth++, index++) {
        this.#takeMessage(run, nth, values[index], offsets[index + 1] - offsets[index], levels[index], now);
      }
    }
    return !frame.fragment || this.#takeFragment(frame.fragment, values[index] as Uint8Array, now);
  }

  // After a rollback the peer may answer ids that only it remembers. No open message has one of those.
  #expectSent(id: number): void {
    const sent = id < this.endpoint.outbox.offeredEnd || id <= this.peer.resume.highestSeen;
    expectOfPeer(sent, "it answers a message that was never sent");
  }

  #takeReply(id: number, outcome: Outcome | undefined): void {
    const { outbox, settled } = this.endpoint;
    const message = outbox.messages.get(id);
    if (!message) {
      // The confirmation was lost with an earlier connection. An id that we never offered may be a newer owner's.
      if (id < outbox.offeredEnd) appendRange(this.writer.queue.done, id, id);
      return;
    }
    this.#expectSent(id);
    message.needsDone = true;
    message.repliedIn = this.writer.queue.done;
    if (message.state !== OPEN) return;
    message.outcome = outcome;
    if (id > outbox.highestAcked) outbox.highestAcked = id;
    outbox.close(message);
    settled.push(message);
  }

  #takeMessage(run: Run, nth: number, value: unknown, size: number, levels: number, now: number): void {
    const { inbox, limits } = this.endpoint;
    const id = run[0] + nth;
    expectOfPeer(id > this.lastMessageId, "its message ids do not rise");
    expectOfPeer(size <= limits.maxMessageBytes, "a message is over maxMessageBytes");
    this.lastMessageId = id;
    this.endpoint.messageParts?.forget(id);
    const key = `${run[2] ?? this.peer.origin}:${run[3] + nth}`;
    const body = readMessage(value);
    const message = new Incoming(this.stream, id, key, body[0], body[1], body[2], size, run[4], now);
    if (inbox.receive(message)) rejectIfTooDeep(inbox, limits, message, body, value, levels);
  }

  #takeFragment([of, offset, totalBytes]: Fragment, piece: Uint8Array, now: number): boolean {
    const { endpoint } = this;
    expectOfPeer(totalBytes <= Math.max(endpoint.limits.maxMessageBytes, 256), "a body is over maxMessageBytes");
    const isReply = typeof of === "number";
    if (isReply && endpoint.outbox.messages.get(of)?.state !== OPEN) {
      if (offset === 0) this.#takeReply(of, undefined);
      return true;
    }
    const partials = isReply ? (endpoint.replyParts ??= new Partials()) : (endpoint.messageParts ??= new Partials());
    const whole = partials.add(isReply ? of : of[0], offset, totalBytes, piece);
    if (whole === "mismatch") return false;
    if (!whole) return true;
    const { value, levels } = decode(whole, true);
    if (isReply) this.#takeReply(of, readOutcome(value));
    else this.#takeMessage(of, 0, value, totalBytes, levels, now);
    return true;
  }
}
