import { isWellFormed } from "../../protocol/carriable.js";
import { invalidArgument } from "../../protocol/errors.js";
import { wrongFormat } from "./failures.js";
import type { Session } from "./session.js";
import batch from "./sql/batch.sql";
import common from "./sql/common.sql";
import keys from "./sql/keys.sql";
import mail from "./sql/mail.sql";
import names from "./sql/names.sql";
import rows from "./sql/rows.sql";
import tables from "./sql/tables.sql";
import upkeep from "./sql/upkeep.sql";

/** Covers the tables and the functions. */
export const FORMAT_VERSION = 1;

/** PostgreSQL cuts a longer identifier short, and two schemas could then be one. */
const MAX_IDENTIFIER_BYTES = 63;

export function requireSchema(schema: unknown = "socketgd"): string {
  const isIdentifier = typeof schema === "string" && isWellFormed(schema) && !schema.includes("\0");
  // In a search path, "$user" means the current role's schema even if it is quoted.
  const isUsable = isIdentifier && schema !== "" && schema !== "$user" && !schema.startsWith("pg_");
  if (isUsable && Buffer.byteLength(schema) <= MAX_IDENTIFIER_BYTES) return schema;
  throw invalidArgument(`Set schema to a name of 1 to ${MAX_IDENTIFIER_BYTES} bytes that PostgreSQL does not reserve.`);
}

/** SQL has no parameter for a schema, so it goes in as a quoted identifier, and never inside a string or a body. */
export const quoted = (schema: string): string => `"${schema.replaceAll('"', '""')}"`;

function contentsOf(schema: string): string {
  const enter = `set local search_path = ${quoted(schema)}, pg_temp;\n`;
  return [enter, tables, common, mail, names, rows, keys, upkeep, batch].join("\n");
}

export function schemaSql(schema: string): string {
  return `begin;\ncreate schema if not exists ${quoted(schema)};\n${contentsOf(schema)}\ncommit;\n`;
}

/** Of nodes that race, one creates it, and the others wait and then find it. */
export async function createSchema(session: Session, schema: string): Promise<void> {
  await session.query("begin isolation level read committed");
  await session.query("select pg_advisory_xact_lock(hashtextextended($1, 0))", [`socketgd ${schema}`]);
  const [found] = await session.query(
    `select c.relname from pg_catalog.pg_namespace n
     left join pg_catalog.pg_class c on c.relnamespace = n.oid and c.relname = 'gd_format' where n.nspname = $1`,
    [schema],
  );
  // A role may have the right to fill a schema, and not the right to create one.
  if (!found) await session.query(`create schema ${quoted(schema)}`);
  if (found?.[0]) {
    const [[version] = []] = await session.query(`select version from ${quoted(schema)}.gd_format`);
    if (Number(version) !== FORMAT_VERSION) throw wrongFormat(schema, String(version ?? "none"), FORMAT_VERSION);
  } else await session.query(contentsOf(schema));
  await session.query("commit");
}
