// Sends to any peer, wherever it is, through its mailbox, and tells each caller once how its letter ended. A failure is
// "no" only if the store never had the letter, or gave it back unread.
import {
  deadLetterRow,
  failure,
  Pending,
  isSecret,
  rejected,
  REJECTED,
  REPLIED,
  requireOwnEvent,
  requireSendOptions,
  watchDeadline,
  writeDeadLetters,
  trimSparse,
} from "../../transport/hosting.js";
import type { Delivered, FailureCode, Outcome, SendOptions, SocketGDError } from "../../transport/hosting.js";
import { ByteGate } from "./byte-gate.js";
import { DEADLINE_BYTES, LETTER_BYTES, MailMemory } from "./mail-memory.js";
import { MailboxWriter, maxBytesInFlight, type MailboxWriterHost } from "./mailbox-writer.js";
import { APPENDING, ENDED, Letter, MAILED, NO_BODY, QUEUED, viewOf, WITHDRAWING } from "./letter.js";
import { hubClosed, type HubNode } from "../node.js";
import { OpenWork } from "../open-work.js";
import { ReadBack } from "./read-back.js";
import { Replies, type ReplyHost } from "./replies.js";
import type { RoomSend } from "./room-send.js";
import { SharedBodies } from "./shared-bodies.js";
import { mayStillWait, withdraw, withdrawExpired, type Withdrawal } from "./withdrawal.js";

/** A body this small is kept after it is stored. It weighs less than its letter, and saves reading it back. */
const KEPT_BODY_BYTES = 128;
/** Letters that are kept only for their deadlines must not crowd out new ones. */
const WATCHED_SHARE = 1 / 8;

/** A checked and encoded message, before it is addressed. */
export interface EncodedMessage {
  readonly event: string;
  readonly body: Uint8Array;
  readonly expiresAt: number;
  readonly signal: AbortSignal | undefined;
  /** Whether the caller waits for the reply, or only until the message is stored. */
  readonly wantsReply: boolean;
  readonly isSecret: boolean;
  /** What 1.x would make of a payload of `send`. */
  readonly text?: string;
}

export class Mailer implements MailboxWriterHost, ReplyHost {
  readonly memory: MailMemory;
  readonly bodies: SharedBodies;
  private readonly readBack: ReadBack;
  /** Reports that copy a body take turns, as all the letters of a room can fail at once. */
  private readonly reports: ByteGate;
  readonly writer: MailboxWriter;
  private readonly replies: Replies;
  private serial = 0;
  /** Letters on their way to the store, apart from those that `replies.calls` counts. */
  private queued = 0;
  /** Stored letters that nobody waits for, kept to be withdrawn at their deadline. By serial. */
  private readonly watched = new Map<number, Letter>();
  private readonly work: OpenWork;
  private readonly deadLetterWrites: OpenWork;

  constructor(private readonly node: HubNode) {
    this.work = new OpenWork(node);
    this.deadLetterWrites = new OpenWork(node);
    this.memory = new MailMemory(node.settings.memory.mail);
    this.bodies = new SharedBodies(node);
    this.readBack = new ReadBack(node, this.bodies);
    this.reports = new ByteGate(maxBytesInFlight(node), node.yielder);
    this.writer = new MailboxWriter(node, this);
    this.replies = new Replies(node, this);
  }

  encode(
    name: string,
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    wantsReply: boolean,
  ): EncodedMessage {
    const { settings, observers, refusesSends } = this.node;
    event = requireOwnEvent(event);
    if (options !== undefined) requireSendOptions(options);
    if (refusesSends) throw hubClosed();
    const { ttlMs = Infinity, signal } = options ?? {};
    if (signal?.aborted) throw failure("ABORTED", { event, delivered: "no", cause: signal.reason });
    const body = observers.encode(event, data, options, name, settings);
    if (body.length > settings.maxPendingBytes) throw failure("OUTBOX_FULL", { event, delivered: "no" });
    return {
      event,
      body,
      signal,
      wantsReply,
      isSecret: options?.secret === true || isSecret(options?.headers),
      expiresAt: ttlMs < Infinity ? Math.ceil(settings.clock.now() + ttlMs) : 0,
    };
  }

  /** Resolves with the reply, or with the key once the message is stored. */
  send(
    name: string,
    { event, body, expiresAt, signal, wantsReply, text }: EncodedMessage,
    roomSend?: RoomSend,
  ): Promise<unknown> {
    const { node } = this;
    // A room's body is charged once for all members. With observers, a decoded copy is kept beside it.
    const copies = roomSend ? 0 : node.observers.any ? 2 : 1;
    const cost = LETTER_BYTES + (expiresAt || signal ? DEADLINE_BYTES : 0) + copies * body.length;
    const isCrowded = this.queued + this.replies.calls.size >= node.settings.maxWaitingCalls;
    // A room's `enqueue` never waits for a mailbox, so what else waits for that member does not count against it.
    const holder = roomSend && !wantsReply ? undefined : name;
    if (isCrowded || !this.memory.admits(holder, cost)) {
      const error = failure("OUTBOX_FULL", { event, delivered: "no" });
      if (roomSend?.bodyId) this.bodies.release(roomSend.bodyId, name);
      // A room's outcomes are easily ignored, and there is no memory for a dead letter.
      if (roomSend && !isCrowded) node.reportUndeliverable(error, roomSend.viewFor("", name), true);
      return Promise.reject(error);
    }
    const letter = new Letter(name, event, node.id, this.serial++, body);
    letter.expiresAt = expiresAt;
    letter.routed = wantsReply;
    // Mail only notes that there is a text, which its reader makes again from the payload.
    if (text !== undefined) letter.text = null;
    letter.impatient = roomSend !== undefined;
    letter.bodyId = roomSend?.bodyId;
    letter.roomSend = roomSend;
    roomSend?.retain();
    const promise = this.accept(letter, cost);
    if (wantsReply) this.replies.expect(letter);
    // An abort in this same tick has to find the letter still here.
    const isHandedOver = !signal && this.handsOver(letter);
    if (!isHandedOver) this.writer.push(letter);
    if (node.observers.any) node.observers.tell((observer) => observer.accepted?.(viewOf(letter)));
    if (signal?.aborted) this.giveUp(letter, "ABORTED", signal.reason);
    else if (expiresAt || signal) this.watch(letter, signal);
    if (isHandedOver) this.mailed(letter);
    return promise;
  }

  post(letter: Letter): Promise<unknown> {
    this.writer.push(letter);
    return this.accept(letter, LETTER_BYTES + letter.size);
  }

  mailed(letter: Letter): void {
    // The letter was given up while its append was under way.
    if (letter.failure) return this.work.add(this.withdraw(letter, letter.failure.code));
    if (letter.stage === ENDED) return;
    letter.stage = MAILED;
    letter.mailedAt = this.node.settings.clock.now();
    if (letter.routed) return this.keepWithoutBody(letter);
    this.queued--;
    letter.resolve?.(letter.key);
    letter.resolve = letter.reject = undefined;
    const { maxPendingMessages, memory } = this.node.settings;
    const maxWatched = Math.min(
      maxPendingMessages,
      (memory.mail.size * WATCHED_SHARE) / (LETTER_BYTES + DEADLINE_BYTES),
    );
    // Past these limits, the peer's owner alone enforces the deadline, when it next reads the mail.
    if (letter.stopDeadline && this.watched.size < maxWatched) {
      this.watched.set(letter.serial, letter);
      return this.keepWithoutBody(letter);
    }
    letter.stopDeadline?.();
    this.letGo(letter);
  }

  notMailed(letter: Letter, delivered: Delivered, error?: SocketGDError): void {
    if (error) {
      return this.fail(letter, error.code === "STORE_FORMAT" ? "STORE_FORMAT" : "STORE_UNAVAILABLE", delivered, error);
    }
    const code = this.node.refusesSends ? "CLOSED" : "OUTBOX_FULL";
    // A room's outcomes are easily ignored, so what its members miss is kept.
    if (letter.impatient && !letter.routed) this.keepDeadLetter(letter, code, delivered);
    this.fail(letter, code, delivered);
  }

  removed(letter: Letter): void {
    this.fail(letter, "PEER_REMOVED", "no");
  }

  /** Waits until what the letters that have ended leave to do in the store is done. */
  async leftoversWritten(): Promise<void> {
    await Promise.all([this.deadLetterWrites.soFar(), this.bodies.releasedSoFar()]);
  }

  answered(letter: Letter, outcome: Outcome | undefined, code: FailureCode | undefined): void {
    const about = (): { event: string; key: string } => ({ event: letter.event, key: letter.key });
    // The owner writes a failure before the message has left the store, so it cannot promise "no".
    if (code) this.conclude(letter, failure(code, { ...about(), delivered: "unknown" }));
    else if (outcome?.[0] === REJECTED) this.conclude(letter, rejected(outcome[1], about()));
    else this.conclude(letter, undefined, outcome?.[0] === REPLIED ? outcome[1] : undefined);
  }

  /** A message of this hub's ended at a peer on this node, so its reply needs no trip through the store. */
  concludedHere(serial: number, outcome: Outcome | undefined, error: SocketGDError | undefined): void {
    const letter = this.replies.calls.get(serial) ?? this.watched.get(serial);
    if (letter) this.conclude(letter, error, outcome?.[0] === REPLIED ? outcome[1] : undefined);
  }

  /** Waits until the store has every letter, or has failed once more. */
  flush(): Promise<void> {
    return this.writer.idle();
  }

  async close(): Promise<void> {
    await this.replies.stop();
    // A withdrawal that is under way still has its letter to report.
    await this.work.finished();
    await this.deadLetterWrites.finished();
    for (const letter of this.watched.values()) this.conclude(letter, undefined);
    for (const letter of this.replies.calls.values()) this.answered(letter, undefined, "CLOSED");
    await this.writer.idle();
    await this.bodies.finished();
  }

  private accept(letter: Letter, cost: number): Promise<unknown> {
    this.charge(letter, cost);
    if (!letter.routed) this.queued++;
    return new Promise((resolve, reject) => {
      letter.resolve = resolve;
      letter.reject = reject;
    });
  }

  /** Only the hub's own store can tell at once that no other mail waits, which the letter must not overtake. */
  private handsOver(letter: Letter): boolean {
    const { ownStore } = this.node.settings;
    if (!ownStore || this.writer.hasLettersFor(letter.name) || !ownStore.handOver(letter.name, letter)) return false;
    this.releaseHold(letter);
    return true;
  }

  /** This is a method of its own, so that the timer's closure holds the letter alone. */
  private watch(letter: Letter, signal: AbortSignal | undefined): void {
    letter.stopDeadline = watchDeadline(this.node.settings.clock, letter.expiresAt, signal, (code, cause) =>
      this.giveUp(letter, code, cause),
    );
  }

  private giveUp(letter: Letter, code: FailureCode, cause: unknown): void {
    letter.stopDeadline?.();
    if (letter.stage === QUEUED) return this.fail(letter, code, "no", cause);
    if (letter.stage === APPENDING) {
      letter.failure = { code };
      return this.fail(letter, code, "unknown", cause);
    }
    if (letter.stage !== MAILED) return;
    letter.stage = WITHDRAWING;
    this.work.add(this.takeBack(letter, code, cause));
  }

  private async takeBack(letter: Letter, code: FailureCode, cause: unknown): Promise<void> {
    const { node } = this;
    const settle = (result: Withdrawal): void => {
      // The peer's owner has it, and reports how it ends.
      if (result === "too late") this.answeredLate(letter, code, cause);
      else this.fail(letter, code, result === "withdrawn" ? "no" : "unknown", cause);
    };
    if (node.yielder.isSpent) await node.yielder.next();
    node.yielder.spend(1);
    const needsDeadLetter = code === "EXPIRED" && !letter.routed;
    // `persist` has reported a failure, and the letter stays in the mailbox.
    if (needsDeadLetter && !(await node.persist(() => mayStillWait(node, letter)).catch(() => false))) {
      return settle("too late");
    }
    await this.reports.run(letter.size, async () => {
      const hasBody = await this.readBack.restore(letter);
      // Its peer is on this node, and has settled it meanwhile.
      if (letter.stage === ENDED) return;
      if (!hasBody) {
        if (code === "ABORTED") this.writer.abort(letter.name, letter.key);
        settle("too late");
      } else if (needsDeadLetter) await withdrawExpired(node, letter, settle);
      else settle(await this.withdraw(letter, code));
    });
  }

  private answeredLate(letter: Letter, code: FailureCode, cause: unknown): void {
    this.conclude(letter, failure(code, { event: letter.event, key: letter.key, delivered: "unknown", cause }));
  }

  private async withdraw(letter: Letter, code: FailureCode): Promise<Withdrawal> {
    const result = await withdraw(this.node, letter);
    if (result === "withdrawn") this.releaseHold(letter);
    else if (code === "ABORTED") this.writer.abort(letter.name, letter.key);
    return result;
  }

  /** Reports a letter that no owner of its peer will. */
  private fail(letter: Letter, code: FailureCode, delivered: Delivered, cause?: unknown): void {
    if (delivered === "no") this.releaseHold(letter);
    if (letter.stage === ENDED) return;
    const view = viewOf(letter);
    const error = failure(code, { event: view.event, key: letter.key, delivered, cause });
    this.conclude(letter, error);
    this.node.observers.tell((observer) => observer.settled?.(view, { error }));
    this.node.reportUndeliverable(error, view, letter.reject !== undefined);
  }

  private conclude(letter: Letter, error: SocketGDError | undefined, reply?: unknown): void {
    if (letter.stage === ENDED) return;
    if (letter.stage < MAILED && !letter.routed) this.queued--;
    letter.stage = ENDED;
    letter.stopDeadline?.();
    // A resent dead letter keeps its first sender's serial, which may also be one of this hub's.
    for (const letters of [this.replies.calls, this.watched]) {
      if (letters.get(letter.serial) === letter) letters.delete(letter.serial);
    }
    this.letGo(letter);
    if (error) letter.reject?.(error);
    else letter.resolve?.(reply);
  }

  private keepDeadLetter(letter: Letter, code: FailureCode, delivered: Delivered): void {
    if (letter.stage === ENDED) return;
    const { node, memory } = this;
    const { settings } = node;
    const { name, event, body, roomSend } = letter;
    const view = viewOf(letter);
    const message = Object.assign(new Pending(letter.origin, letter.serial, body), { acceptedAt: letter.acceptedAt });
    const failedAt = settings.clock.now();
    const write = async (): Promise<unknown> => {
      const error = failure(code, { event, delivered });
      const row = deadLetterRow(message, view, error, settings, failedAt);
      return node.persist(() => writeDeadLetters(settings.store, [row], settings));
    };
    roomSend?.retain();
    memory.change(name, LETTER_BYTES);
    const written = this.reports.run(body.length, write).finally(() => {
      roomSend?.release();
      memory.change(name, -LETTER_BYTES);
    });
    this.deadLetterWrites.add(written);
  }

  private releaseHold(letter: Letter): void {
    if (letter.bodyId) this.bodies.release(letter.bodyId, letter.name);
    letter.bodyId = undefined;
  }

  private keepWithoutBody(letter: Letter): void {
    const { body, view } = letter;
    // Most replies come at once. `Replies` gives the others' small bodies memory of their own.
    if (letter.routed && !letter.roomSend && body.length <= KEPT_BODY_BYTES) return;
    this.letGo(letter);
    this.charge(letter, LETTER_BYTES + (letter.stopDeadline ? DEADLINE_BYTES : 0));
    if (body.length > KEPT_BODY_BYTES) return;
    letter.body = body;
    letter.view = view;
    trimSparse([letter]);
  }

  private letGo(letter: Letter): void {
    letter.body = NO_BODY;
    letter.roomSend?.release();
    letter.view = letter.roomSend = undefined;
    this.charge(letter, 0);
  }

  private charge(letter: Letter, bytes: number): void {
    this.memory.change(letter.name, bytes - letter.charged);
    letter.charged = bytes;
  }
}
