// Sends to any peer, wherever it is, through its mailbox, and tells each caller once how its letter ended. A failure is
// "no" only if the store never had the letter, or gave it back unread.
import {
  deadLetterRow,
  failure,
  rejected,
  REJECTED,
  REPLIED,
  requireOwnEvent,
  requireSendOptions,
  watchDeadline,
  writeDeadLetters,
} from "../../transport/hosting.js";
import type { Delivered, FailureCode, Outcome, SendOptions, SocketGDError } from "../../transport/hosting.js";
import { MailboxWriter, type MailboxWriterHost } from "./mailbox-writer.js";
import { APPENDING, ENDED, Letter, MAILED, QUEUED, viewOf, WITHDRAWING } from "./letter.js";
import { hubClosed, type HubNode } from "../node.js";
import { OpenWork } from "../open-work.js";
import { Replies, type ReplyHost } from "./replies.js";
import { withdraw, withdrawExpired, type Withdrawal } from "./withdrawal.js";

/** A checked and encoded message, before it is addressed. */
export interface EncodedMessage {
  readonly event: string;
  readonly body: Uint8Array;
  readonly expiresAt: number;
  readonly signal: AbortSignal | undefined;
  /** Whether the caller waits for the reply, or only until the message is stored. */
  readonly wantsReply: boolean;
  /** What 1.x would make of a payload of `send`. */
  readonly text?: string;
}

export class Mailer implements MailboxWriterHost, ReplyHost {
  private readonly writer: MailboxWriter;
  private readonly replies: Replies;
  private serial = 0;
  /** Letters on their way to the store, apart from those that `replies.calls` counts. */
  private queued = 0;
  /** Stored letters that nobody waits for, kept to be withdrawn at their deadline. By serial. */
  private readonly watched = new Map<number, Letter>();
  private readonly work = new OpenWork();

  constructor(private readonly node: HubNode) {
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
      expiresAt: ttlMs < Infinity ? Math.ceil(settings.clock.now() + ttlMs) : 0,
    };
  }

  /** Resolves with the reply, or with the key once the message is stored. */
  send(
    name: string,
    { event, body, expiresAt, signal, wantsReply, text }: EncodedMessage,
    impatient = false,
  ): Promise<unknown> {
    const { node } = this;
    if (this.queued + this.replies.calls.size >= node.settings.maxWaitingCalls) {
      return Promise.reject(failure("OUTBOX_FULL", { event, delivered: "no" }));
    }
    const letter = new Letter(name, node.id, this.serial++, body);
    letter.expiresAt = expiresAt;
    letter.routed = wantsReply;
    letter.text = text;
    letter.impatient = impatient;
    const promise = this.post(letter);
    if (wantsReply) this.replies.expect(letter);
    if (node.observers.any) node.observers.tell((observer) => observer.accepted?.(viewOf(letter)));
    if (signal?.aborted) this.giveUp(letter, "ABORTED", signal.reason);
    else if (expiresAt || signal) {
      letter.stopDeadline = watchDeadline(node.settings.clock, expiresAt, signal, (code, cause) =>
        this.giveUp(letter, code, cause),
      );
    }
    return promise;
  }

  post(letter: Letter): Promise<unknown> {
    if (!letter.routed) this.queued++;
    this.writer.push(letter);
    return new Promise((resolve, reject) => {
      letter.resolve = resolve;
      letter.reject = reject;
    });
  }

  mailed(letter: Letter): void {
    // The letter was given up while its append was under way.
    if (letter.failure) return this.work.add(this.withdraw(letter, letter.failure.code));
    if (letter.stage === ENDED) return;
    letter.stage = MAILED;
    letter.mailedAt = this.node.settings.clock.now();
    if (letter.routed) return;
    this.queued--;
    letter.resolve?.(letter.key);
    letter.resolve = letter.reject = undefined;
    if (!letter.stopDeadline) return;
    // Past this many, the peer's owner alone enforces the deadline, when it next reads the mail.
    if (this.watched.size < this.node.settings.maxPendingMessages) this.watched.set(letter.serial, letter);
    else letter.stopDeadline();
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

  answered(letter: Letter, outcome: Outcome | undefined, code: FailureCode | undefined): void {
    const about = (): { event: string; key: string } => ({ event: viewOf(letter).event, key: letter.key });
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
    for (const letter of this.watched.values()) this.conclude(letter, undefined);
    for (const letter of this.replies.calls.values()) this.answered(letter, undefined, "CLOSED");
    await this.writer.idle();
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
    const settle = (result: Withdrawal): void => {
      // The peer's owner has it, and reports how it ends.
      if (result === "too late") this.answeredLate(letter, code, cause);
      else this.fail(letter, code, result === "withdrawn" ? "no" : "unknown", cause);
    };
    if (code === "EXPIRED" && !letter.routed) this.work.add(withdrawExpired(this.node, letter, settle));
    else this.work.add(this.withdraw(letter, code).then(settle));
  }

  private answeredLate(letter: Letter, code: FailureCode, cause: unknown): void {
    this.conclude(letter, failure(code, { event: viewOf(letter).event, key: letter.key, delivered: "unknown", cause }));
  }

  private async withdraw(letter: Letter, code: FailureCode): Promise<Withdrawal> {
    const result = await withdraw(this.node, letter);
    if (result !== "withdrawn" && code === "ABORTED") this.writer.abort(letter.name, letter.key);
    return result;
  }

  /** Reports a letter that no owner of its peer will. */
  private fail(letter: Letter, code: FailureCode, delivered: Delivered, cause?: unknown): void {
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
    if (error) letter.reject?.(error);
    else letter.resolve?.(reply);
  }

  private keepDeadLetter(letter: Letter, code: FailureCode, delivered: Delivered): void {
    if (letter.stage === ENDED) return;
    const { settings } = this.node;
    const view = viewOf(letter);
    const error = failure(code, { event: view.event, delivered });
    const row = deadLetterRow(letter, view, error, settings, settings.clock.now());
    this.work.add(this.node.persist(() => writeDeadLetters(settings.store, [row], settings)));
  }
}
