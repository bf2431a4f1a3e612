import type { Redis } from "ioredis";
import { cannotSubscribe, isRefusal, reasonOf } from "./failures.js";
import type { Problems } from "../problems.js";
import { hangUp, isCluster, masterFor, refreshSlots, wake, type Client } from "./topology.js";

const MAX_CHANNELS_PER_COMMAND = 1000;
const MIN_RETRY_DELAY_MS = 50;
const MAX_RETRY_DELAY_MS = 1000;
/** How often the watchers of a channel with no subscription are called, to look for themselves. */
const LOOK_INTERVAL_MS = 3000;

/** One connection to one master. It never reconnects: on any doubt it is dropped, and its channels are placed anew. */
interface Subscriber {
  readonly master: Redis;
  readonly redis: Redis;
  awaitingPong: boolean;
}

interface Channel {
  readonly name: string;
  watchers: { readonly listener: () => void }[];
  subscriber?: Subscriber;
}

export interface HintsHost {
  readonly problems: Problems;
  /** Whether a watcher that looked now could get an answer. */
  canRead(): boolean;
}

/** Turns published hints into listener calls. Holds connections and timers only while something is watched. */
export class Hints {
  private readonly channels = new Map<string, Channel>();
  /** Channels whose subscription does not yet match their watchers. */
  private readonly unsettled = new Set<Channel>();
  /** Channels with no live subscription, and whether each has already needed a look. */
  private readonly missing = new Map<Channel, boolean>();
  private readonly subscribers = new Map<Redis, Subscriber>();
  private pingTimer?: NodeJS.Timeout;
  private lookTimer?: NodeJS.Timeout;
  private retryTimer?: NodeJS.Timeout;
  private retryDelayMs = MIN_RETRY_DELAY_MS;
  private scheduled = false;
  /** Why channels are missing, if it is not just that they are new. */
  private failure?: string;

  constructor(
    private readonly client: Client,
    private readonly pingIntervalMs: number,
    private readonly host: HintsHost,
  ) {}

  watch(name: string, listener: () => void): () => void {
    const channel = this.channels.get(name) ?? this.add(name);
    const watcher = { listener };
    channel.watchers = [...channel.watchers, watcher];
    if (this.missing.has(channel)) this.unsettle(channel);
    else fire(channel, [watcher]);
    return () => {
      channel.watchers = channel.watchers.filter((other) => other !== watcher);
      if (channel.watchers.length === 0 && this.channels.get(name) === channel) this.unsettle(channel);
    };
  }

  close(): void {
    for (const channel of this.channels.values()) channel.watchers = [];
    this.channels.clear();
    this.unsettled.clear();
    this.missing.clear();
    this.dropAll();
    this.recovered();
    clearInterval(this.pingTimer);
    clearInterval(this.lookTimer);
    clearTimeout(this.retryTimer);
    this.pingTimer = this.lookTimer = this.retryTimer = undefined;
    this.client.off("ready", this.restart).off("end", this.restart).off("refresh", this.followSlots);
  }

  private add(name: string): Channel {
    const channel: Channel = { name, watchers: [] };
    this.channels.set(name, channel);
    this.missing.set(channel, false);
    return channel;
  }

  private unsettle(channel: Channel): void {
    this.unsettled.add(channel);
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.settle();
    });
  }

  private settle(): void {
    const { client } = this;
    const unwatched = [...this.unsettled].filter((channel) => channel.watchers.length === 0);
    for (const channel of unwatched) {
      this.unsettled.delete(channel);
      this.channels.delete(channel.name);
      this.found(channel);
    }
    if (this.channels.size === 0) return this.close();
    this.follow();
    for (const { subscriber, name } of unwatched) {
      subscriber?.redis[isCluster(client) ? "sunsubscribe" : "unsubscribe"](name).catch((error: unknown) =>
        this.drop(subscriber, error),
      );
    }
    if (client.status === "ready" && !this.retryTimer) this.place();
  }

  private follow(): void {
    if (this.pingTimer) return;
    const { client } = this;
    client.on("ready", this.restart).on("end", this.restart).on("refresh", this.followSlots);
    if (client.status === "wait") wake(client);
    // After a blocked event loop, timers run before the pong that is already waiting has been read.
    this.pingTimer = setInterval(() => setImmediate(this.ping), this.pingIntervalMs).unref();
    this.lookTimer = setInterval(this.look, LOOK_INTERVAL_MS).unref();
  }

  private place(): void {
    const { client } = this;
    const placed = new Map<Subscriber, Channel[]>();
    for (const channel of this.unsettled) {
      if (!channel.subscriber) {
        const master = masterFor(client, channel.name);
        if (!master) continue;
        channel.subscriber = this.subscribers.get(master) ?? this.open(master);
        if (!placed.has(channel.subscriber)) placed.set(channel.subscriber, []);
        placed.get(channel.subscriber)?.push(channel);
      }
      this.unsettled.delete(channel);
    }
    if (this.unsettled.size > 0) {
      this.failure ??= "no master is known for a name's slot";
      this.retryLater();
    }

    // The channels of one SSUBSCRIBE must share a slot.
    const [command, perCommand] = isCluster(client)
      ? (["ssubscribe", 1] as const)
      : (["subscribe", MAX_CHANNELS_PER_COMMAND] as const);
    for (const [subscriber, channels] of placed) {
      for (let from = 0; from < channels.length; from += perCommand) {
        const some = channels.slice(from, from + perCommand);
        subscriber.redis[command](...some.map((channel) => channel.name)).then(
          () => some.forEach((channel) => this.confirm(channel, subscriber)),
          (error: unknown) => this.drop(subscriber, error),
        );
      }
    }
  }

  /** Whatever was published before the subscription went live was missed. */
  private confirm(channel: Channel, subscriber: Subscriber): void {
    if (channel.subscriber !== subscriber) return;
    this.found(channel);
    fire(channel, channel.watchers);
  }

  private found(channel: Channel): void {
    if (this.missing.delete(channel) && this.missing.size === 0) this.recovered();
  }

  private recovered(): void {
    this.failure = undefined;
    this.host.problems.end("hints");
  }

  private open(master: Redis): Subscriber {
    const redis = master.duplicate({
      keyPrefix: "",
      lazyConnect: false,
      disconnectTimeout: 0,
      enableOfflineQueue: true,
      enableAutoPipelining: false,
      retryStrategy: () => null,
      sentinelRetryStrategy: () => null,
    });
    const subscriber = { master, redis, awaitingPong: false };
    const onHint = (name: string): void => {
      const channel = this.channels.get(name);
      if (channel) fire(channel, channel.watchers);
    };
    redis.on("message", onHint).on("smessage", onHint);
    // When a slot moves, Redis ends its subscriptions unasked: "moved" in ioredis 6, and "error" in 5.
    redis.on("error", (error) => this.drop(subscriber, error));
    for (const event of ["close", "end", "moved"]) redis.on(event, () => this.drop(subscriber));
    this.subscribers.set(master, subscriber);
    return subscriber;
  }

  /** A failover or a moved slot also ends a subscriber, so only a refusal is reported at once. */
  private drop(subscriber: Subscriber, cause?: unknown): void {
    if (this.subscribers.get(subscriber.master) !== subscriber) return;
    this.disconnect(subscriber);
    if (this.missing.size > 0) {
      this.failure = cause === undefined ? (this.failure ?? "the connection closed") : reasonOf(cause);
      if (isRefusal(this.failure)) this.host.problems.begin("hints", cannotSubscribe(this.failure));
    }
    this.retryLater();
  }

  private dropAll(): void {
    for (const subscriber of this.subscribers.values()) this.disconnect(subscriber);
  }

  private disconnect(subscriber: Subscriber): void {
    this.subscribers.delete(subscriber.master);
    hangUp(subscriber.redis);
    for (const channel of this.channels.values()) {
      if (channel.subscriber !== subscriber) continue;
      channel.subscriber = undefined;
      if (!this.missing.has(channel)) this.missing.set(channel, false);
      this.unsettled.add(channel);
    }
  }

  private retryLater(): void {
    if (this.retryTimer) return;
    refreshSlots(this.client);
    this.retryTimer = setTimeout(() => {
      this.retryTimer = undefined;
      this.settle();
    }, this.retryDelayMs).unref();
    this.retryDelayMs = Math.min(this.retryDelayMs * 2, MAX_RETRY_DELAY_MS);
  }

  /** A client that has reconnected may have reached another master. One that has ended takes our connections along. */
  private readonly restart = (): void => {
    this.dropAll();
    this.settle();
  };

  private readonly followSlots = (): void => {
    for (const { subscriber, name } of this.channels.values()) {
      if (subscriber && subscriber.master !== masterFor(this.client, name)) this.drop(subscriber);
    }
  };

  private readonly look = (): void => {
    if (!this.host.canRead()) return;
    const isOverdue = [...this.missing.values()].includes(true);
    if (isOverdue && this.failure) this.host.problems.begin("hints", cannotSubscribe(this.failure));
    for (const channel of this.missing.keys()) {
      this.missing.set(channel, true);
      fire(channel, channel.watchers);
    }
  };

  private readonly ping = (): void => {
    for (const subscriber of this.subscribers.values()) {
      if (subscriber.awaitingPong) {
        this.drop(subscriber, `no answer in ${this.pingIntervalMs} ms`);
        continue;
      }
      subscriber.awaitingPong = true;
      subscriber.redis.ping().then(
        () => {
          subscriber.awaitingPong = false;
          this.retryDelayMs = MIN_RETRY_DELAY_MS;
        },
        (error: unknown) => this.drop(subscriber, error),
      );
    }
  };
}

/** Each call gets a task of its own, so that a listener that throws stops neither the others nor ioredis's parser. */
function fire(channel: Channel, watchers: Channel["watchers"]): void {
  for (const watcher of watchers) {
    queueMicrotask(() => {
      if (channel.watchers.includes(watcher)) watcher.listener();
    });
  }
}
