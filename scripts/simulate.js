// Plays seeded schedules against the source, outside vitest, which would slow them several times over.
import { fork } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { build } from "esbuild";
import { libraryEntries, root } from "./entries.js";

const SIMULATIONS = { hub: "test/simulation/hub/index.js", pair: "test/simulation/pair.js" };
const USAGE = `Usage: npm run simulate -- hub|pair [--runs N] [--seed S] [--mix M] [--jobs J] [--schedule FILE]

Plays N schedules (default 1000), with the seeds from S on (default: from the time). Without --mix, the mixes take
turns. --schedule plays the one schedule in a JSON file instead.`;
const script = fileURLToPath(import.meta.url);

const publicNames = {
  name: "public-names",
  setup(bundler) {
    bundler.onResolve({ filter: /^socketgd($|\/)/ }, ({ path }) => {
      return { path: join(root, libraryEntries.find(({ specifier }) => specifier === path).source) };
    });
  },
};

/** Bundles a simulation with the source, and imports it. An esbuild plugin may alter the source on the way. */
export async function loadSimulation(kind, plugins = []) {
  const folder = mkdtempSync(join(tmpdir(), "socketgd-simulation-"));
  const outfile = join(folder, `${kind}.mjs`);
  const from = JSON.stringify(script);
  try {
    await build({
      entryPoints: [join(root, SIMULATIONS[kind])],
      outfile,
      bundle: true,
      format: "esm",
      platform: "node",
      target: `node${process.versions.node}`,
      loader: { ".lua": "text" },
      // Bundled CommonJS dependencies need a `require`.
      banner: { js: `const require = (await import("node:module")).createRequire(${from});` },
      plugins: [...plugins, publicNames],
    });
    return await import(pathToFileURL(outfile).href);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** The error that the schedule ends in, if any. */
async function faultOf({ play }, schedule) {
  try {
    await play(schedule);
  } catch (error) {
    return error;
  }
  return undefined;
}

/**
 * Plays every `stride`th of `runs` seeds, up to the first fault. Returns the number of clean schedules of each mix,
 * and that fault as `{ mix, seed, error }`.
 */
export async function search(simulation, { seed: firstSeed, runs, mix: onlyMix, offset = 0, stride = 1 }) {
  const mixes = onlyMix ? [onlyMix] : Object.keys(simulation.MIXES);
  const counts = Object.fromEntries(mixes.map((mix) => [mix, 0]));
  // Collecting stacks is most of the cost of an error. The replay of a fault has them again.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    for (let seed = firstSeed + offset; seed < firstSeed + runs; seed += stride) {
      const mix = mixes[seed % mixes.length];
      const error = await faultOf(simulation, simulation.scheduleFor(mix, seed));
      if (error) return { counts, fault: { mix, seed, error } };
      counts[mix]++;
    }
    return { counts };
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** Removes runs of steps for as long as the schedule still breaks the same rule. */
export async function shrink(simulation, schedule) {
  const ruleOf = (error) => error?.message.split(":")[0];
  let error = await faultOf(simulation, schedule);
  let { steps } = schedule;
  for (let before = Infinity; error && steps.length < before;) {
    before = steps.length;
    for (let size = Math.ceil(before / 2); size >= 1; size = size > 3 ? Math.ceil(size / 2) : size - 1) {
      for (let from = steps.length - size; from >= 0; from--) {
        const fewer = steps.toSpliced(from, size);
        const fault = await faultOf(simulation, { ...schedule, steps: fewer });
        if (ruleOf(fault) !== ruleOf(error)) continue;
        [steps, error] = [fewer, fault];
        from = Math.min(from, steps.length - size + 1);
      }
    }
  }
  return { schedule: { ...schedule, steps }, error };
}

function formatSchedule({ steps, ...setting }) {
  const lines = steps.map((step) => `  ${JSON.stringify(step)}`);
  return `${JSON.stringify(setting).slice(0, -1)},"steps":[\n${lines.join(",\n")}\n]}`;
}

async function reportFault(kind, simulation, { mix, seed }) {
  const { schedule, error } = await shrink(simulation, simulation.scheduleFor(mix, seed));
  console.error(`\n${error?.stack ?? "A fault did not come again when its schedule was replayed."}`);
  console.error(`\n${formatSchedule(schedule)}`);
  console.error(`\nReplay: npm run simulate -- ${kind} --mix ${JSON.stringify(mix)} --seed ${seed} --runs 1`);
}

/** Each job is this script again, with its share of the seeds. */
function searchInChild(kind, request) {
  return new Promise((resolve, reject) => {
    const child = fork(script, [kind, "--share", JSON.stringify(request)]);
    child.once("message", resolve);
    child.once("close", (code) => reject(new Error(`A job ended with code ${code} and no result.`)));
  });
}

function readArguments() {
  const names = ["runs", "seed", "mix", "jobs", "schedule", "share"];
  const options = Object.fromEntries(names.map((name) => [name, { type: "string" }]));
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (positionals.length !== 1 || !Object.hasOwn(SIMULATIONS, positionals[0])) throw new Error("Name a simulation.");
  const whole = (name, fallback, lowest) => {
    const value = Number(values[name] ?? fallback);
    if (Number.isSafeInteger(value) && value >= lowest) return value;
    throw new Error(`Set --${name} to a whole number from ${lowest}.`);
  };
  const [runs, jobs, seed] = [whole("runs", 1000, 1), whole("jobs", 1, 1), whole("seed", Date.now() % 2 ** 31, 0)];
  return { ...values, kind: positionals[0], runs, jobs, seed };
}

function refuse(reason) {
  console.error(`${reason}\n\n${USAGE}`);
  return 2;
}

/** Returns the exit code. */
async function main({ kind, runs, seed, mix, jobs, schedule, share }) {
  const simulation = await loadSimulation(kind);
  if (mix !== undefined && !Object.hasOwn(simulation.MIXES, mix)) {
    return refuse(`Set --mix to one of: ${Object.keys(simulation.MIXES).join(", ")}.`);
  }
  if (share) {
    process.send(await search(simulation, JSON.parse(share)), () => process.disconnect());
    return 0;
  }
  if (schedule) {
    const error = await faultOf(simulation, JSON.parse(readFileSync(schedule, "utf8")));
    console.log(error?.stack ?? "No fault.");
    return error ? 1 : 0;
  }
  const startedAt = performance.now();
  const shares = Array.from({ length: jobs }, (_, offset) => ({ seed, runs, mix, offset, stride: jobs }));
  const results = await Promise.all(
    shares.map((each) => (jobs > 1 ? searchInChild(kind, each) : search(simulation, each))),
  );
  const seconds = (performance.now() - startedAt) / 1000;
  let total = 0;
  for (const name of Object.keys(results[0].counts)) {
    const count = results.reduce((sum, { counts }) => sum + counts[name], 0);
    console.log(`${String(count).padStart(8)}  ${name}`);
    total += count;
  }
  console.log(
    `${String(total).padStart(8)}  ${kind} schedules without a fault, from seed ${seed}, in ${seconds.toFixed(1)} s`,
  );
  const fault = results.find((result) => result.fault)?.fault;
  if (fault) await reportFault(kind, simulation, fault);
  return fault ? 1 : 0;
}

if (process.argv[1] === script) {
  let request;
  try {
    request = readArguments();
  } catch (error) {
    process.exitCode = refuse(error.message);
  }
  if (request) process.exitCode = await main(request);
}
