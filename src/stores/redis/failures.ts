import { messageOf, SocketGDError } from "../../protocol/errors.js";
import { STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";

const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/\bOOM\b/, "Raise Redis's maxmemory, or free some memory."],
  [/\bREADONLY\b/, "Connect to the master, unless a failover is under way."],
  [/\b(MOVED|CROSSSLOT)\b/, "This is a Redis Cluster: pass an ioredis Cluster client."],
  [/\b(WRONGPASS|NOAUTH)\b/, "Check the user name and password."],
  [/\bNOPERM\b|can't (access|publish|run)/, "Give the Redis user the permissions listed in docs/redis.md."],
  [/\bMISCONF\b/, "Check the disk that Redis writes to."],
];

export function unavailable(reason: string, remedy?: string): SocketGDError {
  remedy ??= REMEDIES.find(([pattern]) => pattern.test(reason))?.[1] ?? "Check that Redis is running and reachable.";
  // An error from ioredis is no safe cause: it carries its command's arguments, which may be a password or a payload.
  return new SocketGDError("STORE_UNAVAILABLE", `Redis call failed: ${reason.replace(/\.$/, "")}. ${remedy}`, {
    cause: new Error(reason),
  });
}

export function asFailure(thrown: unknown): SocketGDError {
  return thrown instanceof SocketGDError ? thrown : unavailable(messageOf(thrown));
}

/** Translates the error that the script gave for one operation. */
export function operationFailure(key: string, text: string): SocketGDError {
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
