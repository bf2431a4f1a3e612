import { messageOf } from "../../protocol/errors.js";
import { loadOptional } from "../../stores/optional.js";
import { NO_STORE } from "../../stores/postgres/failures.js";
import { PostgresStore } from "../../stores/postgres/index.js";
import { DEAD_LETTERS } from "../../transport/persistence/dead-letters.js";
import { UsageError } from "../common.js";

function isUnambiguous(text: string): boolean {
  if (!/^postgres(ql)?:\/\//.test(text) || !URL.canParse(text)) return false;
  // An unescaped / ? or # in a password would make parts of it the port or the database, and those are printed.
  const { pathname, search, hash } = new URL(text);
  return !(pathname + search + hash).includes("@");
}

/** pg says where the URL leads, since its query and the PG* variables have a say too. */
function placeOf(url: string): string {
  if (!isUnambiguous(url)) {
    throw new UsageError("Give a URL like postgres://user:password@host:5432/database with its parts percent-encoded.");
  }
  const { Client } = loadOptional<typeof import("pg")>("pg", "socketgd inspect");
  const { host, port, database = "" } = new Client(url);
  return `${host}:${port}/${database}`;
}

/** Reads once, so that a store that is not there fails before any action starts. It never creates the schema. */
export async function connectPostgres(
  url: string,
  schema: string,
  timeoutMs: number,
): Promise<{ store: PostgresStore; where: string }> {
  const place = placeOf(url);
  const store = new PostgresStore(url, { schema, createSchema: false, timeoutMs });
  try {
    await store.countRows(DEAD_LETTERS);
    return { store, where: `${place} under the schema "${schema}"` };
  } catch (cause) {
    await store.close();
    const { code = "" } = ((cause as Error).cause ?? {}) as { code?: string };
    if (NO_STORE.test(code)) {
      throw new UsageError(`There is no store in the schema "${schema}" of ${place}. Check --schema and the database.`);
    }
    throw new Error(`Cannot use PostgreSQL at ${place}. ${messageOf(cause)}`, { cause });
  }
}
