import { messageOf, SocketGDError } from "../../protocol/errors.js";

/** Raised by `gd_batch`. */
export const WRONG_FORMAT = "GD001";
export const WRONG_ISOLATION = "GD002";
/** Raised by `gd_store_reply`. */
export const NOT_FIRST = "GD003";

/** PostgreSQL's codes for an unknown schema and an unknown function. */
export const NO_STORE = /^(3F000|42883)/;

const MAX_CAUSES = 8;

const REMEDIES: readonly (readonly [code: RegExp, remedy: string])[] = [
  [/^28/, "Check the user name and password."],
  [/^3D000/, "Check the name of the database."],
  [/^(3F000|42883|42P01)/, "Check the schema option, or run the SQL of PostgresStore.schemaSql()."],
  [/^42501/, "Give the role the rights listed in docs/postgres.md."],
  [/^42704/, "Use PostgreSQL 13 or later."],
  [/^25006/, "Connect to the primary, unless a failover is under way."],
  [/^53100/, "Free some space on PostgreSQL's disk."],
  [/^53300/, "Raise max_connections, or close some connections."],
  [/^55P03/, "Look in pg_stat_activity for the session that holds the lock."],
];

/** PostgreSQL's five-character code, also from inside an error that the application or its ORM wrapped round it. */
export function sqlStateOf(thrown: unknown): string {
  for (let depth = 0; typeof thrown === "object" && thrown && depth < MAX_CAUSES; depth++) {
    const { code, severity, cause } = thrown as { code?: unknown; severity?: unknown; cause?: unknown };
    if (typeof code === "string" && severity !== undefined) return code;
    thrown = cause;
  }
  return "";
}

export const lacksSchema = (thrown: unknown): boolean => NO_STORE.test(sqlStateOf(thrown));
/** A serialization failure or a deadlock. */
export const isConflict = (thrown: unknown): boolean => /^(40001|40P01)/.test(sqlStateOf(thrown));
/** Bad SQL, missing rights, or a transaction in the wrong state: no data makes a correct handler fail like that. */
export const isBug = (thrown: unknown): boolean => /^(0A|25|3F|42)/.test(sqlStateOf(thrown));
/** PostgreSQL could not take a value, so one call is to blame and not its whole batch. */
export const isBadValue = (thrown: unknown): boolean => /^(22|23|54)/.test(sqlStateOf(thrown));

export function unavailable(thrown: unknown, what = "PostgreSQL call failed"): SocketGDError {
  if (thrown instanceof SocketGDError) return thrown;
  const state = sqlStateOf(thrown);
  // A host name with several addresses fails with a code and no text.
  const reason = (messageOf(thrown) || String((thrown as { code?: string }).code)).replace(/\.$/, "");
  const remedy = REMEDIES.find(([code]) => code.test(state))?.[1] ?? "Check that PostgreSQL is running and reachable.";
  // An error from pg is no safe cause: its fields can quote a row, or a URL with its password.
  const cause = Object.assign(new Error(reason), state && { code: state });
  return new SocketGDError("STORE_UNAVAILABLE", `${what}: ${reason}. ${remedy}`, { cause });
}

export function wrongFormat(schema: string, found: string, readable: number): SocketGDError {
  return new SocketGDError(
    "STORE_FORMAT",
    `The schema ${JSON.stringify(schema)} has format version ${found}, and this release reads version ${readable}. ` +
      "It was left untouched. Upgrade socketgd, or use another schema.",
  );
}

export function busy(): SocketGDError {
  const text = "Another process has held this name or table for 2 s. If that lasts, look for it in pg_stat_activity.";
  return new SocketGDError("STORE_UNAVAILABLE", text);
}

/** A transaction waited for the store, which may in turn be waiting for a connection that such transactions hold. */
export class StarvedError extends SocketGDError {
  constructor() {
    const text =
      "The store gave no answer while a transaction waited for it. Behind PgBouncer, open transactions may hold " +
      "every connection: raise its pool size, or set directUrl.";
    super("STORE_UNAVAILABLE", text, { delivered: "no" });
  }
}

export function closed(): SocketGDError {
  return new SocketGDError("STORE_UNAVAILABLE", "This PostgresStore or its pool is closed. Create a new one.");
}
