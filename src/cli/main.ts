#!/usr/bin/env node
import { EXIT_FAILED, EXIT_USAGE, packageJson, UsageError } from "./common.js";

/** Resolves with the exit code. */
type Command = (args: string[]) => Promise<number>;

/** Each command is loaded when it is asked for, so none pays for another's dependencies. */
const COMMANDS: Record<string, { summary: string; load(): Promise<Command> }> = {
  connector: {
    summary: "run, check or create a connector module",
    load: async () => (await import("./connector/index.js")).connectorCommand,
  },
  inspect: {
    summary: "show a store's peers and backlog; resend or purge dead letters",
    load: async () => (await import("./inspect/index.js")).inspectCommand,
  },
  "postgres-schema": {
    summary: "print the SQL that creates a PostgresStore's schema",
    load: async () => (await import("./postgres-schema.js")).postgresSchemaCommand,
  },
};

const HELP = `Usage: socketgd <command> [options]

Commands:
${Object.entries(COMMANDS)
  .map(([name, { summary }]) => `  ${name.padEnd(17)}${summary}`)
  .join("\n")}

Options:
  -h, --help     show this; after a command, show that command's
  -v, --version  show the version`;

async function main([name, ...args]: string[]): Promise<number> {
  if (name === "--help" || name === "-h" || name === "help") console.log(HELP);
  else if (name === "--version" || name === "-v") console.log(packageJson().version);
  else if (name !== undefined && Object.hasOwn(COMMANDS, name)) return (await COMMANDS[name].load())(args);
  else throw new UsageError(name === undefined ? HELP : `There is no command "${name}".\n\n${HELP}`);
  return 0;
}

const USAGE_CODES = /^(ERR_PARSE_ARGS_|INVALID_CONFIG$|INVALID_CONNECTOR$|MISSING_DEPENDENCY$)/;

const exitCode = await main(process.argv.slice(2)).catch((error) => {
  console.error(error?.message ?? error);
  return error instanceof UsageError || USAGE_CODES.test(error?.code) ? EXIT_USAGE : EXIT_FAILED;
});

// Code that a command loaded may leave timers or sockets open. Output to a pipe must be written first.
process.stdout.write("", () => process.stderr.write("", () => process.exit(exitCode)));
