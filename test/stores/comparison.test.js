// The simulations run on MemoryStore. What they prove holds for another store only if it gives the same answers.
//   COMPARISON_RUNS=2000 npx vitest run test/stores/comparison.test.js   a long run, on new seeds
//   COMPARISON_SEED=7                                                    the first seed
import { randomInt } from "node:crypto";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { compareWithMemory } from "./comparison/compare.js";
import { Reach } from "./comparison/reach.js";
import { STORES } from "./comparison/stores.js";

const { COMPARISON_RUNS, COMPARISON_SEED } = process.env;
const firstSeed = Number(COMPARISON_SEED ?? (COMPARISON_RUNS ? randomInt(1000, 2 ** 31) : 1));

/** A shorter run may miss a rare kind of result. The fixed seeds are known to reach them all sooner. */
const SEQUENCES_FOR_FULL_REACH = firstSeed === 1 ? 40 : 1000;
const TIMEOUT_PER_SEQUENCE_MS = 15_000;

for (const { title, isAtHand, sequences: usualSequences, start } of STORES) {
  const sequences = Number(COMPARISON_RUNS ?? usualSequences);

  describe.skipIf(!isAtHand)(title, () => {
    let backend;
    beforeAll(async () => void (backend = await start()));
    afterAll(() => backend?.stop());

    const timeout = Math.min(60_000 + sequences * TIMEOUT_PER_SEQUENCE_MS, 2 ** 31 - 1);
    test(`answers ${sequences} random sequences of calls as MemoryStore does`, { timeout }, async () => {
      const reach = new Reach();
      for (let seed = firstSeed; seed < firstSeed + sequences; seed++) {
        const store = await backend.openEmpty();
        try {
          await compareWithMemory(store, seed, { onOutcome: reach.follow() });
        } catch (error) {
          error.message += `\nTo replay it, set COMPARISON_SEED=${seed} COMPARISON_RUNS=1`;
          throw error;
        } finally {
          await store.close();
        }
      }
      if (COMPARISON_RUNS) console.log(`${title}: ${reach.calls} calls agreed, from seed ${firstSeed} on.`);
      expect(reach.calls).toBeGreaterThan(sequences * 200);
      if (sequences >= SEQUENCES_FOR_FULL_REACH) expect([...reach.missed]).toEqual([]);
    });
  });
}
