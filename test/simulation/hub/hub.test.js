import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { MIXES, play, scheduleFor } from "./index.js";

const RUNS = 80;
const REGRESSIONS = new URL("regressions/", import.meta.url);

/** What each mix is for. A generator that stopped producing these would pass every check. */
const EXERCISED = {
  moves: ["takeover", "reload", "repeat", "SUPERSEDED", "CLEARED"],
  logins: ["new login", "stopped login"],
  pauses: ["freeze", "takeover", "repeat"],
  rooms: ["room outcome", "expiry"],
  "full mailboxes": ["OUTBOX_FULL", "late"],
  expiry: ["expiry", "PEER_EXPIRED", "reset"],
  closes: ["CLOSED"],
  kills: ["kill", "kill before", "kill after", "repeat"],
  "store faults": ["fail before", "fail after", "late", "turn down", "lost hint", "STORE_UNAVAILABLE"],
  "faults at close": ["CLOSED", "fail after", "late"],
  "faults at expiry": ["PEER_EXPIRED", "fail after", "late", "reset"],
  "one bad name": ["fail before", "room outcome"],
  "slow replies": ["lost hint"],
  "every fault": ["kill", "late", "takeover", "OUTBOX_FULL", "CLOSED"],
  "identify faults": ["identify throws", "identify rejects", "identify is late", "identify hangs", "last place"],
  "little memory": ["slowed", "rate limited", "OUTBOX_FULL", "takeover"],
  "shared bodies": ["reference", "swept body", "kill", "late", "takeover", "OUTBOX_FULL", "PEER_EXPIRED"],
  presence: ["online", "offline", "seen online", "seen offline", "disconnect", "everyone", "several rooms", "kill"],
  removals: ["removal", "quiet removal", "PEER_REMOVED", "reference", "takeover", "reset"],
  "faults at removal": ["removal", "quiet removal", "PEER_REMOVED", "kill after", "fail after", "late"],
};
const ALWAYS_EXERCISED = ["ack", "stored", "dead letter", "EXPIRED", "ABORTED", "REJECTED"];

describe("a hub keeps the promise", () => {
  test.each(Object.keys(MIXES))("through %s", async (mix) => {
    const totals = {};
    for (let seed = 0; seed < RUNS; seed++) {
      const { counts } = await play(scheduleFor(mix, seed)).catch((cause) => {
        const replay = `npm run simulate -- hub --mix "${mix}" --seed ${seed} --runs 1`;
        throw new Error(`${cause.message}\nReplay: ${replay}`, { cause });
      });
      for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count;
    }
    expect(totals.ack).toBeGreaterThan(RUNS);
    for (const what of [...ALWAYS_EXERCISED, ...EXERCISED[mix]]) expect(totals[what], what).toBeGreaterThan(0);
  });
});

test("a schedule plays the same every time", async () => {
  const story = ({ counts, messages }) => [
    counts,
    messages.map(({ copies }) => [...copies.values()].map(({ key, failures }) => [key, failures])),
  ];
  for (let seed = 0; seed < 20; seed++) {
    const schedule = scheduleFor("every fault", seed);
    expect(story(await play(JSON.parse(JSON.stringify(schedule))))).toEqual(story(await play(schedule)));
  }
});

describe("a schedule that once found a fault passes", () => {
  test.each(readdirSync(REGRESSIONS))("%s", async (file) => {
    const schedule = JSON.parse(readFileSync(new URL(file, REGRESSIONS), "utf8"));
    // The delays come from the seed, and shift whenever the hub's calls change, so its neighbours are played too.
    for (let shift = 0; shift < 20; shift++) {
      await expect(play({ ...schedule, seed: schedule.seed + shift })).resolves.toBeDefined();
    }
  });
});
