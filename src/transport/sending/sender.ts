// The application's side of the outbox: takes messages in, and tells each caller once how its message ended. A message
// that is given up is reported only when the store agrees, since only then is "no" true for ever.
import { isThenable } from "../../common/retry.js";
import type { Allowances } from "../../protocol/allowance.js";
import { trimSparse } from "../../protocol/bytes.js";
import { peekAt, REJECTED, REPLIED, SWEPT } from "../../protocol/codec.js";
import type { Batch, Endpoint } from "../../protocol/endpoint.js";
import { SocketGDError, type Delivered } from "../../protocol/errors.js";
import { appended, NONE } from "../../protocol/lists.js";
import { CLOSED, OPEN, type Outbox } from "../../protocol/outbox.js";
import { forEachWithin } from "../../protocol/ranges.js";
import { watchDeadline } from "./deadline.js";
import { listenerFailure } from "../emitter.js";
import { failure, rejected, type FailureCode } from "../failures.js";
import { isSecret, observedBody, shownError } from "../observers.js";
import { requireSendOptions } from "../options.js";
import type { EndCode, Ending, PartHost } from "../part.js";
import { Pending } from "./pending.js";
import type { ObservedMessage, SendOptions } from "../types.js";
import { costOfOutbox, OutboxRoom } from "./outbox-room.js";
import { Spares } from "./spares.js";
import { WaitingLine } from "./waiting-line.js";

/** Where a SocketGD's messages go. */
export interface Outlet {
  /** `text` is what 1.x would make of a payload of `send`. */
  emit(event: string, data: unknown, onAck: Pending["resolve"], text?: string): void;
  /** With `untilStored` it resolves with the key once the message is stored, and otherwise with the reply. */
  call(event: string, data: unknown, options: SendOptions | undefined, untilStored: boolean): Promise<unknown>;
}

export interface SenderHost extends PartHost {
  readonly isStoreFailing: boolean;
  /** A message has ended, and its caller has been told. */
  concluded(message: Pending, error: SocketGDError | undefined): void;
}

export class Sender implements Outlet {
  readonly counts = { sent: 0, resent: 0, acked: 0, undeliverable: 0 };
  readonly room: OutboxRoom;
  private serial = 0;
  private tidiedEnd = 0;
  /** Failures whose listeners are running now. */
  private reports = 0;
  private spares: Spares | undefined;
  private waiting: WaitingLine | undefined;
  /** The hashes of the events for which the sender has been warned that nobody listens. */
  private unheardEvents: Set<number> | undefined;
  /** Messages that were given up, and wait for the store to agree. */
  private failing: readonly Pending[] = NONE;
  private drains: { resolve(): void; reject(error: Error): void }[] | undefined;
  private readonly outbox: Outbox<Pending>;

  constructor(
    private readonly host: SenderHost,
    private readonly endpoint: Pick<Endpoint<Pending>, "outbox" | "origin" | "accept" | "queue">,
    allowances: Allowances | undefined,
  ) {
    this.outbox = endpoint.outbox;
    this.room = new OutboxRoom(endpoint.outbox, host.settings, allowances);
  }

  /** The memory that own messages take. */
  get cost(): number {
    const { room, waiting } = this;
    return room.cost + (waiting ? costOfOutbox(waiting.messages, waiting.bytes) : 0) + (this.spares?.bytes ?? 0);
  }

  get waitingCount(): number {
    return this.waiting?.messages ?? 0;
  }

  get pending(): number {
    return this.outbox.openCount + this.waitingCount;
  }

  /** Whether the application waits on a callback or a promise that only this object can settle. */
  get hasCallers(): boolean {
    if (this.waitingCount > 0 || this.drains) return true;
    for (const message of this.outbox.messages.values()) if (message.resolve) return true;
    return false;
  }

  emit(event: string, data: unknown, onAck: Pending["resolve"], text?: string): void {
    const { ending } = this.host;
    // A listener that answers CLOSED by sending again would be called for ever.
    if (ending && (this.hasStore || this.reports > 0)) throw failure(ending.code, { event, delivered: "no" });
    const message = this.#encode(event, data, undefined);
    if (this.waitingCount > 0 || !this.room.fits(message.body.length)) {
      throw failure("OUTBOX_FULL", { event, delivered: "no" });
    }
    message.resolve = onAck;
    message.classic = true;
    message.text = text;
    this.#admit(message);
    this.#announce(message);
    if (ending) this.#reportFailure(message, this.#errorFor(message, ending.code, "unknown"));
  }

  call(event: string, data: unknown, options: SendOptions | undefined, untilStored: boolean): Promise<unknown> {
    const { ending, settings } = this.host;
    if (options !== undefined) requireSendOptions(options);
    if (ending) throw failure(ending.code, { event, delivered: "no", cause: ending.cause });
    if (options?.signal?.aborted) throw failure("ABORTED", { event, delivered: "no", cause: options.signal.reason });
    const message = this.#encode(event, data, options);
    const room = this.waitingCount === 0 && this.room.fits(message.body.length);
    if (!room && (this.waitingCount >= settings.maxWaitingCalls || !this.room.mayWait(message.body.length))) {
      throw failure("OUTBOX_FULL", { event, delivered: "no" });
    }
    const promise = new Promise((resolve, reject) => {
      message.resolve = resolve;
      message.reject = reject;
    });
    message.untilStored = untilStored;
    if (options) {
      if (options.ttlMs && options.ttlMs < Infinity)
        message.expiresAt = Math.ceil(settings.clock.now() + options.ttlMs);
      this.watch(message, options.signal);
    }
    if (room) this.#admit(message);
    else this.#wait(message);
    this.#announce(message);
    return promise;
  }

  watch(message: Pending, signal: AbortSignal | undefined): void {
    if (!message.expiresAt && !signal) return;
    message.stopDeadline = watchDeadline(this.host.settings.clock, message.expiresAt, signal, (code, cause) =>
      this.fail(message, code, cause),
    );
  }

  admitWaiting(): void {
    const { waiting, room } = this;
    room.forgetSettledExtras();
    if (!waiting) return;
    const admit = (message: Pending): true => (this.#admit(message), true);
    waiting.admit((message) => {
      if (room.fits(message.body.length, true)) return admit(message);
      room.wakeWhenFits(message.body.length);
      return false;
    });
    const slowEvents = this.endpoint.queue?.slowEvents;
    const oldest = slowEvents && this.outbox.messages.first();
    if (oldest && slowEvents.has(oldest.eventHash)) {
      const isOther = (message: Pending): boolean => message.eventHash !== oldest.eventHash;
      waiting.admitPast(slowEvents, (message) => isOther(message) && room.takesExtra(message) && admit(message));
    }
    if (waiting.messages === 0) this.waiting = undefined;
  }

  unheard(message: Pending): void {
    const warned = (this.unheardEvents ??= new Set());
    if (warned.has(message.eventHash)) return;
    warned.add(message.eventHash);
    const { event } = peekAt(message.body);
    const text = `The other side has no listener for "${event}", so those messages wait. Add one there, or correct the name.`;
    this.host.later(() => this.host.raise("warning", new SocketGDError("NO_LISTENER", text, { event })));
  }

  /** Gives a message up. It runs no application code; the next flush reports it. */
  fail(message: Pending, code: FailureCode, cause?: unknown): void {
    if (message.state !== OPEN) return;
    message.stopDeadline?.();
    message.failure = { code, cause };
    if (message.id < 0) {
      message.state = CLOSED;
      this.waiting?.givenUp(message);
    } else {
      message.needsDone = true;
      this.outbox.close(message);
    }
    this.failing = appended(this.failing, message);
    this.host.schedule();
  }

  /** Gives an open message up, and resolves when that is reported. */
  cancel(message: Pending): Promise<Delivered | undefined> {
    this.fail(message, "ABORTED");
    return new Promise((resolve) => (message.failure = { code: "ABORTED", resolve }));
  }

  /** Takes a dead letter's message back in, under its first key. */
  readmit(message: Pending): void {
    if (this.waitingCount > 0 || !this.room.fits(message.body.length)) {
      throw failure("OUTBOX_FULL", { event: peekAt(message.body).event, delivered: "no" });
    }
    this.#admit(message);
    this.#announce(message);
  }

  /** Reports a message that was deleted from the store after the channel had stopped. */
  reportErased(message: Pending): void {
    if (this.outbox.messages.get(message.id) === message) this.outbox.close(message);
    this.#reportFailure(message, this.#errorFor(message, "CLEARED", message.exposed ? "unknown" : "no"));
  }

  failAll(code: FailureCode, which: (message: Pending) => boolean = () => true, cause?: unknown): void {
    for (const message of this.openMessages()) if (which(message)) this.fail(message, code, cause);
  }

  /** Runs the callbacks of what has settled. Failures do not wait for a store that is down, or has stopped. */
  report(hasStopped = false): void {
    const { settled } = this.outbox;
    this.outbox.settled = NONE;
    for (let index = 0; index < settled.length; index++) this.#reportAnswer(settled[index]);
    const { failing } = this;
    if (failing.length === 0) return;
    this.failing = NONE;
    for (const message of failing) {
      const final = !this.hasStore || message.state === CLOSED || message.acceptedAt === 0;
      if (!final && !hasStopped && !this.host.isStoreFailing) this.failing = appended(this.failing, message);
      else this.#reportFailure(message, this.errorOf(message, final) as SocketGDError);
    }
  }

  stored({ added, closed }: Batch<Pending>): void {
    const { openBytes } = this.outbox;
    if (openBytes === 0 || (this.spares && this.room.isTight)) this.spares = undefined;
    else
      for (const { memory, body } of closed)
        if (memory === "free") (this.spares ??= new Spares()).keep(body, openBytes);
    if (!this.hasStore) return;
    for (const message of added) {
      message.isStored = true;
      if (message.untilStored) this.#resolveStored(message);
    }
  }

  /** Lets go of memory that waiting messages do not need. Call it at intervals, and when a connection ends. */
  tidy(): void {
    const { messages, nextId } = this.outbox;
    const aged: Pending[] = [];
    if (this.tidiedEnd < nextId) forEachWithin(messages, [this.tidiedEnd, nextId - 1], (message) => aged.push(message));
    trimSparse(aged);
    this.tidiedEnd = nextId;
    this.spares = undefined;
  }

  transmitted(message: Pending, again: boolean): void {
    const { host } = this;
    // The first copy may still wait in an earlier connection.
    if (again) message.memory = "shared";
    if (again) this.counts.resent++;
    else this.counts.sent++;
    if (host.observers.any)
      host.later(() => host.observers.tell((each) => each.transmitted?.(this.viewOf(message), again)));
  }

  drained(): Promise<void> {
    return new Promise((resolve, reject) => {
      (this.drains ??= []).push({ resolve, reject });
      this.host.schedule();
    });
  }

  settleDrains(): void {
    if (!this.drains || this.outbox.messages.size + this.waitingCount > 0) return;
    for (const drain of this.drains) drain.resolve();
    this.drains = undefined;
  }

  /** The channel has ended, so whatever is pending now stays so. */
  failDrains(code: EndCode): void {
    for (const drain of this.drains ?? []) {
      if (this.pending === 0) drain.resolve();
      else drain.reject(new SocketGDError(code, "Messages were still pending when this SocketGD stopped."));
    }
    this.drains = undefined;
  }

  /**
   * Nothing more will be sent from this object. What is in the store stays there for the next owner, and only a
   * caller who waits for it is told. Of the `unstored`, those `inDoubt` might have got there after all.
   */
  abandon({ code, cause }: Ending, unstored?: Set<Pending>, inDoubt?: Set<Pending>): void {
    for (const message of this.openMessages()) {
      message.stopDeadline?.();
      if (!unstored && message.classic) this.#reportFailure(message, this.#errorFor(message, code, "unknown"));
      else if (!unstored || message.id < 0) this.fail(message, code, cause);
      else if (!unstored.has(message)) message.reject?.(this.#errorFor(message, code, "unknown", cause));
      else {
        message.exposed ||= inDoubt?.has(message) === true;
        message.acceptedAt = 0;
        this.fail(message, code, cause);
      }
    }
    this.report(true);
  }

  /** Oldest first, with the calls that wait for room. */
  openMessages(): Pending[] {
    return this.outbox.openMessages().concat(this.waiting?.values() ?? []);
  }

  viewOf(message: Pending): ObservedMessage {
    return (message.view ??= observedBody(message.body, message.key, this.host.name));
  }

  /** The error of a message that was rejected or given up. `final`: no store could bring it back. */
  errorOf(message: Pending, final: boolean): SocketGDError | undefined {
    const { outcome, failure: reason, key } = message;
    if (outcome?.[0] === REJECTED) return rejected(outcome[1], { event: this.viewOf(message).event, key });
    return reason && this.#errorFor(message, reason.code, final && !message.exposed ? "no" : "unknown", reason.cause);
  }

  private get hasStore(): boolean {
    return this.host.settings.store !== undefined;
  }

  #errorFor(message: Pending, code: FailureCode, delivered: Delivered, cause?: unknown): SocketGDError {
    return failure(code, { event: this.viewOf(message).event, key: message.key, delivered, cause });
  }

  #encode(event: string, data: unknown, options: SendOptions | undefined): Pending {
    const { observers, name, settings } = this.host;
    const body = observers.encode(event, data, options, name, settings, this.spares);
    if (body.length > settings.maxPendingBytes) throw failure("OUTBOX_FULL", { event, delivered: "no" });
    const message = new Pending(this.endpoint.origin, this.serial++, body);
    if (Spares.suits(body)) message.memory = "own";
    return message;
  }

  #wait(message: Pending): void {
    (this.waiting ??= new WaitingLine()).push(message);
    this.host.schedule();
  }

  #admit(message: Pending): void {
    // With no connection nothing tidies, and a hub's other peers fill the rest of the body's memory.
    if (this.room.isShared && !this.endpoint.queue) trimSparse([message]);
    this.endpoint.accept(message);
    if (message.untilStored && !this.hasStore) this.#resolveStored(message);
    this.host.schedule();
  }

  #announce(message: Pending): void {
    const { observers } = this.host;
    this.room.took(message.body.length);
    if (observers.any) observers.tell((observer) => observer.accepted?.(this.viewOf(message)));
  }

  #resolveStored(message: Pending): void {
    if (message.failure) return;
    message.resolve?.(message.key);
    message.resolve = message.reject = undefined;
  }

  #reportAnswer(message: Pending): void {
    const { outcome, resolve } = message;
    const { observers } = this.host;
    message.stopDeadline?.();
    if (outcome?.[0] === REJECTED) return this.#reportFailure(message, this.errorOf(message, true) as SocketGDError);
    this.counts.acked++;
    if (message.memory === "own") message.memory = "free";
    const reply = outcome?.[0] === REPLIED ? outcome[1] : undefined;
    if (observers.any) {
      const view = this.viewOf(message);
      observers.tell((observer) => observer.settled?.(view, { reply: isSecret(view.headers) ? undefined : reply }));
    }
    this.host.concluded(message, undefined);
    if (!resolve || (outcome?.[0] === SWEPT && message.classic)) return;
    try {
      const result = resolve(reply);
      if (isThenable(result)) result.then(undefined, (cause) => this.#callbackFailed(cause));
    } catch (cause) {
      this.#callbackFailed(cause);
    }
  }

  #callbackFailed(cause: unknown): void {
    this.host.raise("error", listenerFailure("An ack callback", cause));
  }

  #reportFailure(message: Pending, error: SocketGDError): void {
    const { host } = this;
    const view = this.viewOf(message);
    this.counts.undeliverable++;
    this.reports++;
    message.reject?.(error);
    message.failure?.resolve?.(error.delivered);
    host.observers.tell((observer) => observer.settled?.(view, { error: shownError(error, view) }));
    host.concluded(message, error);
    this.reports--;
  }
}
