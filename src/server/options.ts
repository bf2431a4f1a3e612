import { AsyncResource } from "node:async_hooks";
import { DEFAULT_LIMITS, invalidArgument, requireFunction, requireLimit, settingsFrom } from "../transport/hosting.js";
import type { Settings, SocketLike, Store, TransportOptions } from "../transport/hosting.js";
import { defaultMemoryBytes, largestMessageIn, MemoryBudget } from "./memory/budget.js";
import { OwnStore, ownStoreDefaults } from "./own-store.js";

const HOUR_MS = 3_600_000;
/** Of `maxMemoryBytes`, and beside it: the early messages of sockets with no name, and of those whose peers load. */
const UNIDENTIFIED_SHARE = 1 / 16;
const LOADING_SHARE = 1 / 8;

export interface HubLimits {
  /** All that peers can make this node hold. The default is half of the heap's limit. */
  readonly maxMemoryBytes: number;
  /** What one peer may send, on average. Its messages wait; none is dropped. */
  readonly maxMessagesPerSecond: number;
  readonly maxBytesPerSecond: number;
  /** How long a peer may stay away before its messages are given up and its state is freed. */
  readonly retentionMs: number;
  /** How long a peer stays in this node's memory after its socket has gone. */
  readonly idleMs: number;
  /** Peers in this node's memory. */
  readonly maxPeers: number;
  /** Without a `store`: the peers that have left memory, and what is stored for them. The longest absent expire. */
  readonly maxAbsentPeers: number;
  readonly maxAbsentBytes: number;
  /** Sockets that wait for `identify`, or for their peer to load. */
  readonly maxWaitingSockets: number;
  /** Messages kept for all sockets that `identify` has not answered yet. One socket may use a sixteenth. */
  readonly maxUnidentifiedBytes: number;
  /** Calls of `identify` in progress. Further sockets wait in a queue. */
  readonly maxIdentifyCalls: number;
  /** Counts from the call, not from the queue. */
  readonly identifyTimeoutMs: number;
  /** How long `close` waits for running handlers. */
  readonly closeGraceMs: number;
}

const DEFAULT_HUB_LIMITS: HubLimits = {
  maxMemoryBytes: defaultMemoryBytes(),
  maxMessagesPerSecond: Infinity,
  maxBytesPerSecond: Infinity,
  retentionMs: 7 * 24 * HOUR_MS,
  idleMs: 60_000,
  maxPeers: 100_000,
  maxAbsentPeers: 100_000,
  maxAbsentBytes: 512 * 1024 * 1024,
  maxWaitingSockets: 10_000,
  maxUnidentifiedBytes: 64 * 1024 * 1024,
  maxIdentifyCalls: 100,
  identifyTimeoutMs: 10_000,
  closeGraceMs: 5000,
};

export type Identify<Socket = SocketLike> = (socket: Socket, clientId: string) => string | PromiseLike<string>;

export interface HubOptions<Socket = SocketLike> extends TransportOptions, Partial<HubLimits> {
  /**
   * Returns the peer's name; throwing refuses the socket. After a network error, a timeout or an error whose `retry` is
   * true, the client tries again. Without `identify`, the name is a hash of `clientId`.
   */
  readonly identify?: Identify<Socket>;
  /** Whether a name is a guest's. What a guest's client has stored follows it to whoever it is identified as next. */
  readonly isGuest?: (name: string) => boolean;
  /** With 1 this hub writes only what nodes from before format 2 read, as the first half of a rolling upgrade needs. */
  readonly storeFormat?: 1 | 2;
}

export interface HubSettings extends Settings, HubLimits {
  readonly store: Store;
  readonly memory: MemoryBudget;
  /** The same store, if it is the hub's own and ends with it. */
  readonly ownStore: OwnStore | undefined;
  readonly identify: Identify<SocketLike> | undefined;
  readonly isGuest: HubOptions["isGuest"];
  readonly storeFormat: 1 | 2;
  /** How often a connected peer renews its retention, and how often the store is searched for expired ones. */
  readonly renewMs: number;
  /** Messages kept for all sockets whose peers are loading. */
  readonly maxLoadingBytes: number;
}

export function hubSettingsFrom(options: HubOptions): HubSettings {
  const names = Object.keys(DEFAULT_HUB_LIMITS) as (keyof HubLimits)[];
  const settings = settingsFrom(options, ["identify", "isGuest", "storeFormat", ...names]);
  const limits = { ...DEFAULT_HUB_LIMITS };
  for (const name of names) if (options[name] !== undefined) limits[name] = requireLimit(name, options[name]);
  if (options.identify !== undefined) requireFunction(options.identify, "identify option");
  if (options.isGuest !== undefined) requireFunction(options.isGuest, "isGuest option");
  if (options.maxUnidentifiedBytes === undefined) {
    limits.maxUnidentifiedBytes = Math.min(limits.maxUnidentifiedBytes, limits.maxMemoryBytes * UNIDENTIFIED_SHARE);
  }
  const { storeFormat = 2 } = options;
  if (storeFormat !== 1 && storeFormat !== 2) throw invalidArgument("Set storeFormat to 1 or 2.");
  const renewMs = Math.min(limits.retentionMs / 4, HOUR_MS);
  const memory = new MemoryBudget(limits.maxMemoryBytes, settings.clock);
  if (!settings.store) {
    const defaults = ownStoreDefaults(
      memory.mail,
      DEFAULT_HUB_LIMITS.maxAbsentBytes,
      DEFAULT_LIMITS.maxDeadLetterBytes,
    );
    limits.maxAbsentBytes = options.maxAbsentBytes ?? defaults.maxAbsentBytes;
    Object.assign(settings, { maxDeadLetterBytes: options.maxDeadLetterBytes ?? defaults.maxDeadLetterBytes });
  }
  const ownStore = settings.store ? undefined : new OwnStore({ ...settings, ...limits }, memory.mail);
  return {
    ...settings,
    ...limits,
    memory,
    maxDecodedBytes: Math.min(options.maxDecodedBytes ?? Infinity, largestMessageIn(limits.maxMemoryBytes)),
    // Retention runs from the moment a peer leaves memory, so that moment must not be far off.
    idleMs: Math.min(limits.idleMs, renewMs),
    store: settings.store ?? (ownStore as OwnStore),
    ownStore,
    identify: options.identify,
    isGuest: options.isGuest,
    storeFormat,
    // The transport finds this class by itself only from Node 20.16 on.
    Context: AsyncResource,
    renewMs,
    maxLoadingBytes: Math.max(limits.maxMemoryBytes * LOADING_SHARE, limits.maxUnidentifiedBytes),
  };
}
