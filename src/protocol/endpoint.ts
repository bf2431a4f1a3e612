// One side of version 2, with its handshake. Bytes and time go in; frames, deliveries and settled messages come out.
// Nothing is said to the peer until the store would say the same: `seal` cuts the changes, and `release` lets them out.
import { FixedAllowance, type Allowances, type IncomingAllowance } from "./allowance.js";
import { costOfFrame, costOfGaps, costOfIncoming } from "./footprint.js";
import type { Unsendable } from "./frame-writer.js";
import type { DataFrame, Hello, Identity, Introduction, OutgoingFrame, PartingFrame, Resume } from "./frames.js";
import { Handshake, type FrameLimits } from "./handshake.js";
import { Inbox, NO_ANSWERS, type Answers } from "./inbox.js";
import type { InboundStream } from "./incoming.js";
import type { Intake, Takers } from "./intake.js";
import type { Limits } from "./limits.js";
import type { Lineage, Revision } from "./lineage.js";
import { NONE } from "./lists.js";
import { Outbox, type Outgoing } from "./outbox.js";
import type { HalfReceived } from "./partials.js";
import { readParting, writeParting } from "./parting.js";
import { Probe } from "./probe.js";
import type { SendQueue } from "./send-queue.js";
import { Session, type SessionHost } from "./session.js";

export type ResetReason = "peer-restarted" | "peer-lost-state" | "store-lost-state" | "identity-changed";

/** Called in the middle of a step, so none of these may call back into the endpoint or run application code. */
export interface EndpointHost<Message extends Outgoing> {
  /** A random 32-bit number other than 0. */
  nonce(): number;
  reset(reason: ResetReason): void;
  /** The hub has taken this client for another user. Returns whether it may go on as that one. */
  mayChangeIdentity(): boolean;
  /** These messages have new ids. */
  renumbered(messages: readonly Message[]): void;
  /** Must close the message. */
  unsendable(message: Message, reason: Unsendable): void;
  transmitted(message: Message, again: boolean): void;
  hasExpired(message: Message): boolean;
  /** The receiver says that the message has waited long for a listener. */
  unheard(message: Message): void;
  /** This many sessions in a row have ended with nothing got through. */
  setBack(sessions: number): void;
}

/** One tick's changes. Nothing in it reaches the peer until it is stored and passed to `release`. */
export interface Batch<Message> {
  readonly added: readonly Message[];
  readonly closed: readonly Message[];
  readonly nextId: number;
  readonly exposedEnd: number;
  readonly offeredEnd: number;
  readonly revision: Revision | undefined;
  readonly stream: InboundStream | undefined;
  readonly cursor: number;
  readonly session: number;
  readonly answers: Answers | undefined;
}

/** While memory is tight, half-received bodies are dropped after this long with no further piece. */
const PARTIAL_PATIENCE_MS = 10_000;
/** A low limit on one message must not slow a stream of small ones. */
const MIN_FIXED_BYTES = 64 * 1024 * 1024;

export class Endpoint<Message extends Outgoing> implements SessionHost<Message> {
  readonly outbox: Outbox<Message>;
  readonly inbox: Inbox;
  readonly probe: Probe;
  readonly allowance: IncomingAllowance;
  session: Session<Message> | undefined;
  /** The walk through the outbox of whichever wire is sending. */
  queue: SendQueue<Message> | undefined;
  /** The stream of the last peer that shook hands. */
  peerStream: string | undefined;
  /** Who the last hub took this client for. */
  identity: Identity | undefined;
  /** Only an outbox in a store has one. */
  lineage: Lineage | undefined;
  parts: HalfReceived | undefined;
  setbacks = 0;
  private peerOrigin: string | undefined;
  /** Undefined while there is no connection. */
  private handshake: Handshake | undefined;

  constructor(
    private readonly host: EndpointHost<Message>,
    readonly limits: Limits,
    stream: string,
    readonly origin: string,
    private readonly allowances?: Allowances,
  ) {
    this.outbox = new Outbox(stream);
    this.inbox = new Inbox(limits, allowances);
    this.probe = new Probe(limits);
    this.allowance = allowances?.incoming ?? new FixedAllowance(Math.max(limits.maxDecodedBytes, MIN_FIXED_BYTES));
  }

  /** The messages below this id may go in the session. */
  get sendableEnd(): number {
    return this.session && this.lineage?.maySpeak !== false ? this.outbox.offeredEnd : 0;
  }

  /** Whether the session waits for an answer, or for a missing frame. */
  get awaitsPeer(): boolean {
    return this.outbox.openCount > 0 || this.session?.hasGap === true;
  }

  /** What the outbox holds, while some of it could go in the next frame. */
  get backlogBytes(): number {
    const writer = this.session?.writer;
    return writer && writer.queue.length > 0 && !writer.pacer.isBlocked ? this.outbox.openBytes : 0;
  }

  get incomingCost(): number {
    return costOfIncoming(this.inbox, this.parts, this.session?.early ?? this.handshake?.beforeHello ?? NONE);
  }

  /** Whether `review` has to be called. */
  get needsReview(): boolean {
    if (this.inbox.unanswered > 0 || this.session?.intake.isActive || this.session?.writer.holdsConfirmation)
      return true;
    return this.allowances !== undefined && !!this.parts?.cost;
  }

  /** The first rule about this state that does not hold. Each takes constant time, so that it can always be asked. */
  get brokenInvariant(): string | undefined {
    const { offeredEnd, exposedEnd, nextId, openCount, openBytes, messages } = this.outbox;
    if (offeredEnd > exposedEnd || exposedEnd > nextId)
      return "offeredEnd is at most exposedEnd, which is at most nextId";
    if (openCount < 0 || openCount > messages.size) return "the outbox holds every message that it counts";
    if ((openCount === 0) !== (openBytes === 0)) return "the outbox counts bytes only for open messages";
    if (this.session && this.queue !== this.session.writer.queue) return "a session alone walks the outbox";
    return this.inbox.isConsistent ? undefined : "the window counts only unanswered messages";
  }

  /** Call at intervals during a session. */
  checkLink(now: number): "dead" | undefined {
    const { session, probe } = this;
    if (!session || !this.awaitsPeer) return void probe.rest();
    const { markedBytes } = session.writer.pacer;
    const verdict = probe.check(now, markedBytes);
    // A frame that is on its way has asked for a receipt already, and on polling a ping would cost a request.
    if (verdict === "ping" && markedBytes === 0) session.writer.wantsPing = true;
    return verdict === "dead" ? verdict : undefined;
  }

  /** Call after each round of deliveries. */
  regulate(takers: Takers): void {
    const intake = this.session?.intake;
    if (intake?.hasPassedWindow) intake.widenWindow();
    if (intake?.isActive && !intake.regulate(takers)) this.#askForRepeats();
  }

  /** Call at intervals. */
  review(takers: Takers, now: number): void {
    if (this.session) this.session.writer.unhurriedId = -1;
    this.#dropPartsOlderThan(now - PARTIAL_PATIENCE_MS);
    if (this.session?.intake.review(takers, now) === false) this.#askForRepeats();
  }

  reportIncoming(): void {
    this.allowances?.incoming.report(this.incomingCost + costOfGaps(this.inbox));
  }

  mayKeep(frame: DataFrame): boolean {
    return this.allowance.admits(this.incomingCost, costOfFrame(frame));
  }

  accept(message: Message): void {
    this.outbox.add(message);
    this.queue?.push(message);
  }

  /** Numbers messages afresh. The outbox must hold no open message, and a new handshake must follow. */
  startStream(stream: string, firstId: number): void {
    this.outbox.restart(stream, firstId);
    this.parts?.replies.clear();
  }

  /** Starts a handshake, and ends any session. */
  connect(frames: FrameLimits, introduction: Introduction, earlier?: Intake): void {
    this.#endSession();
    this.handshake = new Handshake(this.host.nonce(), frames, introduction, earlier);
    this.greet();
  }

  disconnect(): void {
    const { session } = this;
    if (session?.hasBodiesInFlight && !session.hasProgressed) this.host.setBack(++this.setbacks);
    this.#dropPartsOlderThan(Infinity);
    this.inbox.askedForRepeats = false;
    this.#endSession();
  }

  #dropPartsOlderThan(time: number): void {
    if (this.allowance.isTight) this.parts?.dropOlderThan(time);
  }

  #endSession(): void {
    if (this.session?.hasProgressed) this.setbacks = 0;
    this.handshake = this.session = this.queue = undefined;
    this.inbox.close();
  }

  /** Queues a hello: an answer to `peer`, or else a knock. */
  greet(peer?: Hello): void {
    this.handshake?.greet(this.limits, this.outbox.stream, this.origin, peer, peer && this.#resumeFor(peer));
  }

  /** Only a hello that echoes our nonce opens a session, so one replayed from an earlier connection cannot. */
  receiveHello(peer: Hello, now: number): void {
    // A nonce serves one session, or a late hello could open another with a position that is out of date.
    if (this.session && peer.nonce !== this.session.peer.nonce) this.#startOver();
    const { handshake } = this;
    if (!handshake) return;
    const opens = peer.echo === handshake.nonce && !this.session;
    const wasUser = this.identity?.[1] === false;
    if (opens && this.#isOtherUser(peer) && wasUser && !this.host.mayChangeIdentity()) return this.disconnect();
    if (!peer.final) this.greet(peer);
    if (!opens) return;
    this.#open(peer as Hello & { resume: Resume }, handshake.maxFrameBytesWith(peer));
    if (handshake.earlier) this.session?.intake.inherit(handshake.earlier);
    for (const frame of handshake.takeKept()) this.receiveData(frame, now);
  }

  receiveData(frame: DataFrame, now: number): void {
    const { handshake, session } = this;
    if (!handshake) return;
    if (!session) {
      if (this.mayKeep(frame)) handshake.keepUntilHello(frame);
    } else if (!session.receive(frame, now)) this.#startOver();
  }

  receiveParting(frame: PartingFrame, now: number): void {
    // The sender never learnt of this session, and so cannot take its answers.
    if (this.session) this.#startOver();
    if (frame.stream !== this.peerStream) {
      if (this.peerStream !== undefined) this.host.reset("peer-restarted");
      this.peerStream = frame.stream;
      this.peerOrigin = undefined;
      this.outbox.highestAcked = -1;
    }
    readParting(this.inbox, this.limits, frame, now);
  }

  /** Queues the parting frame of a side with no store and no session. Returns how many messages it holds. */
  part(connectionId: string | undefined): number {
    const { handshake } = this;
    if (!handshake) return 0;
    const { frame, messages } = writeParting(this.outbox, connectionId, handshake.frames.maxFrameBytes, (each) =>
      this.hasExpired(each),
    );
    for (const message of messages) {
      this.host.transmitted(message, message.exposed);
      message.exposed = message.redelivered = true;
    }
    if (messages.length > 0) handshake.queue(frame);
    return messages.length;
  }

  nextFrame(now: number): OutgoingFrame | undefined {
    return this.handshake?.nextFrame() ?? this.session?.writer.next(now);
  }

  /** Whether `seal` has anything to give. */
  get hasChanges(): boolean {
    const { outbox, inbox } = this;
    const { answers, current } = inbox;
    return (
      outbox.added.length + outbox.closing.length > 0 ||
      this.lineage?.needsRevision ||
      (this.session !== undefined && outbox.offeredEnd !== outbox.nextId) ||
      (this.queue !== undefined && outbox.exposedEnd !== outbox.nextId) ||
      (answers !== undefined && answers !== NO_ANSWERS) ||
      (current !== undefined && current.storedCursor !== current.settled.cursor)
    );
  }

  seal(): Batch<Message> {
    const { outbox, inbox, lineage } = this;
    const { added, closing, nextId } = outbox;
    // Only a handshake shows that the store has not rolled back and handed out ids that the peer has seen.
    const offeredEnd = this.session ? nextId : outbox.offeredEnd;
    const hasMoreToSay = offeredEnd !== outbox.offeredEnd || closing.length > 0;
    const { answers, current } = inbox;
    outbox.added = outbox.closing = NONE;
    inbox.answers &&= NO_ANSWERS;
    return {
      added,
      closed: closing,
      nextId,
      exposedEnd: this.queue ? nextId : outbox.exposedEnd,
      offeredEnd,
      revision: hasMoreToSay || lineage?.needsRevision ? lineage?.revise() : undefined,
      stream: current,
      cursor: current?.settled.cursor ?? -1,
      session: inbox.session,
      answers,
    };
  }

  release(batch: Batch<Message>): void {
    const { outbox, session } = this;
    const { stream } = batch;
    outbox.exposedEnd = batch.exposedEnd;
    outbox.offeredEnd = batch.offeredEnd;
    if (this.lineage && batch.revision) this.lineage.stored = batch.revision;
    outbox.forget(batch.closed, session?.writer.queue);
    if (this.parts) for (const { id } of batch.closed) this.parts.replies.forget(id);
    if (stream) stream.storedCursor = Math.min(batch.cursor, stream.settled.cursor);
    // Answers from an earlier session are made again when its messages are resent.
    if (batch.answers && batch.session === this.inbox.session) session?.writer.answer(batch.answers);
  }

  unsendable(message: Message, reason: Unsendable): void {
    this.host.unsendable(message, reason);
  }

  transmitted(message: Message, again: boolean): void {
    this.host.transmitted(message, again);
  }

  hasExpired(message: Message): boolean {
    return this.host.hasExpired(message);
  }

  unheard(message: Message): void {
    this.host.unheard(message);
  }

  #askForRepeats(): void {
    this.#startOver();
    this.inbox.askedForRepeats = true;
  }

  #startOver(): void {
    const { handshake, session } = this;
    if (handshake) this.connect(handshake.frames, handshake.introduction, session?.intake);
  }

  #resumeFor(peer: Hello): Resume {
    const stream = this.inbox.streams.get(peer.stream);
    let cursor = stream?.storedCursor ?? -1;
    for (const { id } of stream?.replies.values() ?? []) if (id <= cursor) cursor = id - 1;
    const samePeer = peer.stream === this.peerStream;
    const sameLife = samePeer && peer.origin === this.peerOrigin;
    return {
      cursor,
      highestSeen: stream?.highestSeen ?? -1,
      highestAcked: samePeer ? this.outbox.highestAcked : -1,
      ...(!stream && this.inbox.streams.size >= this.limits.maxStreams && { forgetful: true }),
      revision: stream?.revision ?? null,
      messageParts: (sameLife && this.parts?.messages.progress) || [],
      replyParts: (sameLife && this.parts?.replies.progress) || [],
    };
  }

  #open(peer: Hello & { resume: Resume }, maxFrameBytes: number): void {
    const { outbox, inbox } = this;
    const { highestSeen, revision } = peer.resume;
    const isForked = this.lineage?.meet(revision) === true;
    const distrustsAll = isForked && outbox.openMessages().some(({ id }) => id <= highestSeen);
    const idsAreTaken = distrustsAll || highestSeen >= outbox.offeredEnd;
    const reason = idsAreTaken ? "store-lost-state" : this.#findReset(peer);
    if (reason) {
      outbox.highestAcked = -1;
      this.host.reset(reason);
    }
    if (idsAreTaken) this.#renumber(distrustsAll ? 0 : outbox.offeredEnd, highestSeen + 1, isForked);
    if (this.isClient && peer.identity && String(peer.identity) !== String(this.identity))
      this.identity = peer.identity;
    if (peer.resume.forgetful) for (const message of outbox.messages.values()) message.redelivered ||= message.exposed;
    if (peer.stream !== this.peerStream || peer.origin !== this.peerOrigin) this.parts = undefined;
    this.peerStream = peer.stream;
    this.peerOrigin = peer.origin;

    const stream = inbox.open(peer.stream);
    // Stored replies are sent unasked: the sender may have them already, and only its confirmation frees them.
    for (const { id } of stream.replies.values()) inbox.answer(stream, id);
    const acked = Math.min(peer.resume.cursor, outbox.offeredEnd - 1);
    if (acked >= 0) outbox.ack([0, acked]);
    this.session = new Session(this, peer, stream, maxFrameBytes);
    this.queue = this.session.writer.queue;
    this.probe.heard = true;
  }

  private get isClient(): boolean {
    return this.handshake?.introduction.clientId !== undefined;
  }

  #isOtherUser({ identity }: Hello): boolean {
    return !!identity && !!this.identity && identity[0] !== this.identity[0];
  }

  #findReset(peer: Hello & { resume: Resume }): ResetReason | undefined {
    const { outbox, inbox } = this;
    const { stream, resume } = peer;
    if (this.#isOtherUser(peer)) return "identity-changed";
    if (this.peerStream !== undefined && this.peerStream !== stream) return "peer-restarted";
    if (resume.highestAcked > (inbox.streams.get(stream)?.highestSeen ?? -1)) return "store-lost-state";
    return resume.highestSeen < outbox.highestAcked ? "peer-lost-state" : undefined;
  }

  /** Moves messages off ids that another history of this outbox has used, where they would pass for duplicates. */
  #renumber(firstId: number, freeId: number, isForked: boolean): void {
    const { outbox } = this;
    const moved = outbox.withdrawFrom(firstId);
    outbox.nextId = Math.max(outbox.nextId, freeId);
    for (const message of moved) outbox.add(message);
    this.host.renumbered(moved);
    for (const message of moved)
      message.redelivered ||= message.origin !== this.origin || (isForked && message.exposed);
  }
}
