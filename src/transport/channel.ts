// Builds the parts of one SocketGD, joins them, and runs the tick. A part sees this class only through its own host
// interface. Each tick ends in one `flush`: application code runs, then the changes are stored, then they are sent.
import { trimSparse } from "../protocol/bytes.js";
import type { Rejection } from "../protocol/codec.js";
import { Endpoint, type Batch, type EndpointHost, type ResetReason } from "../protocol/endpoint.js";
import { invalidArgument, SocketGDError } from "../protocol/errors.js";
import { isId, type Introduction } from "../protocol/frames.js";
import type { Incoming } from "../protocol/incoming.js";
import type { Intake } from "../protocol/intake.js";
import { Connection, type ConnectionHost } from "./connection/connection.js";
import { Departure, type DepartureHost } from "./connection/departure.js";
import type { SocketLink } from "./connection/socket-link.js";
import type { Context } from "./context.js";
import { Emitter } from "./emitter.js";
import { brokenInvariant, noProgress, resetError, type FailureCode } from "./failures.js";
import { Lifecycle, type LifecycleHost } from "./lifecycle.js";
import { Observers, shownError } from "./observers.js";
import type { Settings } from "./options.js";
import type { ChannelOwner, Notice } from "./owner.js";
import type { EndCode, Ending } from "./part.js";
import type { CommitLoop } from "./persistence/commit-loop.js";
import { Persistence, type PersistenceHost } from "./persistence/persistence.js";
import { randomId, randomNonce } from "./random.js";
import { Dispatcher, type DispatcherHost } from "./receiving/dispatcher.js";
import type { Pending } from "./sending/pending.js";
import { noDeadLetters } from "./sending/no-dead-letters.js";
import { PendingList } from "./sending/pending-list.js";
import { Sender, type Outlet, type SenderHost } from "./sending/sender.js";
import { TRANSPORT_EVENTS, type DeadLetters, type Erased, type Stats, type TransportEvents } from "./types.js";
import { IdShifts } from "./v1/ids.js";

/** The application is warned after this many sessions in a row that got nothing through. */
const SETBACKS_PER_WARNING = 3;

type Hosts = EndpointHost<Pending> & SenderHost & DispatcherHost & ConnectionHost & DepartureHost & PersistenceHost;

export class Channel implements Hosts, LifecycleHost {
  readonly events = new Emitter<TransportEvents>(TRANSPORT_EVENTS);
  readonly observers: Observers;
  readonly endpoint: Endpoint<Pending>;
  readonly lifecycle: Lifecycle = new Lifecycle(this);
  readonly sender: Sender;
  readonly deliveries: Dispatcher;
  readonly connection: Connection;
  readonly persistence: Persistence | undefined;
  readonly commits: CommitLoop | undefined;
  clientId = randomId(16);
  idShifts: IdShifts | undefined;
  private usedDeparture: Departure | undefined;
  private usedPendingList: PendingList | undefined;
  /** The link that this object has had since before its first message, if it has had no other. */
  private firstLink: SocketLink | null | undefined;
  private scheduled = false;
  private flushing = false;
  /** Application code that a protocol step called for. It runs once the step is over. */
  private deferred: (() => void)[] | undefined;
  private waiters: { isMet: () => boolean; resolve: () => void }[] | undefined;
  /** The socket's own. Whoever asks for a flush, perhaps another peer's handler, must not lend theirs to it. */
  private context: Context;
  private readonly flushInContext = (): void => this.context.runInAsyncScope(this.#flush, this);

  constructor(
    readonly settings: Settings,
    readonly name: string,
    readonly owner?: ChannelOwner,
  ) {
    this.context = new settings.Context("socketgd");
    this.observers = new Observers((error) => this.raise("error", error), owner?.observers);
    this.endpoint = new Endpoint<Pending>(this, settings, randomId(), randomId(), owner?.allowances);
    this.sender = new Sender(this, this.endpoint, owner?.allowances);
    this.deliveries = new Dispatcher(this, this.endpoint.inbox);
    this.connection = new Connection(this, this.endpoint);
    this.persistence = settings.store && new Persistence(this, settings.store, this.endpoint, this.sender);
    this.commits = this.persistence?.commits;
  }

  // What the application asks for, where that takes more than one part.

  get outlet(): Outlet {
    return this.owner?.detour ?? this.sender;
  }

  /** Most channels never leave on purpose, and a hub holds many. */
  get departure(): Departure {
    return (this.usedDeparture ??= new Departure(this, this.connection, this.endpoint));
  }

  get pendingList(): PendingList {
    return (this.usedPendingList ??= new PendingList(this));
  }

  get nextId(): number {
    return this.idShifts?.shown(this.endpoint.outbox.nextId) ?? this.endpoint.outbox.nextId;
  }

  set nextId(id: number) {
    const { outbox } = this.endpoint;
    if (!isId(id) && this.persistence) throw invalidArgument("With a store, make the id less than 2^48.");
    if (id < this.nextId) {
      if (this.pending > 0 || this.persistence) {
        throw invalidArgument("Ids can go back only with nothing pending and no store. Call clearPending() first.");
      }
      // The same ids in the same stream would be taken for duplicates.
      this.flushOutput();
      this.idShifts = undefined;
      this.endpoint.startStream(randomId(), isId(id) ? id : 0);
      this.connection.restart();
    }
    if (isId(id)) outbox.nextId = id;
    else (this.idShifts ??= new IdShifts()).add(outbox.nextId, id, outbox.messages.first()?.id ?? outbox.nextId);
    this.schedule();
  }

  attach(link: SocketLink): void {
    this.deliveries.socketLeft("server namespace disconnect");
    this.flushOutput();
    // That commit may have shown that the name is gone, and raised `superseded`.
    if (this.lifecycle.isStopped) return link.detach();
    this.context = new this.settings.Context("socketgd");
    this.firstLink = this.firstLink === undefined && this.pending === 0 && !link.isServerSide ? link : null;
    this.connection.attach(link, this.deliveries.routes.byEvent.keys());
  }

  drained(): Promise<void> {
    const { ending, persistence, lifecycle, sender } = this;
    const drained = sender.drained();
    if (ending && (lifecycle.isStopped || !persistence)) sender.failDrains(ending.code);
    return drained;
  }

  clearPending(): void {
    this.persistence?.clearOnLoad();
    this.sender.failAll("CLEARED");
  }

  deadLetters(): DeadLetters {
    return this.persistence?.deadLetters() ?? noDeadLetters(this, this.sender.counts);
  }

  async erase(): Promise<Erased> {
    if (!this.lifecycle.isStopped) this.clearPending();
    await this.lifecycle.close(true);
    return this.persistence?.erase() ?? { kept: 0 };
  }

  stats(): Stats {
    const { sender, connection, deliveries } = this;
    const { outbox, inbox } = this.endpoint;
    return {
      pending: sender.pending,
      pendingBytes: outbox.openBytes,
      unanswered: inbox.unanswered,
      connected: this.isConnected,
      protocol: connection.protocol,
      ...sender.counts,
      delivered: deliveries.delivered,
      duplicates: inbox.duplicates,
    };
  }

  // The tick.

  schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.settings.clock.defer(this.flushInContext);
  }

  later(task: () => void): void {
    (this.deferred ??= []).push(task);
    this.schedule();
  }

  /** Resolves at the first flush after which `isMet` holds, or when the channel has stopped. */
  until(isMet: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      (this.waiters ??= []).push({ isMet, resolve });
      this.schedule();
    });
  }

  /** After the peer's input, callbacks and deliveries run at once, and what they cause leaves with this tick. */
  received(duplicates: number): void {
    this.owner?.heard();
    if (duplicates > 0) this.observers.tell((observer) => observer.duplicatesDropped?.(duplicates, this.name));
    this.#runApplication();
    // The next peer's input may come before this one's flush.
    if (this.owner && !this.lifecycle.isStopped) this.endpoint.reportIncoming();
    this.schedule();
  }

  /** After a store call, the flush waits for the callers that it woke, so that their next messages share a commit. */
  resume(): void {
    this.#reportMemory();
    this.connection.transmit();
    this.schedule();
  }

  /** Stores and sends what is ready, and delivers nothing. */
  flushOutput(): void {
    if (this.flushing || this.lifecycle.isStopped) return;
    this.flushing = true;
    try {
      this.sender.admitWaiting();
      if (this.persistence) this.persistence.step();
      else if (this.endpoint.hasChanges) this.release(this.endpoint.seal());
      this.connection.transmit();
    } finally {
      this.flushing = false;
    }
  }

  release(batch: Batch<Pending>): void {
    this.endpoint.release(batch);
    this.sender.stored(batch);
    this.connection.release(batch);
  }

  #runApplication(): void {
    const { deferred } = this;
    this.deferred = undefined;
    if (deferred) for (const task of deferred) task();
    this.sender.report();
    this.deliverReady();
  }

  deliverReady(): void {
    if (this.deliveries.hasWork && !this.lifecycle.isStopped) this.deliveries.pump();
  }

  #flush(): void {
    this.#runApplication();
    this.endpoint.regulate(this.deliveries);
    this.scheduled = false;
    this.flushOutput();
    this.#reportMemory();
    // A store that answers at once may have more to do.
    if (this.deferred || this.commits?.hasStep) this.schedule();
    this.sender.report();
    if (this.isReady) this.sender.settleDrains();
    const invariant = this.endpoint.brokenInvariant;
    if (invariant) this.broken(invariant);
    const { waiters } = this;
    if (!waiters) return;
    const met = waiters.filter((waiter) => this.lifecycle.isStopped || waiter.isMet());
    this.waiters = met.length < waiters.length ? waiters.filter((waiter) => !met.includes(waiter)) : undefined;
    for (const waiter of met) waiter.resolve();
  }

  #reportMemory(): void {
    if (!this.owner) return;
    const { endpoint, sender, deliveries, persistence } = this;
    const { incoming, outgoing } = this.owner.allowances;
    // Of a channel that has stopped, only the handlers that still run keep anything in memory.
    const { isStopped } = this.lifecycle;
    if (isStopped) incoming.report(deliveries.runningCost);
    else endpoint.reportIncoming();
    outgoing.report(isStopped ? 0 : sender.cost + endpoint.inbox.repliesCost + (persistence?.expectedCost ?? 0));
  }

  // Events.

  raise<Name extends Notice>(name: Name, ...args: TransportEvents[Name]): void {
    const heard = this.events.emit(name, ...args);
    if (this.owner) this.owner.raised(name, args[0], heard);
    else if (!heard && name !== "reset") this.events.log(args[0]);
  }

  hint(warning: SocketGDError): void {
    this.events.emit("warning", warning);
    this.owner?.raised("warning", warning, true);
  }

  broken(invariant: string): void {
    this.raise("error", brokenInvariant(invariant));
  }

  concluded(message: Pending, error: SocketGDError | undefined): void {
    this.owner?.concluded(message, error);
    if (!error) return;
    const view = this.sender.viewOf(message);
    const shown = shownError(error, view);
    const hasCaller = (message.reject ?? message.failure?.resolve) !== undefined;
    const heard = this.events.emit("undeliverable", shown, view) || hasCaller;
    if (this.owner) this.owner.undeliverable(error, view, heard || message.routed);
    else if (!heard) this.events.log(shown);
  }

  reset(reason: ResetReason): void {
    if (reason === "store-lost-state") this.persistence?.distrustMail();
    this.later(() => this.raise("reset", resetError(reason)));
    this.owner?.reset(reason);
  }

  // What one part needs of another. The host interfaces say what each of these means.

  get ending(): Ending | undefined {
    return this.lifecycle.ending;
  }

  get pending(): number {
    return this.sender.pending;
  }

  get isConnected(): boolean {
    return this.connection.link?.socket.connected ?? false;
  }

  get needsWrappedPeer(): boolean {
    return this.endpoint.outbox.openCount > 0 || this.deliveries.hasTakenPlain;
  }

  isHeardOnSocket(event: string): boolean {
    return this.connection.link?.hasOtherListener(event) ?? false;
  }

  beforeDetach(): void {
    this.deliveries.socketLeft("forced close");
  }

  get isReady(): boolean {
    return this.commits?.isLoaded ?? true;
  }

  get isStoreFailing(): boolean {
    return this.commits?.isFailing ?? false;
  }

  get holdsAnswers(): boolean {
    return this.persistence?.holdsAnswers ?? false;
  }

  /** Mail stays in the mailbox, where its sender can still withdraw it, until it can be sent. */
  get hasRoomForMail(): boolean {
    const { queue, identity } = this.endpoint;
    // A client's mail is what its other tabs left, and has to be pending here before the user can change.
    const unsent = queue?.length ?? (identity ? 0 : Infinity);
    if (this.owner?.isExpiring) return true;
    const isWanted = unsent < this.settings.windowMessages || !!this.persistence?.gatherers;
    return !this.ending && isWanted && this.sender.room.fits(1);
  }

  hasMemoryForMail(messages: number, bytes: number): boolean {
    return this.owner?.isExpiring === true || this.sender.room.hasMemoryOrWaits(messages, bytes);
  }

  canSpare(bytes: number): boolean {
    const outgoing = this.owner?.allowances.outgoing;
    return !outgoing || (!outgoing.isTight && outgoing.admits(bytes, bytes));
  }

  get intake(): Intake | undefined {
    return this.endpoint.session?.intake;
  }

  clears(message: Incoming): boolean | Rejection {
    return this.persistence?.suspects?.clears(message) ?? true;
  }

  hasExpired({ expiresAt }: Pending): boolean {
    return expiresAt !== 0 && expiresAt <= this.settings.clock.now();
  }

  unheard(message: Pending): void {
    this.sender.unheard(message);
  }

  setBack(sessions: number): void {
    if (sessions % SETBACKS_PER_WARNING === 0) this.later(() => this.raise("warning", noProgress(sessions)));
  }

  nonce(): number {
    return randomNonce();
  }

  introduction(link: SocketLink): Introduction {
    return this.owner?.introduction() ?? (link.isServerSide ? {} : { clientId: this.clientId });
  }

  mayChangeIdentity(): boolean {
    const { persistence, sender, endpoint } = this;
    if (!persistence) return true;
    persistence.beforeUserChange();
    // What a page sends as it loads is the user's whose credentials it connected with straight away.
    const isNewUsers = ({ origin }: Pending): boolean => !!this.firstLink?.isFirstAttempt && origin === endpoint.origin;
    if (endpoint.outbox.openMessages().every(isNewUsers)) return true;
    sender.failAll("IDENTITY_CHANGED", isNewUsers);
    this.later(() => void this.lifecycle.stopForOtherUser(persistence));
    return false;
  }

  pauseDeliveries(): () => void {
    return this.deliveries.pause();
  }

  forward(event: string, args: unknown[], isPlain: boolean): void {
    const isLeaving = this.connection.link !== undefined && this.usedDeparture?.leaving === this.connection.link;
    if (!isPlain || !isLeaving) this.deliveries.forward(event, args, isPlain);
  }

  onTimer(now: number): void {
    this.endpoint.review(this.deliveries, now);
    this.deliveries.onTimer(now);
    this.sender.tidy();
  }

  wireEnded(): void {
    this.deliveries.tidy();
    this.sender.tidy();
    trimSparse(this.endpoint.inbox.current?.replies.values() ?? []);
    if (this.waiters) this.schedule();
  }

  beforeDisconnect(): void {
    this.departure.sendLast();
  }

  beforeConnect(): void {
    this.usedDeparture?.finishNow();
  }

  loaded(): void {
    this.owner?.loaded();
    this.connection.start();
    this.schedule();
  }

  renumbered(messages: readonly Pending[]): void {
    // What looks like a rollback may be a newer owner, which has sent the stored ones under their old ids.
    for (const message of messages) message.exposed ||= message.acceptedAt !== 0;
    this.persistence?.renumbered(messages);
  }

  unsendable(message: Pending, reason: FailureCode): void {
    this.sender.fail(message, reason);
  }

  transmitted(message: Pending, again: boolean): void {
    this.owner?.worked(message.body.length);
    this.sender.transmitted(message, again);
  }

  evicted(error: SocketGDError): void {
    this.lifecycle.evicted(error);
  }

  end(code: EndCode, cause?: SocketGDError): void {
    this.lifecycle.end(code, cause);
  }
}
