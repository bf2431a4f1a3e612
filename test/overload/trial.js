// One fresh hub against one crowd: the load, then good behaviour until everything has settled.
import { setTimeout as sleep } from "node:timers/promises";
import { startChild } from "../support/child.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { Bystander } from "./bystander.js";
import { call } from "./commands.js";
import { MIB } from "./kinds.js";
import { audit, cameBack } from "./verdict.js";

/** Settling may take any time, as long as some message settles this often. */
const STALL_MS = 45_000;
const FREEING_MS = 10_000;
/** The hub is full once its memory has grown by less than this in this time. */
const FULL = { bytes: 4 * MIB, ms: 1000 };

const program = (name) => new URL(name, import.meta.url);

/** A fixed time would let a slow machine end the load before the hub has taken all that it is willing to. */
async function untilFull(hub) {
  let peakBytes = await call(hub, "peak");
  for (let before = -Infinity; peakBytes - before >= FULL.bytes; peakBytes = await call(hub, "peak")) {
    before = peakBytes;
    await sleep(FULL.ms);
  }
}

async function settle(hub, crowd) {
  let last;
  let changedAt;
  for (;;) {
    const crowdLedger = await call(crowd, "ledger");
    const messages = audit(await call(hub, "ledger"), crowdLedger);
    const progress = `${messages.accepted} ${messages.lost}`;
    if (progress !== last) [last, changedAt] = [progress, performance.now()];
    if (messages.lost + messages.open === 0 || performance.now() - changedAt > STALL_MS) return messages;
    await sleep(200);
  }
}

async function keptSince(before, hub) {
  const deadline = performance.now() + FREEING_MS;
  for (;;) {
    const { usedBytes, budgetBytes } = await call(hub, "memory");
    const kept = { usedBytes: usedBytes - before.usedBytes, budgetBytes: budgetBytes - before.budgetBytes };
    if (cameBack(kept) || performance.now() > deadline) return kept;
    await sleep(200);
  }
}

async function measure(hub, crowd, bystander, holdMs) {
  await until(() => bystander.gd.stats().protocol === 2);
  const before = await call(hub, "memory");
  await call(hub, "watch");
  bystander.start();
  await call(crowd, "load");
  await Promise.all([call(hub, "load").then(() => untilFull(hub)), sleep(holdMs)]);
  await Promise.all([call(hub, "behave"), call(crowd, "behave")]);
  const messages = await settle(hub, crowd);
  bystander.stop();
  await until(() => bystander.unanswered === 0, { what: "the bystander's answers" });
  const { errors, ...figures } = await call(hub, "finish");
  errors.push(...[...bystander.failures].map((code) => `the bystander met ${code}`));
  return { ...figures, errors, messages, p99Ms: bystander.p99Ms, kept: await keptSince(before, hub) };
}

/** Resolves with the measurements, or with `{ failure }` if the trial could not be finished. */
export async function runTrial({ kind, store, clients, heapMb, holdMs, clientUrl }) {
  const redis = store === "redis" ? await startRedis() : undefined;
  const execArgv = [`--max-old-space-size=${heapMb}`, "--expose-gc"];
  const hub = startChild(program("node.js"), { args: [kind, redis?.url ?? ""], execArgv });
  let crowd;
  let bystander;
  try {
    const url = `http://127.0.0.1:${(await hub.next("ready")).port}`;
    crowd = startChild(program("crowd.js"), { args: [clientUrl, url, kind, clients] });
    bystander = new Bystander(url);
    await crowd.next("ready");
    return await measure(hub, crowd, bystander, holdMs);
  } catch (error) {
    if (!hub.exit) return { failure: error.message };
    const reason = /FATAL ERROR.*/.exec(hub.stderr)?.[0] ?? hub.stderr.slice(-2000);
    return { failure: `the hub crashed (${hub.exit.signal ?? hub.exit.code}): ${reason}` };
  } finally {
    await Promise.all([bystander?.close(), crowd?.kill(), hub.kill()]);
    await redis?.stop();
  }
}
