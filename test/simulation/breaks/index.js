// Deliberate breaks of the source. Each must make a simulation fail, or the simulation proves less than it seems to.
// A break replaces one piece of text in one file as that is bundled, and names a schedule that catches it.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../../scripts/entries.js";
import { loadSimulation, search } from "../../../scripts/simulate.js";
import { HUB_BREAKS } from "./hub.js";
import { PAIR_BREAKS } from "./pair.js";

export const BREAKS = [
  ...PAIR_BREAKS.map((each) => ({ ...each, simulation: "pair" })),
  ...HUB_BREAKS.map((each) => ({ ...each, simulation: "hub" })),
];

function pluginFor({ title, file, replace: [text, replacement] }) {
  const path = join(root, file);
  const pieces = readFileSync(path, "utf8").split(text);
  if (pieces.length !== 2)
    throw new Error(`"${title}" needs its text once in ${file}, not ${pieces.length - 1} times.`);
  const load = (request) => (request.path === path ? { contents: pieces.join(replacement), loader: "ts" } : undefined);
  return { name: "break", setup: (bundler) => bundler.onLoad({ filter: /\.ts$/ }, load) };
}

/** Plays up to `runs` schedules on the broken source, from the break's own seed on. Returns the first fault. */
export async function faultAfter(broken, runs) {
  const simulation = await loadSimulation(broken.simulation, [pluginFor(broken)]);
  return (await search(simulation, { mix: broken.mix, seed: broken.seed, runs })).fault;
}
