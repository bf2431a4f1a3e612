import { invalidArgument } from "../../protocol/errors.js";
import { requireLimit, requireOptions } from "../../transport/options.js";
import { requireSchema } from "./schema.js";

const DAY_MS = 86_400_000;
const MAX_TIMEOUT_MS = 2 ** 31 - 1;
/** A poll must come well within the 30 s for which a hint is kept. */
const MAX_POLL_MS = 10_000;

export interface PostgresStoreOptions {
  /** The schema that holds the store's tables and functions. Default: "socketgd". */
  readonly schema?: string;
  /** Whether to create them on first use. Default: true. `PostgresStore.schemaSql` gives the SQL to run yourself. */
  readonly createSchema?: boolean;
  /** How long a transactional handler's message is recognised as a repeat. Default: 30 days. */
  readonly keepKeysMs?: number;
  /** How long one round trip of the store's own may take. Default: 10,000. */
  readonly timeoutMs?: number;
  /** How often to look for what LISTEN may have missed. Default: 1,000. Where LISTEN does not work, at most 100. */
  readonly pollMs?: number;
  /** Where the store's own connections go, if handlers go through PgBouncer. It must lead to the same database. */
  readonly directUrl?: string;
}

export type Settings = Required<Omit<PostgresStoreOptions, "directUrl">> & Pick<PostgresStoreOptions, "directUrl">;

export function requireUrl(url: unknown): string {
  if (typeof url === "string" && /^postgres(ql)?:\/\//.test(url)) return url;
  throw invalidArgument("Start the URL with postgres://.");
}

export function settingsFrom(options: PostgresStoreOptions): Settings {
  requireOptions(options, ["schema", "createSchema", "keepKeysMs", "timeoutMs", "pollMs", "directUrl"]);
  const { schema, createSchema = true, keepKeysMs = 30 * DAY_MS, timeoutMs = 10_000, pollMs = 1000 } = options;
  if (typeof createSchema !== "boolean") throw invalidArgument("Set createSchema to true or false.");
  return {
    schema: requireSchema(schema),
    createSchema,
    directUrl: options.directUrl === undefined ? undefined : requireUrl(options.directUrl),
    keepKeysMs: requireLimit("keepKeysMs", keepKeysMs, Number.MAX_SAFE_INTEGER),
    timeoutMs: requireLimit("timeoutMs", timeoutMs, MAX_TIMEOUT_MS),
    pollMs: requireLimit("pollMs", pollMs, MAX_POLL_MS),
  };
}
