// `socketgd connector` runs, checks or creates a connector module. This file checks the command line and loads only the
// action that was asked for. Service managers rely on the exit codes below.
import { parseArgs } from "node:util";
import { UsageError } from "../common.js";

const HELP = `Usage: socketgd connector <run|check|init> <dir> [options]

  run <dir>    connect the module in <dir> to its backend and serve tasks
  check <dir>  validate its config, call fetch and print the records, with no backend
  init <dir>   create a working module

Options:
  --config <file>      run, check: instead of <dir>/resources/config.json
  --data <dir>         run: the store and bl.log (default <dir>/data)
  --log-level <level>  run, check: debug, info, warn, error or silent (default info)
  --limit <count>      check: how many records to print (default 20)

Exit codes:
  0  done; for run, drained after SIGTERM or SIGINT
  1  the connector failed; for check, also a bad record
  2  a wrong command line, config or module
  3  drained at memoryMaxLowerLimit
  4  ended at once at memoryMaxUpperLimit
  5  the backend refused the credentials, or another process took this connector's place`;

const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"];

export async function connectorCommand(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      help: { type: "boolean", short: "h" },
      config: { type: "string" },
      data: { type: "string" },
      "log-level": { type: "string", default: "info" },
      limit: { type: "string", default: "20" },
    },
  });
  if (values.help) {
    console.log(HELP);
    return 0;
  }
  const [action, directory, ...extra] = positionals;
  const { config: configFile, data, "log-level": level, limit } = values;
  if (!directory || extra.length > 0) throw new UsageError(`Give one action and one directory.\n\n${HELP}`);
  if (!LOG_LEVELS.includes(level)) throw new UsageError(`--log-level must be one of ${LOG_LEVELS.join(", ")}.`);
  if (!/^\d+$/.test(limit)) throw new UsageError("--limit must be a whole number.");
  if (action === "run") return (await import("./run.js")).run(directory, { configFile, data, level });
  if (action === "check") return (await import("./check.js")).check(directory, { configFile, level, limit: +limit });
  if (action === "init") return (await import("./init.js")).init(directory);
  throw new UsageError(`There is no action "${action}".\n\n${HELP}`);
}
