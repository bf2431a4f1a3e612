import type { Cluster, Redis, RedisOptions } from "ioredis";
import { messageOf } from "../../protocol/errors.js";
import { loadOptional } from "../../stores/optional.js";
import { UsageError } from "../common.js";
import { within } from "./report.js";

const REDIS_PORT = 6379;
const SENTINEL_PORT = 26379;

export interface RedisAddress {
  readonly host: string;
  readonly port: number;
  readonly db: number;
  readonly tls: boolean;
  readonly username: string | undefined;
  readonly password: string | undefined;
  /** The master's name is set when `host` is a Sentinel. */
  readonly masterName: string | undefined;
  readonly sentinelPassword: string | undefined;
}

export function parseAddress(text: string, masterName: string | undefined): RedisAddress {
  try {
    const url = new URL(text);
    // An unescaped / ? or # in a password would make its start the host or the port, and those are printed.
    if (/^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname + url.search + url.hash)) {
      return {
        host: url.hostname.replace(/^\[|\]$/g, ""),
        port: Number(url.port || (masterName === undefined ? REDIS_PORT : SENTINEL_PORT)),
        db: Number(url.pathname.slice(1)),
        tls: url.protocol === "rediss:",
        username: decodeURIComponent(url.username) || undefined,
        password: decodeURIComponent(url.password) || process.env.SOCKETGD_REDIS_PASSWORD || undefined,
        masterName,
        sentinelPassword: process.env.SOCKETGD_SENTINEL_PASSWORD || undefined,
      };
    }
  } catch {
    // The parser's error would quote the URL, password and all.
  }
  throw new UsageError(
    "Give a folder that exists, or a URL like redis://user:password@host:6379/0 or " +
      "postgres://user:password@host:5432/database with its password percent-encoded.",
  );
}

/** Connects once, with no retry. A node of a Cluster says so itself, and then leads to the others. */
export async function connect(address: RedisAddress, timeoutMs: number): Promise<Redis | Cluster> {
  const ioredis = loadOptional<typeof import("ioredis")>("ioredis", "socketgd inspect");
  const { host, port, db, username, password, masterName, sentinelPassword } = address;
  const tls = address.tls ? {} : undefined;
  const shared = { username, password, tls, lazyConnect: true, connectTimeout: timeoutMs };
  const route: RedisOptions =
    masterName === undefined
      ? { host, port }
      : {
          name: masterName,
          sentinels: [{ host, port }],
          sentinelPassword,
          sentinelRetryStrategy: () => null,
          sentinelTLS: tls,
          enableTLSForSentinelMode: address.tls,
        };

  let client: Redis | Cluster | undefined;
  const open = async (): Promise<Redis | Cluster> => {
    const first = (client = new ioredis.Redis({ ...shared, ...route, db, retryStrategy: () => null }));
    await ready(first);
    const mode = /^(?:redis|server)_mode:(\w+)/m.exec(await first.info("server"))?.[1];
    if (mode === "sentinel") throw new UsageError("That is a Sentinel. Add --sentinel <master name>.");
    if (mode !== "cluster") return first;
    first.disconnect();
    client = new ioredis.Cluster([{ host, port }], {
      redisOptions: shared,
      lazyConnect: true,
      clusterRetryStrategy: () => null,
      slotsRefreshTimeout: timeoutMs,
      // Left to itself ioredis connects by address, which a certificate does not name.
      dnsLookup: (name, resolved) => resolved(null, name),
    });
    await ready(client);
    return client;
  };
  try {
    return await within(timeoutMs, open(), `no answer in ${timeoutMs} ms`);
  } catch (cause) {
    client?.disconnect();
    if (cause instanceof UsageError) throw cause;
    throw new Error(`Cannot use Redis at ${host}:${port}: ${explain(cause, address)}`, { cause });
  }
}

/** The reason comes as an event, and after some, such as a wrong database number, ioredis would carry on. */
function ready(client: Redis | Cluster): Promise<void> {
  return new Promise((resolve, reject) => {
    client.on("error", reject);
    client.connect().then(resolve, reject);
  });
}

function explain(cause: unknown, { password, sentinelPassword }: RedisAddress): string {
  // A name with several addresses fails with a code and no text. A server that lacks a command quotes its arguments.
  let reason = (messageOf(cause) || String((cause as { code?: string }).code)).replace(/,? with args begin.*|\.$/s, "");
  const refused = /WRONGPASS|NOAUTH|NOPERM/.test(reason);
  for (const secret of [password, sentinelPassword]) if (secret) reason = reason.replaceAll(secret, "***");
  return `${reason}. ${refused ? "Check the user name and password." : "Check the address, and that it is running."}`;
}
