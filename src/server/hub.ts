import { hearProblems, hearWarnings, invalidArgument } from "../transport/hosting.js";
import type { DefaultEventsMap, Events, EventsMap, Observer, Store } from "../transport/hosting.js";
import { Addresses, type GroupAddress, type PeerAddress, type RoomAddress } from "./mail/addresses.js";
import { audienceIn } from "./mail/audience.js";
import { deadLettersOf, type DeadLetters } from "./mail/dead-letters.js";
import { Mailer } from "./mail/mailer.js";
import { SendOrder } from "./mail/send-order.js";
import { TransactionSends } from "./mail/transaction-sends.js";
import { mistakeIn, namespaceOf, onEachSocket, type Namespace, type ServerLike } from "./namespaces.js";
import { hubClosed, HubNode, type HubEvents } from "./node.js";
import { hubSettingsFrom, type HubOptions } from "./options.js";
import { Locator } from "./peers/locator.js";
import type { Peer } from "./peers/peer.js";
import { Peers } from "./peers/peers.js";
import { Removals } from "./peers/removals.js";
import { Retention } from "./peers/retention.js";
import { StalledPeers } from "./peers/stalled-peers.js";
import { RoomAsName } from "./rooms/room-as-name.js";
import { Rooms } from "./rooms/rooms.js";

export type { ServerLike };

export interface HubStats {
  /** In this node's memory. */
  readonly peers: number;
  readonly connected: number;
  /** Unsettled messages of those peers; mail that waits in the store is not counted. */
  readonly pending: number;
  readonly waitingSockets: number;
  /** An estimate of how much of `maxMemoryBytes` is in use. */
  readonly memoryBytes: number;
  readonly maxMemoryBytes: number;
  /** Peers whose messages wait for memory, or to which a call waits for room. */
  readonly slowedPeers: number;
  /** Peers whose messages wait for `maxMessagesPerSecond` or `maxBytesPerSecond`. */
  readonly rateLimitedPeers: number;
}

/** Serves many clients, on one node or on several that share a store. */
export class Hub<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in createHub
  Socket = any,
> {
  readonly deadLetters: DeadLetters;
  readonly #node: HubNode;
  readonly #mailer: Mailer;
  readonly #rooms: Rooms;
  readonly #order: SendOrder;
  readonly #addresses: Addresses;
  readonly #peers: Peers;
  readonly #retention: Retention;
  readonly #locator: Locator;
  readonly #removals: Removals;
  readonly #ended = new AbortController();
  #stopListening: (() => void) | undefined;
  #closed: Promise<void> | undefined;

  constructor(io: ServerLike | null | undefined, options: HubOptions = {}) {
    const node = (this.#node = new HubNode(hubSettingsFrom(options)));
    const mailer = (this.#mailer = new Mailer(node));
    const mistakes = new RoomAsName(node, (name) => this.#peers.loaded.has(name));
    const rooms = (this.#rooms = new Rooms(node, mistakes));
    this.#order = new SendOrder(node, mailer, rooms, {
      online: (names) => this.#locator.online(names),
      recipients: (names) => this.#locator.recipients(names),
      remove: (name, turn) => this.#removals.remove(name, turn),
    });
    const inTransaction = new TransactionSends(node, mailer, this.#order);
    this.#peers = new Peers(node, mailer, this.#order, rooms, inTransaction);
    this.#locator = new Locator(node, this.#peers);
    this.#addresses = new Addresses(node, mailer, this.#order, inTransaction, rooms, mistakes, this.#locator);
    this.#removals = new Removals(node, this.#peers, rooms.membership, mailer, this.#locator);
    this.#retention = new Retention(node, this.#peers, rooms, mailer.bodies);
    this.deadLetters = deadLettersOf(node, mailer);
    const mistake = io && mistakeIn(io);
    // With a shared store, such a hub can still send.
    if (mistake && node.settings.ownStore) throw invalidArgument(mistake);
    if (io) this.#listen(namespaceOf(io));
    else if (node.settings.ownStore) throw invalidArgument("A hub with no server needs the store that the nodes use.");
    if (mistake) queueMicrotask(() => node.raise("warning", invalidArgument(mistake)));
    const stopHearing = hearProblems(this.store, (error) => node.raise("error", error));
    this.signal.addEventListener("abort", stopHearing);
    hearWarnings(this.store, (warning) => node.raise("warning", warning));
  }

  get store(): Store {
    return this.#node.settings.store;
  }

  /** Aborts when `close` has finished, so that what is built on the hub can end with it. */
  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  /** The same events as `on`, under the name that a SocketGD has for them. */
  get events(): Events<HubEvents<Peer<ListenEvents, EmitEvents, Socket>>> {
    return this.#node.events as Events<HubEvents<unknown>> as Events<HubEvents<Peer<ListenEvents, EmitEvents, Socket>>>;
  }

  on<Name extends keyof HubEvents<unknown>>(
    name: Name,
    listener: (...args: HubEvents<Peer<ListenEvents, EmitEvents, Socket>>[Name]) => unknown,
  ): this {
    this.events.on(name, listener);
    return this;
  }

  once<Name extends keyof HubEvents<unknown>>(
    name: Name,
    listener: (...args: HubEvents<Peer<ListenEvents, EmitEvents, Socket>>[Name]) => unknown,
  ): this {
    this.events.once(name, listener);
    return this;
  }

  off<Name extends keyof HubEvents<unknown>>(
    name: Name,
    listener: (...args: HubEvents<Peer<ListenEvents, EmitEvents, Socket>>[Name]) => unknown,
  ): this {
    this.events.off(name, listener);
    return this;
  }

  /** One peer. For a room, use `in`. */
  to(name: string): PeerAddress<EmitEvents> {
    return this.#addresses.peer(name) as PeerAddress<EmitEvents>;
  }

  /** A room, or each member of several rooms once. */
  in(room: string): RoomAddress<EmitEvents>;
  in(rooms: string | Iterable<string>): GroupAddress<EmitEvents>;
  in(rooms: string | Iterable<string>): GroupAddress<EmitEvents> {
    const address = typeof rooms === "string" ? this.#addresses.room(rooms) : this.#addresses.group(audienceIn(rooms));
    return address as GroupAddress<EmitEvents>;
  }

  /** Every peer that has not expired, connected or not. */
  all(): GroupAddress<EmitEvents> {
    return this.#addresses.group({ rooms: undefined }) as GroupAddress<EmitEvents>;
  }

  /** The peers in this node's memory. */
  peers(): Peer<ListenEvents, EmitEvents, Socket>[] {
    const peers: unknown[] = [...this.#peers.loaded.values()].flatMap(({ api }) => api ?? []);
    return peers as Peer<ListenEvents, EmitEvents, Socket>[];
  }

  /** Observes every peer and every send of this hub. Returns the function that removes the observer. */
  observe(observer: Observer): () => void {
    return this.#node.observers.add(observer);
  }

  stats(): HubStats {
    const { loaded, admissions } = this.#peers;
    const { memory, maxMemoryBytes } = this.#node.settings;
    const counts = { connected: 0, pending: 0, slowedPeers: 0, rateLimitedPeers: 0 };
    for (const { client, channel, brakes } of loaded.values()) {
      if (client) counts.connected++;
      if (channel.isSlowed) counts.slowedPeers++;
      if (brakes.isRateLimited) counts.rateLimitedPeers++;
      counts.pending += channel.pending;
    }
    const memoryBytes = Math.round(memory.usedBytes);
    return { peers: loaded.size, ...counts, waitingSockets: admissions.waiting, memoryBytes, maxMemoryBytes };
  }

  /**
   * Lets running handlers finish, stores and sends their acks, and closes the connections so that the clients go
   * to another node. It closes neither the socket.io server nor a store that was passed in.
   */
  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  #listen(namespace: Namespace): void {
    const peers = this.#peers;
    this.#stopListening = onEachSocket(namespace, (socket) => void peers.admissions.begin(socket));
    peers.start();
    if (!this.#node.settings.ownStore) this.#locator.requests.start();
    this.#retention.start();
    new StalledPeers(this.#node, peers).start();
  }

  async #close(): Promise<void> {
    const node = this.#node;
    const peers = this.#peers;
    const mailer = this.#mailer;
    node.closing = true;
    for (const admission of peers.admissions.open) admission.turnAway();
    this.#retention.stop();
    await peers.finishHandlers();
    // Peers go first: a handler whose send failed because of the close would reject its message for good.
    await peers.unloadAll();
    // The `offline` listeners may have begun lookups and removals.
    await this.#addresses.finishCalls();
    this.#removals.stop();
    node.refusesSends = true;
    await this.#order.settled();
    await Promise.all([mailer.flush(), this.#rooms.settled(), node.work.finished()]);
    await this.#locator.requests.stop();
    // A removal holds later letters back until it ends, and a request may have come meanwhile.
    await Promise.all([mailer.flush(), node.work.finished()]);
    if (node.settings.ownStore) await this.#retention.abandonAll();
    await mailer.close();
    this.#stopListening?.();
    node.stop();
    this.#ended.abort(hubClosed());
  }
}

/** With `null` for `io`, the hub only sends: that is how a worker with just the store reaches peers. */
export function createHub<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- annotate identify's parameter to narrow it
  Socket = any,
>(io: ServerLike | null | undefined, options?: HubOptions<Socket>): Hub<ListenEvents, EmitEvents> {
  // `Socket` is not passed on: programs that annotate `identify` rely on `peer.socket()` being untyped.
  return new Hub(io, options as HubOptions | undefined);
}
