import { describe, expect, test } from "vitest";
import { MIXES, play, scheduleFor } from "./pair.js";

// Fixed seeds, so that an unrelated change does not fail by chance. `npm run simulate` explores new ones.
const runs = Number(process.env.SIMULATION_RUNS ?? 500);
const firstSeed = Number(process.env.SIMULATION_SEED ?? 1);

describe("the promise holds between two peers", () => {
  test.each(Object.keys(MIXES))("through %s", { timeout: 60_000 + runs * 200 }, async (mix) => {
    let acked = 0;
    for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
      const { messages } = await play(scheduleFor(mix, seed)).catch((cause) => {
        throw new Error(`Replay: npm run simulate -- pair --mix "${mix}" --seed ${seed} --runs 1`, { cause });
      });
      acked += messages.filter((message) => message.ackSeen).length;
    }
    expect(acked).toBeGreaterThan(runs);
  });
});

test("a schedule plays the same every time", async () => {
  const story = ({ messages }) => messages.map(({ key, deliveries }) => [key, deliveries.map(({ id }) => id)]);
  for (let seed = 1; seed <= 20; seed++) {
    const schedule = scheduleFor("every fault", seed);
    expect(story(await play(schedule))).toEqual(story(await play(schedule)));
  }
});
