import type { Redis } from "ioredis";
import { messageOf, SocketGDError } from "../../protocol/errors.js";
import type { Connection } from "./connection.js";
import { isRefusal } from "./failures.js";

/** One warning for each unsafe policy among the masters. Rejects if one of them does not answer. */
export async function evictionWarnings(connection: Connection): Promise<SocketGDError[]> {
  const masters = await connection.masters();
  const policies = new Set(await Promise.all(masters.map((node) => policyOf(connection, node))));
  policies.delete("noeviction");
  return [...policies].map(warningFor);
}

/** Hosted services often disable CONFIG, but not INFO. */
async function policyOf(connection: Connection, node: Redis): Promise<string | undefined> {
  try {
    return /^maxmemory_policy:(\S+)/m.exec(String(await connection.send("info", ["memory"], { node })))?.[1];
  } catch (error) {
    if (isRefusal(messageOf(error))) return undefined;
    throw error;
  }
}

function warningFor(policy: string | undefined): SocketGDError {
  const risk = policy?.startsWith("volatile") ? "the keys that recognise repeated sends" : "stored messages";
  return new SocketGDError(
    "STORE_UNSAFE",
    policy === undefined
      ? "Redis does not show its maxmemory-policy. Allow INFO, or make sure that the policy is noeviction."
      : `Redis has maxmemory-policy ${policy}, so it may evict ${risk}. Set maxmemory-policy to noeviction.`,
  );
}
