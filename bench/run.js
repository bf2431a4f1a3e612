// npm run bench -- [names] [--all] [--rounds 5] [--seconds 1] [--minutes 10] [--only text] [--profile folder]
// --write also puts the matches' figures into docs/performance.md and its chart.
// With no names it runs the matches; --all adds the studies, except the soaks, which must be named and last --minutes.
// --released plays the current build against the released one instead, and writes no file.
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { parseArgs } from "node:util";
import { hasPostgres, hasRedis } from "../test/support/needs.js";
import { startPostgres } from "../test/support/postgres.js";
import { startRedis } from "../test/support/redis.js";
import { playMatch } from "./match.js";
import { matches } from "./matches.js";
import { writePage } from "./page.js";
import { isBuildCurrent, playAgainstRelease } from "./released.js";
import { matchTable, releaseTable, studyTable } from "./report.js";
import { studies } from "./studies/index.js";

const text = { type: "string" };
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    all: { type: "boolean" },
    released: { type: "boolean" },
    write: { type: "boolean" },
    rounds: text,
    seconds: text,
    minutes: text,
    only: text,
    profile: text,
  },
});
const everyStudy = Object.keys(studies).filter((name) => !name.startsWith("soak"));
const names = positionals.length > 0 ? positionals : [...Object.keys(matches), ...(flags.all ? everyStudy : [])];
const rounds = Number(flags.rounds ?? (flags.released ? 7 : 5));
const seconds = Number(flags.seconds ?? 1);
const minutes = Number(flags.minutes ?? 10);
const known = [...Object.keys(matches), ...Object.keys(studies)];
if (!names.every((name) => known.includes(name)) || !(rounds >= 1 && seconds > 0 && minutes >= 1)) {
  console.error(`Name any of: ${known.join(", ")}. --rounds, --seconds and --minutes take positive numbers.`);
  process.exit(2);
}

if (flags.released && (positionals.length > 0 || flags.all)) {
  console.error("--released has cases of its own. Pick among them with --only.");
  process.exit(2);
}
const isComplete = Object.keys(matches).every((name) => names.includes(name)) && !flags.only;
const hasServers = hasRedis && hasPostgres;
if (flags.write && (!isComplete || !hasServers || flags.profile || flags.released || rounds < 5 || seconds < 1)) {
  console.error(
    "--write needs Redis, PostgreSQL, and every match at five rounds of a second or more, with no profile.",
  );
  process.exit(2);
}
if ((flags.released || flags.write) && !isBuildCurrent()) {
  console.error("src/ has changed since the last build. Run: npm run build:js");
  process.exit(2);
}

function progress(line) {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${line}`);
  else if (line) console.error(line);
}

if (!hasRedis) console.error("redis-server is not installed, so the cases that need it are left out.");
const redis = hasRedis ? await startRedis() : undefined;
const keep = (label) => (hasRedis || !label.includes("Redis")) && label.includes(flags.only ?? "");
const options = { rounds, seconds, minutes, progress, keep, redis, redisUrl: redis?.url, profile: flags.profile };

if (flags.released) {
  const rows = await playAgainstRelease(options);
  progress("");
  console.log(releaseTable(rows));
  await redis?.stop();
  process.exit(0);
}

const machine = {
  cpu: cpus()[0].model,
  cores: availableParallelism(),
  node: process.version,
  redis: redis && execFileSync("redis-server", ["--version"], { encoding: "utf8" }).match(/v=(\S+)/)[1],
};

const results = {};
for (const name of names) {
  const { needsPostgres } = matches[name] ?? studies[name];
  if (needsPostgres && !hasPostgres) {
    console.error(`PostgreSQL is not installed, so "${name}" is left out.`);
    continue;
  }
  progress(`${name}: starting`);
  // A server of its own, so that its vacuums and checkpoints disturb nothing that comes later.
  const postgres = needsPostgres ? await startPostgres() : undefined;
  if (postgres) machine.postgres = (await postgres.query("show server_version"))[0].server_version;
  const given = { ...options, postgres, postgresUrl: postgres?.url };
  results[name] = await (matches[name] ? playMatch(matches[name], given) : studies[name](given));
  await postgres?.stop();
  progress("");
  console.log(matches[name] ? matchTable(results[name]) : studyTable(results[name]));
  if (results[name].failures?.length > 0) process.exitCode = 1;
  await redis?.command("flushall");
}
await redis?.stop();

const folder = new URL("results/", import.meta.url);
mkdirSync(folder, { recursive: true });
writeFileSync(new URL("latest.json", folder), `${JSON.stringify({ machine, rounds, seconds, results }, null, 2)}\n`);
console.log("\nWrote bench/results/latest.json");
if (flags.write) {
  writePage(results);
  console.log("Wrote docs/performance.md and docs/benchmark.svg");
}
