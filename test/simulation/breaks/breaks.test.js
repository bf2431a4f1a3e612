import { beforeAll, expect, test } from "vitest";
import { loadSimulation, search } from "../../../scripts/simulate.js";
import { BREAKS, faultAfter } from "./index.js";

// A break's seed catches it at once, until a change to the code moves the schedules. Later seeds then do.
const MAX_RUNS = 3000;
const sound = {};

beforeAll(async () => {
  for (const kind of new Set(BREAKS.map(({ simulation }) => simulation))) sound[kind] = await loadSimulation(kind);
});

test.for(BREAKS)("the $simulation simulation catches: $title", { timeout: 300_000 }, async (broken, { annotate }) => {
  const fault = await faultAfter(broken, MAX_RUNS);
  expect(fault?.error.message).toMatch(broken.breach);
  if (fault.seed > broken.seed + 100) await annotate(`Its seed is slow. ${fault.seed} catches it at once.`);
  const withoutBreak = await search(sound[broken.simulation], { mix: fault.mix, seed: fault.seed, runs: 1 });
  expect(withoutBreak.fault).toBeUndefined();
});
