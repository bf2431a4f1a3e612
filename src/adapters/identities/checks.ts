import { SocketGDError } from "../../index.js";

const MAX_ID_CHARS = 512;
export const MAX_IDENTITIES = 100;

export type Mode = "LIVE" | "SANDBOX";

export function badIdentity(message: string): SocketGDError {
  return new SocketGDError("IDENTITY_INVALID", message);
}

export function fieldsOf(value: unknown, what: string): Record<string, unknown> {
  if (typeof value === "object" && value && !Array.isArray(value)) return value as Record<string, unknown>;
  throw badIdentity(`Pass an object as ${what}.`);
}

export function listOf(value: unknown, what: string, maxEntries = MAX_IDENTITIES): Record<string, unknown>[] {
  const list = value ?? [];
  if (Array.isArray(list) && list.length <= maxEntries) return list.map((each) => fieldsOf(each, `each of ${what}`));
  throw badIdentity(`Set ${what} to an array of up to ${maxEntries} entries.`);
}

/** Many systems number their records. A number past 2^53 is refused, because it has already lost digits. */
export function idOf(value: unknown, what: string): string {
  const id = Number.isSafeInteger(value) || typeof value === "bigint" ? String(value) : value;
  if (typeof id === "string" && id.length <= MAX_ID_CHARS && id.trim() !== "" && !/\p{Surrogate}/u.test(id)) return id;
  throw badIdentity(`Set ${what} to a string of 1 to ${MAX_ID_CHARS} characters.`);
}

export function modeOf(value: unknown): Mode {
  const mode = value ?? "LIVE";
  if (mode === "LIVE" || mode === "SANDBOX") return mode;
  throw badIdentity("Set mode to LIVE or SANDBOX.");
}
