import type { Redis } from "ioredis";
import { invalidArgument } from "../../protocol/errors.js";
import { loadOptional } from "../optional.js";
import { showsDemotion } from "./failures.js";
import { databaseOf, isCluster, type Client } from "./topology.js";

/** An ioredis 5 or 6 `Redis` or `Cluster`. Their own types do not accept one another's instances. */
export interface RedisClient {
  readonly status: string;
  readonly isCluster: boolean;
  sendCommand(command: never): unknown;
  duplicate(): unknown;
}

const OWN_OPTIONS = {
  lazyConnect: true,
  // Otherwise a client that is closed while it reconnects keeps the process alive for two seconds.
  disconnectTimeout: 0,
  retryStrategy: (attempt: number) => Math.min(attempt * 50, 1000),
  // A master that was demoted in a failover keeps its connections, but its address may now lead to the new one.
  reconnectOnError: (error: Error) => showsDemotion(error.message),
};

export function checkClient(client: RedisClient): Client {
  if (typeof client?.status === "string" && typeof client.sendCommand === "function") return client as Client;
  throw invalidArgument("RedisStore needs an ioredis client (Redis or Cluster) or a redis:// URL.");
}

export function openUrl(url: string): Client {
  // Early releases of ioredis 5 have no named export.
  const { default: RedisClass } = loadOptional<{ default: typeof Redis }>("ioredis", "RedisStore");
  try {
    if (/^rediss?:$/.test(new URL(url).protocol)) return new RedisClass(url, OWN_OPTIONS);
  } catch {
    // The parser's error would quote the URL, password and all.
  }
  throw invalidArgument(
    "RedisStore needs a URL like redis://user:password@host:6379/0 or rediss://…, with its password percent-encoded.",
  );
}

export function openDuplicate(client: Client): Client {
  if (isCluster(client)) return client.duplicate([], { lazyConnect: true, shardedSubscribers: false });
  return client.duplicate({ ...OWN_OPTIONS, db: databaseOf(client) });
}
