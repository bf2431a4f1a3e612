// `socketgd inspect` reads a store that may be in use, and changes only its dead letters. It claims no name, prints no
// password or secret payload, and escapes all stored text for the terminal.
import { parseArgs } from "node:util";
import { messageOf } from "../../protocol/errors.js";
import { createHub, type DeadLetters } from "../../server/index.js";
import { EXIT_FAILED, EXIT_USAGE, UsageError } from "../common.js";
import { allIds, listDeadLetters, purge, remove, resend } from "./dead-letters.js";
import { openStore, type OpenStore } from "./open.js";
import { listPeers, showPeer } from "./peers.js";
import { EXIT_NOT_DONE, NotFound, type Report } from "./report.js";
import { print, printable, spellings } from "./text.js";

const DEFAULT_LIMIT = 50;
const MAX_LIMIT = 100_000;
const MAX_TIMEOUT_MS = 3_600_000;
const MAX_ID_LENGTH = 512;

const OPTIONS = {
  help: { type: "boolean", short: "h" },
  json: { type: "boolean" },
  payloads: { type: "boolean", default: false },
  limit: { type: "string" },
  after: { type: "string" },
  "max-read-bytes": { type: "string", default: "16777216" },
  all: { type: "boolean" },
  yes: { type: "boolean" },
  prefix: { type: "string" },
  sentinel: { type: "string" },
  schema: { type: "string" },
  "timeout-ms": { type: "string", default: "5000" },
} as const;

const HELP = `Usage: socketgd inspect <url | folder> [action] [options]

Actions that only read:
  peers           each peer's backlog, oldest message and owner, largest first (the default)
  peer <name>     one peer, and the messages that wait for it
  dead-letters    messages that failed, oldest first

Actions on dead letters:
  resend <id>...  mail these to their peers again; --all for every one
  remove <id>...  delete these
  purge --yes     delete every one

Options:
  --json                    print JSON
  --payloads                peer, dead-letters: print payloads and headers too, except secret ones
  --limit <count>           how many peers, messages or letters to print (default ${DEFAULT_LIMIT})
  --after <id>              dead-letters: start after this one
  --max-read-bytes <bytes>  peer: leave a larger backlog unread (default ${OPTIONS["max-read-bytes"].default})
  --prefix <prefix>         the RedisStore's prefix, after any keyPrefix (default socketgd)
  --sentinel <master>       the URL is a Sentinel's, and this is the master's name
  --schema <name>           the PostgresStore's schema (default socketgd)
  --timeout-ms <ms>         for connecting, each store call and each resend (default ${OPTIONS["timeout-ms"].default})

The URL starts with redis://, rediss://, postgres:// or postgresql://. For a Redis Cluster, give any
node's. Passwords can come from SOCKETGD_REDIS_PASSWORD, SOCKETGD_SENTINEL_PASSWORD and PGPASSWORD.

Exit codes:
  0  done
  1  the store cannot be reached, read or written
  2  a wrong command line, a folder or schema with no store, or a missing package
  3  no such peer or dead letter, or a secret one that cannot be resent`;

const parse = (args: string[]) => parseArgs({ args, allowPositionals: true, options: OPTIONS });

type Flags = ReturnType<typeof parse>["values"];
type Action = (opened: OpenStore) => Promise<Report>;

function wholeNumber(flags: Flags, name: "limit" | "max-read-bytes" | "timeout-ms", max: number): number {
  if (/^[1-9]\d*$/.test(flags[name] ?? "") && Number(flags[name]) <= max) return Number(flags[name]);
  throw new UsageError(`--${name} must be a whole number from 1 to ${max}.`);
}

function onDeadLetters(work: (letters: DeadLetters) => Promise<Report>): Action {
  return async ({ store }) => {
    // A hub with no server claims nothing. Left unheard, its events would be printed unescaped.
    const hub = createHub(null, { store });
    for (const event of ["warning", "undeliverable"] as const) hub.on(event, () => {});
    // The hub retries a write that fails, so only this event says why a resend ran out of time.
    let trouble: Error | undefined;
    hub.on("error", (error) => (trouble = error));
    try {
      return await work(hub.deadLetters);
    } catch (cause) {
      throw trouble ? new Error(`${messageOf(cause)} ${trouble.message}`, { cause }) : cause;
    } finally {
      await hub.close();
    }
  };
}

/** No error here quotes an argument: one that is out of place may be the URL, with its password. */
function actionOf([action = "peers", ...names]: string[], flags: Flags, timeoutMs: number): Action {
  const { payloads, all, yes } = flags;
  const limit = flags.limit === undefined ? DEFAULT_LIMIT : wholeNumber(flags, "limit", MAX_LIMIT);
  const maxReadBytes = wholeNumber(flags, "max-read-bytes", Number.MAX_SAFE_INTEGER);
  const after = flags.after && spellings(flags.after).at(-1);
  const expect = (met: boolean | undefined, form: string): void => {
    if (!met) throw new UsageError(`Use: socketgd inspect <url | folder> ${form}`);
  };
  const hasIds = names.length > 0 && names.every((id) => /^\d+:/.test(id) && id.length <= MAX_ID_LENGTH);
  // A filter that was ignored would make a change reach further than it was meant to.
  const unfiltered = after === undefined && flags.limit === undefined;

  switch (action) {
    case "peers":
      expect(names.length === 0, "peers");
      return ({ store, where }) => listPeers(store, limit, where);
    case "peer":
      expect(names.length === 1 && names[0] !== "", "peer <name>");
      return ({ store }) => showPeer(store, names[0], { limit, payloads, maxReadBytes });
    case "dead-letters":
      expect(names.length === 0, "dead-letters");
      return onDeadLetters((letters) => listDeadLetters(letters, { limit, after, payloads }));
    case "resend":
      expect(unfiltered && (all ? names.length === 0 : hasIds), "resend <id>... | resend --all");
      return onDeadLetters(async (letters) => resend(letters, all ? await allIds(letters) : names, timeoutMs));
    case "remove":
      expect(unfiltered && hasIds && !all, "remove <id>...");
      return onDeadLetters((letters) => remove(letters, names));
    case "purge":
      expect(unfiltered && names.length === 0 && yes, "purge --yes (it deletes every dead letter, for good)");
      return onDeadLetters(purge);
    default:
      throw new UsageError("Give the store, then one of: peers, peer, dead-letters, resend, remove, purge.");
  }
}

async function inspect(args: string[]): Promise<number> {
  const { values: flags, positionals } = parse(args);
  if (flags.help) {
    console.log(HELP);
    return 0;
  }
  const [location, ...words] = positionals;
  if (!location)
    throw new UsageError("Give a redis:// or postgres:// URL, or a FileStore's folder. See socketgd inspect --help.");
  const timeoutMs = wholeNumber(flags, "timeout-ms", MAX_TIMEOUT_MS);
  const action = actionOf(words, flags, timeoutMs);
  const { prefix, sentinel, schema } = flags;
  const opened = await openStore(location, { prefix, sentinel, schema, timeoutMs });
  try {
    const { json, lines, exitCode = 0 } = await action(opened);
    print(flags.json ? JSON.stringify(json, null, 2).split("\n") : lines);
    return exitCode;
  } finally {
    await opened.close();
  }
}

export async function inspectCommand(args: string[]): Promise<number> {
  try {
    return await inspect(args);
  } catch (error) {
    const { code = "" } = error as { code?: string };
    // Node's own text would quote the argument.
    const text = code.startsWith("ERR_PARSE_ARGS_")
      ? "An option is unknown, or its value is wrong or missing. See socketgd inspect --help."
      : messageOf(error);
    console.error(printable(text));
    if (error instanceof NotFound) return EXIT_NOT_DONE;
    const isUsage = error instanceof UsageError || /^(ERR_PARSE_ARGS_|INVALID_ARGUMENT|MISSING_DEPENDENCY)/.test(code);
    return isUsage ? EXIT_USAGE : EXIT_FAILED;
  }
}
