import type { Allowances } from "../protocol/allowance.js";
import type { ResetReason } from "../protocol/endpoint.js";
import type { SocketGDError } from "../protocol/errors.js";
import type { Hello, Introduction } from "../protocol/frames.js";
import type { SocketLink } from "./connection/socket-link.js";
import type { Observers } from "./observers.js";
import type { EndCode } from "./part.js";
import type { StoreTask } from "./persistence/commit-loop.js";
import type { NameStore } from "./persistence/store.js";
import type { Pending } from "./sending/pending.js";
import type { Outlet } from "./sending/sender.js";
import type { ObservedMessage, TransportEvents } from "./types.js";

export type Notice = Exclude<keyof TransportEvents, "undeliverable">;

/** What a channel asks of the hub that it belongs to, and tells it. */
export interface ChannelOwner {
  /** The hub's observers hear of everything before the channel's own observers do. */
  readonly observers: Observers;
  /** The channel's part in the node's memory. It wakes the channel through `HostedChannel.wake`. */
  readonly allowances: Allowances;
  /** What the channel claims, commits and reads mail through. */
  readonly store: NameStore;
  /** That store takes a `LiveState` in place of records. */
  readonly hasLiveStore: boolean;
  /** Where the application's messages go once the channel no longer sends them itself. */
  readonly detour: Outlet | undefined;
  /** Whether mail is read though it cannot be sent, in order to give it up. */
  readonly isExpiring: boolean;
  /** The stored state is in memory. */
  loaded(): void;
  introduction(): Introduction;
  /** False for a hello from another client than the one that was identified. */
  acceptsHello(hello: Hello): boolean;
  /** The client has sent a frame or a 1.x packet. */
  heard(): void;
  /** Asked before each delivery. After false, the owner has to wake the channel, or end a pause of its deliveries. */
  mayDeliver(cost: number): boolean;
  /** Asked before each frame, with about how much waits to be sent. After false, the owner has to wake the channel. */
  maySend(backlogBytes: number): boolean;
  /** The channel has read, decoded or sent this much. */
  worked(bytes: number): void;
  /** A message of this many encoded bytes has had its turn. */
  took(bytes: number): void;
  /** Whether a call on this node waits to hear how the message ends. */
  isAwaited(message: Pending): boolean;
  /** The outcomes that other nodes wait for, which have to be in the store before these messages leave it. */
  outcomeWrites(routed: readonly Pending[]): StoreTask[];
  /** A message has ended, and its caller has been told. */
  concluded(message: Pending, error: SocketGDError | undefined): void;
  /** `heard`: a listener or a caller on the peer itself has had it. */
  undeliverable(error: SocketGDError, message: ObservedMessage, heard: boolean): void;
  raised(name: Notice, error: SocketGDError, heard: boolean): void;
  reset(reason: ResetReason): void;
  /** `link` is the one that the channel had until now. */
  ended(code: EndCode, link: SocketLink | undefined): void;
}
