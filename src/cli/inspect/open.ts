import { statSync } from "node:fs";
import { FileStore } from "../../stores/file/index.js";
import { RedisStore } from "../../stores/redis/index.js";
import type { Store } from "../../transport/persistence/store.js";
import { UsageError } from "../common.js";
import { connect, parseAddress } from "./redis.js";

interface OpenOptions {
  readonly prefix: string | undefined;
  readonly sentinel: string | undefined;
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
  if (MAY_BE_URL.test(location)) return openRedis(location, options);
  throw new UsageError(`There is no folder ${location}. Give a FileStore's folder or a redis:// URL.`);
}

function openFolder(directory: string, { prefix, sentinel }: OpenOptions): OpenStore {
  if ((prefix ?? sentinel) !== undefined) throw new UsageError("--prefix and --sentinel are for Redis, not a folder.");
  const store = new FileStore(directory, { create: false });
  return { store, where: store.directory, close: () => store.close() };
}

async function openRedis(url: string, { prefix = "socketgd", sentinel, timeoutMs }: OpenOptions): Promise<OpenStore> {
  if (!prefix) throw new UsageError("--prefix must not be empty.");
  const address = parseAddress(url, sentinel);
  const client = await connect(address, timeoutMs);
  const store = new RedisStore(client, { prefix, timeoutMs });
  const where = `${address.host}:${address.port}/${address.db} under the prefix "${prefix}"`;
  return { store, where, close: () => store.close().then(() => client.disconnect()) };
}
