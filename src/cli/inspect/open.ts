import { statSync } from "node:fs";
import { FileStore } from "../../stores/file/index.js";
import { RedisStore } from "../../stores/redis/index.js";
import type { Store } from "../../transport/persistence/store.js";
import { UsageError } from "../common.js";
import { connectPostgres } from "./postgres.js";
import { connect, parseAddress } from "./redis.js";

interface OpenOptions {
  readonly prefix: string | undefined;
  readonly sentinel: string | undefined;
  readonly schema: string | undefined;
  readonly timeoutMs: number;
}

export interface OpenStore {
  readonly store: Store;
  /** This text is safe to print. */
  readonly where: string;
  close(): Promise<void>;
}

/** A mistyped URL must not pass for a folder, whose path an error would print. */
const MAY_BE_URL = /^rediss?:|:\/\/|[@?]|:.*:/i;

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

export async function openStore(location: string, options: OpenOptions): Promise<OpenStore> {
  if (isFolder(location)) return openFolder(location, options);
  if (/^postgres(ql)?:/i.test(location)) return openPostgres(location, options);
  if (MAY_BE_URL.test(location)) return openRedis(location, options);
  throw new UsageError(`There is no folder ${location}. Give a FileStore's folder, or a redis:// or postgres:// URL.`);
}

/** An option that was ignored would let an action reach another store than the one that was meant. */
function refuseOthersOptions(kind: "a folder" | "Redis" | "PostgreSQL", options: OpenOptions): void {
  if (kind !== "Redis" && (options.prefix ?? options.sentinel) !== undefined) {
    throw new UsageError(`--prefix and --sentinel are for Redis, not ${kind}.`);
  }
  if (kind !== "PostgreSQL" && options.schema !== undefined) {
    throw new UsageError(`--schema is for PostgreSQL, not ${kind}.`);
  }
}

function openFolder(directory: string, options: OpenOptions): OpenStore {
  refuseOthersOptions("a folder", options);
  const store = new FileStore(directory, { create: false });
  return { store, where: store.directory, close: () => store.close() };
}

async function openPostgres(url: string, options: OpenOptions): Promise<OpenStore> {
  refuseOthersOptions("PostgreSQL", options);
  const { store, where } = await connectPostgres(url, options.schema ?? "socketgd", options.timeoutMs);
  return { store, where, close: () => store.close() };
}

async function openRedis(url: string, options: OpenOptions): Promise<OpenStore> {
  refuseOthersOptions("Redis", options);
  const { prefix = "socketgd", sentinel, timeoutMs } = options;
  if (!prefix) throw new UsageError("--prefix must not be empty.");
  const address = parseAddress(url, sentinel);
  const client = await connect(address, timeoutMs);
  const store = new RedisStore(client, { prefix, timeoutMs });
  const where = `${address.host}:${address.port}/${address.db} under the prefix "${prefix}"`;
  return { store, where, close: () => store.close().then(() => client.disconnect()) };
}
