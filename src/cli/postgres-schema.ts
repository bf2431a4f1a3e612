// `socketgd postgres-schema` prints SQL and connects to nothing, so it needs no pg.
import { parseArgs } from "node:util";
import { messageOf } from "../protocol/errors.js";
import { PostgresStore } from "../stores/postgres/index.js";
import { UsageError } from "./common.js";

const OPTIONS = { help: { type: "boolean", short: "h" }, schema: { type: "string" } } as const;

const HELP = `Usage: socketgd postgres-schema [--schema <name>]

Prints the SQL that creates a PostgresStore's tables and functions, as one transaction.
Run it once, and give the store { createSchema: false }.

Options:
  --schema <name>  the PostgresStore's schema (default socketgd)`;

function flagsOf(args: string[]): { help?: boolean; schema?: string } {
  try {
    return parseArgs({ args, options: OPTIONS }).values;
  } catch {
    // Node's own text would quote the argument, which may be a URL with its password.
    throw new UsageError(HELP);
  }
}

export function postgresSchemaCommand(args: string[]): Promise<number> {
  const { help, schema } = flagsOf(args);
  try {
    process.stdout.write(help ? `${HELP}\n` : PostgresStore.schemaSql(schema));
  } catch (cause) {
    throw new UsageError(messageOf(cause), { cause });
  }
  return Promise.resolve(0);
}
