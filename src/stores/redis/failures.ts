import { messageOf, SocketGDError } from "../../protocol/errors.js";
import { STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";

const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/\bOOM\b/, "Raise Redis's maxmemory, or free some memory."],
  [/\bREADONLY\b/, "Connect to the master, unless a failover is under way. Your own client needs reconnectOnError."],
  [/DB index|SELECT is not allowed/, "Check the database number."],
  [/max number of clients/, "Raise Redis's maxclients, or close some connections."],
  [/\b(MOVED|CROSSSLOT)\b/, "This is a Redis Cluster: pass an ioredis Cluster client."],
  [/\b(WRONGPASS|NOAUTH)\b/, "Check the user name and password."],
  [/\bNOPERM\b|can't (access|publish|run)/, "Give the Redis user the permissions listed in docs/redis.md."],
  [/\bMISCONF\b/, "Check the disk that Redis writes to."],
];

export function reasonOf(thrown: unknown): string {
  // A host name with several addresses fails with a code and no text.
  const text = messageOf(thrown) || String((thrown as { code?: string }).code);
  // A server that lacks a command quotes its arguments, which may be a password or a payload.
  return text.replace(/,? with args begin.*/s, "");
}

/** Redis is there and has said no, so trying again at once will not help. */
export function isRefusal(reason: string): boolean {
  return /\b(NOPERM|NOAUTH|WRONGPASS)\b|max number of clients|unknown command/.test(reason);
}

/** Only a replica says this. */
export function showsDemotion(reason: string): boolean {
  return /\b(READONLY|MASTERDOWN)\b/.test(reason);
}

export function unavailable(reason: string, remedy?: string): SocketGDError {
  return explained("Redis call failed", reason, remedy);
}

export function cannotConnect(reason: string): SocketGDError {
  return explained("Cannot connect to Redis", reason);
}

export function cannotSubscribe(reason: string): SocketGDError {
  return explained("Cannot subscribe to Redis, so mail is only found every few seconds", reason);
}

function explained(what: string, reason: string, remedy?: string): SocketGDError {
  remedy ??= REMEDIES.find(([pattern]) => pattern.test(reason))?.[1] ?? "Check that Redis is running and reachable.";
  // An error from ioredis is no safe cause: it carries its command's arguments, which may be a password or a payload.
  return new SocketGDError("STORE_UNAVAILABLE", `${what}: ${reason.replace(/\.$/, "")}. ${remedy}`, {
    cause: new Error(reason),
  });
}

export function asFailure(thrown: unknown): SocketGDError {
  return thrown instanceof SocketGDError ? thrown : unavailable(reasonOf(thrown));
}

/** Translates the error that the script gave for one operation. */
export function operationFailure(key: string, text: string): SocketGDError {
  // Lua itself fails only on fields that it cannot unpack or follow, and it would on every repeat.
  if (/^@?user_script:\d+:/.test(text)) {
    return new SocketGDError("STORE_FORMAT", `The Redis key "${key}" is damaged. Restore or remove it.`, {
      cause: new Error(text),
    });
  }
  const version = /^FORMAT (.{0,20})/.exec(text)?.[1];
  if (version === undefined && !text.includes("WRONGTYPE")) return unavailable(text);
  const found = version === undefined ? "an unknown format" : `format version ${version}`;
  return new SocketGDError(
    "STORE_FORMAT",
    `The Redis key "${key}" has ${found}, and this release reads version ${STORE_FORMAT_VERSION}. ` +
      "It was left untouched. Upgrade socketgd, or use another prefix.",
  );
}

export function closed(): SocketGDError {
  return new SocketGDError("STORE_UNAVAILABLE", "This RedisStore is closed. Create a new one.");
}
