// Plays the current build against the released one, to show whether a change has cost speed.
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { root } from "../scripts/entries.js";
import { releasedUrl } from "../test/support/released.js";
import { playMatch } from "./match.js";
import { median } from "./statistics.js";

const ENTRY_POINTS = ["socketgd", "socketgd/file", "socketgd/redis", "socketgd/server"];
const PAIR = { contender: "socketgd", inFlight: 1000 };
const REDIS_HUB = { contender: "socketgd hub, Redis", inFlight: 1000 };
const BINARY = { contender: "socketgd", binaryBytes: 64_000, inFlight: 64 };

const CASES = {
  "emit, client to server": PAIR,
  "emit, server to client": { ...PAIR, down: true },
  emitWithAck: { ...PAIR, contender: "socketgd emitWithAck" },
  "one in flight": { contender: "socketgd", load: "pingPong" },
  "1,000 clients on a hub": { contender: "socketgd hub", clients: 1000, inFlight: 1 },
  "client to hub, Redis": REDIS_HUB,
  "hub to client, Redis": { ...REDIS_HUB, down: true },
  "64 kB binary, client to server": BINARY,
  "64 kB binary, server to client": { ...BINARY, down: true },
};

/** An old dist/ would pass the comparison for code that it does not hold. */
export function isBuildCurrent() {
  const changedAt = (...path) => statSync(join(root, ...path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const builtAt = changedAt("dist/index.js");
  return readdirSync(join(root, "src"), { recursive: true }).every((file) => changedAt("src", file) <= builtAt);
}

/** Resolves with a row for each case. A ratio is the current build's figure over the release's. */
export async function playAgainstRelease({ keep, redis, ...options }) {
  const urls = await Promise.all(ENTRY_POINTS.map(async (specifier) => [specifier, await releasedUrl(specifier)]));
  const entries = [{ label: "released", entryUrls: Object.fromEntries(urls) }, { label: "current" }];
  const cpuUs = (row) => row.serverCpuUs + row.clientCpuUs;
  const rows = [];
  for (const [title, shared] of Object.entries(CASES).filter(([title]) => keep(title))) {
    const match = await playMatch({ title, shared, entries }, { ...options, swapsOrder: true });
    const [released, current] = match.rows;
    // The two turns of a round are next to each other in time, so a slow spell of the machine mostly cancels out.
    const ratios = current.values.map((value, round) => value / released.values[round]);
    rows.push({ title, released, current, ratios, ratio: median(ratios), cpuRatio: cpuUs(current) / cpuUs(released) });
    await redis?.command("flushall");
  }
  return rows;
}
