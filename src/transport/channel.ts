import { REJECTED } from "../protocol/codec.js";
import { Endpoint, type Batch, type EndpointHost, type ResetReason } from "../protocol/endpoint.js";
import { invalidArgument, SocketGDError } from "../protocol/errors.js";
import type { Unsendable } from "../protocol/frame-writer.js";
import type { Hello, Introduction } from "../protocol/frames.js";
import { legacyCursor } from "../protocol/legacy-acks.js";
import type { Clock } from "./clock.js";
import { Connection } from "./connection.js";
import type { Context } from "./context.js";
import { Dispatcher } from "./dispatcher.js";
import { Emitter } from "./emitter.js";
import { resetError } from "./failures.js";
import { Keeper, type StoreTask } from "./keeper.js";
import { Observers, shownError } from "./observers.js";
import type { Settings } from "./options.js";
import type { Pending } from "./pending.js";
import { randomId, randomNonce } from "./random.js";
import { Sender } from "./sender.js";
import type { SocketLink } from "./socket-link.js";
import { TRANSPORT_EVENTS, type SendOptions, type TransportEvents } from "./types.js";

export type EndCode = "CLOSED" | "SUPERSEDED" | "STORE_FORMAT" | "PEER_EXPIRED" | "IDENTITY_CHANGED";
export type Notice = Exclude<keyof TransportEvents, "undeliverable">;

/** Joins the protocol to a socket, a clock, a store and the application. Each tick ends in one `flush`. */
export class Channel implements EndpointHost<Pending> {
  readonly clock: Clock;
  readonly endpoint: Endpoint<Pending>;
  readonly observers: Observers;
  readonly sender: Sender;
  readonly dispatcher: Dispatcher;
  readonly connection: Connection;
  readonly keeper: Keeper | undefined;
  readonly events = new Emitter<TransportEvents>(TRANSPORT_EVENTS);
  clientId = randomId(16);
  /** Why nothing more can be sent. Without a store, a new socket clears it, as in 1.x. */
  ended: EndCode | undefined;
  endCause: SocketGDError | undefined;
  /** The socket that it had when it was stopped from outside, which `close` still has to disconnect. */
  lastLink: SocketLink | undefined;
  sent = 0;
  resent = 0;
  /** `clearPending` was called before the store had loaded. */
  clearsStored = false;
  protected stopped = false;
  private scheduled = false;
  private flushing = false;
  /** Application code that a protocol step called for; it runs once the step is over. */
  private deferred: (() => void)[] | undefined;
  private waiters: { isMet: () => boolean; resolve: () => void }[] | undefined;
  /** Its socket's. Whoever asks for a flush, perhaps another peer's handler, must not lend theirs to its deliveries. */
  context: Context;
  private readonly flushInContext = (): void => this.context.runInAsyncScope(() => this.flush());

  constructor(
    readonly settings: Settings,
    readonly name: string,
    inherited?: Observers,
  ) {
    this.clock = settings.clock;
    this.context = new settings.Context("socketgd");
    this.endpoint = new Endpoint<Pending>(this, settings, randomId(), randomId());
    this.observers = new Observers((error) => this.raise("error", error), inherited);
    this.sender = new Sender(this);
    this.dispatcher = new Dispatcher(this);
    this.connection = new Connection(this);
    this.keeper = settings.store && new Keeper(this, settings.store);
  }

  get isReady(): boolean {
    return !this.stopped && (this.keeper?.loaded ?? true);
  }

  /** Mail stays in the mailbox, where its sender can still withdraw it, until it can be sent. */
  get takesMail(): boolean {
    // A client's mail is what its other tabs left, and has to be pending here before the user can change.
    const unsent = this.endpoint.queue?.length ?? (this.endpoint.identity ? 0 : Infinity);
    return !this.ended && unsent < this.settings.windowMessages && this.sender.hasRoomFor(1);
  }

  get lastAcked(): number {
    const { inbox } = this.endpoint;
    return inbox.current?.isLegacy ? legacyCursor(inbox.current) : inbox.cursor;
  }

  emit(event: string, data: unknown, onAck: Pending["resolve"]): void {
    this.sender.emit(event, data, onAck);
  }

  call(event: string, data: unknown, options: SendOptions | undefined, untilStored: boolean): Promise<unknown> {
    return this.sender.call(event, data, options, untilStored);
  }

  drained(): Promise<void> {
    const drained = this.sender.drained();
    if (this.ended && (this.stopped || !this.keeper)) this.failDrains(this.ended);
    return drained;
  }

  useSocket(link: SocketLink): void {
    if (this.ended && this.keeper) {
      link.detach();
      throw new SocketGDError(this.ended, "This SocketGD has given up its name in the store. Make a new one.");
    }
    this.ended = this.lastLink = undefined;
    this.flushOutput();
    // That commit may have shown that the name is gone, and raised `superseded`.
    if (this.stopped) return link.detach();
    this.dispatcher.routes.generation++;
    this.connection.attach(link);
  }

  /** A live version 2 session has sent everything already; restarting it would only deliver some of it twice. */
  resendPending(): void {
    this.connection.legacy?.rewind();
    this.schedule();
  }

  schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.clock.defer(this.flushInContext);
  }

  /** After the peer's input: callbacks and deliveries run at once, and what they cause leaves with this tick. */
  received(duplicates: number): void {
    if (duplicates > 0) this.observers.tell((observer) => observer.duplicatesDropped?.(duplicates, this.name));
    this.runApplication();
    this.schedule();
  }

  /** After a store call. The flush waits for the callers that it woke, so their next messages share a commit. */
  resume(): void {
    this.connection.transmit();
    this.schedule();
  }

  /** Stores and sends what is ready, and delivers nothing. */
  flushOutput(): void {
    if (this.flushing || this.stopped) return;
    this.flushing = true;
    try {
      this.sender.admitWaiting();
      if (this.keeper) this.keeper.step();
      else if (this.endpoint.hasChanges) this.release(this.endpoint.seal());
      this.connection.transmit();
    } finally {
      this.flushing = false;
    }
  }

  /** Resolves at the first flush after which `isMet` holds, or when the channel has stopped. */
  until(isMet: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      (this.waiters ??= []).push({ isMet, resolve });
      this.schedule();
    });
  }

  release(batch: Batch<Pending>): void {
    this.endpoint.release(batch);
    this.sender.stored(batch);
    if (batch.answers && batch.session === this.endpoint.inbox.session)
      this.connection.legacy?.sendAcks(batch.answers.acks);
  }

  /** A hub adds what must be in the store, beside dead letters, before these messages leave it. */
  recordOutcomes(_closed: readonly Pending[], _tasks: StoreTask[]): void {}

  setNextId(id: number): void {
    const { endpoint, keeper } = this;
    const { outbox } = endpoint;
    if (id < outbox.nextId) {
      if (this.sender.pending > 0 || keeper) {
        throw invalidArgument("Ids can go back only with nothing pending and no store. Call clearPending() first.");
      }
      // The same ids in the same stream would be taken for duplicates.
      this.flushOutput();
      endpoint.startStream(randomId(), id);
      this.connection.restart();
    }
    outbox.nextId = id;
    this.schedule();
  }

  /** With a store, `hangUp` waits for the last commit, so that the acks and messages in it still reach the peer. */
  async close(hangUp?: () => void): Promise<void> {
    const { keeper, connection } = this;
    if (this.ended) return this.until(() => !keeper).then(hangUp);
    this.ended = "CLOSED";
    if (keeper) {
      this.dispatcher.pauses++;
      // A client that has not said hello yet must not do so now: it could only evict this object's successor.
      const sent = hangUp && connection.hasSpokenOrServes ? connection.departure.untilSent() : undefined;
      if (sent) await sent;
      if (!connection.protocol) hangUp?.();
      await this.until(() => keeper.isIdle || keeper.isFailing);
    }
    this.flushOutput();
    hangUp?.();
    this.end("CLOSED");
    await keeper?.release();
  }

  mayChangeIdentity(): boolean {
    if (!this.keeper || this.sender.pending === 0) return true;
    this.later(() => void this.keepMessagesForOwner());
    return false;
  }

  /** Stops once every accepted message is in the store, where it waits for the user that it belongs to. */
  private async keepMessagesForOwner(): Promise<void> {
    const keeper = this.keeper as Keeper;
    const wasClosing = this.ended !== undefined;
    this.ended ??= "IDENTITY_CHANGED";
    this.connection.departure.leaveAtOnce();
    if (wasClosing) return;
    await this.until(() => keeper.isIdle || keeper.isFailing);
    const text =
      `The hub now takes this client for another user, so the messages stored under "${this.name}" were not sent. ` +
      "They wait there for their owner. Make a new SocketGD, with a name for each user.";
    this.end("IDENTITY_CHANGED", new SocketGDError("IDENTITY_CHANGED", text));
    await keeper.release();
  }

  /** The hub has given this client's name to another. Its calls would otherwise wait for ever. */
  evicted(error: SocketGDError): void {
    if (this.ended) return;
    this.end("SUPERSEDED", error);
    void this.keeper?.release();
  }

  /** What the store holds is given up too, once it has loaded. */
  clearPending(): void {
    this.clearsStored = !this.isReady;
    this.sender.failAll("CLEARED");
  }

  end(code: EndCode, cause?: SocketGDError): void {
    const { keeper, sender } = this;
    if (this.stopped) return;
    const closing = this.ended === "CLOSED";
    this.ended = code;
    this.endCause = cause;
    this.stopped = keeper !== undefined;
    keeper?.stop();
    this.lastLink = code === "CLOSED" ? undefined : this.connection.link;
    this.connection.detach();
    const inDoubt = new Set(keeper?.inDoubt);
    if (code === "SUPERSEDED" && !closing) {
      const text = `Another owner has claimed "${this.name}". This object has stopped; use the new one.`;
      this.raise("superseded", cause ?? new SocketGDError(code, text));
    } else if (cause) this.raise("error", cause);
    this.failDrains(code);
    sender.abandon(code, cause, new Set(keeper?.unstored), inDoubt);
    if (!keeper) this.flushOutput();
    else if (code === "SUPERSEDED") keeper.keepLastDeadLetters();
    this.schedule();
  }

  raise<Name extends Notice>(name: Name, ...args: TransportEvents[Name]): void {
    if (!this.events.emit(name, ...args) && name !== "reset") this.events.log(args[0]);
  }

  /** A message has ended, and its caller has been told. */
  concluded(message: Pending, error: SocketGDError | undefined): void {
    if (!error) return;
    const view = this.sender.viewOf(message);
    const shown = shownError(error, view);
    if (!this.events.emit("undeliverable", shown, view) && !message.reject) this.events.log(shown);
  }

  /** What this side's hellos say of who the client is. */
  introduction(link: SocketLink): Introduction {
    return link.isServerSide ? {} : { clientId: this.clientId };
  }

  /** A hub turns a hello down if it comes from another client than it identified. */
  acceptsHello(_hello: Hello): boolean {
    return true;
  }

  nonce(): number {
    return randomNonce();
  }

  reset(reason: ResetReason): void {
    if (this.keeper && reason === "store-lost-state") this.keeper.distrustsMail = true;
    this.later(() => this.raise("reset", resetError(reason)));
  }

  renumbered(messages: readonly Pending[]): void {
    // What looks like a rollback may be a newer owner, which has sent the stored ones under their old ids.
    for (const message of messages) message.exposed ||= message.acceptedAt !== 0;
    this.keeper?.journal.renumbered(messages);
  }

  unsendable(message: Pending, reason: Unsendable): void {
    this.sender.fail(message, reason);
  }

  transmitted(message: Pending, again: boolean): void {
    const { observers } = this;
    if (again) this.resent++;
    else this.sent++;
    if (observers.any)
      this.later(() => observers.tell((each) => each.transmitted?.(this.sender.viewOf(message), again)));
  }

  /** Nobody is there to be told, and the application did not drop it itself. */
  isDeadLetter({ failure, outcome, reject }: Pending): boolean {
    if (reject) return false;
    return failure ? failure.code !== "ABORTED" && failure.code !== "CLEARED" : outcome?.[0] === REJECTED;
  }

  private failDrains(code: EndCode): void {
    this.sender.settleDrains(() => new SocketGDError(code, "Messages were still pending when this SocketGD stopped."));
  }

  later(task: () => void): void {
    (this.deferred ??= []).push(task);
    this.schedule();
  }

  private runApplication(): void {
    const { deferred } = this;
    this.deferred = undefined;
    if (deferred) for (const task of deferred) task();
    this.sender.report(this.keeper?.isFailing);
    if (!this.stopped) this.dispatcher.pump();
  }

  private flush(): void {
    this.runApplication();
    this.scheduled = false;
    this.flushOutput();
    const { keeper, sender, waiters } = this;
    // A store that answers at once may have more to do.
    if (this.deferred || (!this.stopped && keeper?.hasStep)) this.schedule();
    sender.report(keeper?.isFailing);
    if (this.isReady) sender.settleDrains();
    if (!waiters) return;
    const met = waiters.filter((waiter) => this.stopped || waiter.isMet());
    this.waiters = met.length < waiters.length ? waiters.filter((waiter) => !met.includes(waiter)) : undefined;
    for (const waiter of met) waiter.resolve();
  }
}
