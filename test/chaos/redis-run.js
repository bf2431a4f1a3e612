// Sends numbered messages both ways through two nodes while links, nodes and Redis are killed, then audits every
// delivery. `--cluster` uses a Redis Cluster, whose masters are killed and whose slots are moved.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { Redis } from "ioredis";
import { createHub } from "socketgd/server";
import { tempDir } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { until } from "../support/wait.js";
import { startClients, watch } from "./clients.js";
import { startReplicatedCluster, startStandalone } from "./deployments.js";
import { audit, openLog } from "./log.js";
import { startNodes } from "./nodes.js";
import { openStore } from "./store.js";
import { Traffic } from "./traffic.js";

const FULL = { clients: 50, messages: 100_000, nodeKills: 20, redisFaults: 3 };
const SHORT = { clients: 10, messages: 5000, nodeKills: 3, redisFaults: 1 };
const CLUSTER = { clients: 30, messages: 30_000, nodeKills: 4, redisFaults: 4 };
/** In every payload, so that a search of Redis finds any that is left. */
const MARK = "chaos-payload";

const { short, cluster } = parseArgs({ options: { short: { type: "boolean" }, cluster: { type: "boolean" } } }).values;
const plan = cluster ? CLUSTER : short ? SHORT : FULL;
if (!hasRedis) throw new Error("The chaos run needs redis-server on PATH.");
const figure = (count) => count.toLocaleString("en-US");
const startedAt = performance.now();
const perFlow = plan.messages / plan.clients;
const logPath = join(tempDir("chaos"), "log");
const log = openLog(logPath);
const problems = [];

const redis = await (cluster ? startReplicatedCluster() : startStandalone());
const nodes = await startNodes(new URL("node.js", import.meta.url), [redis.target, logPath]);
// The sender of the server's messages outlives the nodes, so it can say which acks it has seen.
const { store, close: closeStore } = openStore(redis.target);
const worker = createHub(null, { store });
watch(worker, problems);
const { clients, cuts, closeClients } = await startClients(plan.clients, nodes.ports, problems);
for (const { name, gd } of clients) {
  gd.handle("down", ({ n }, info) => {
    log.delivered(`down:${name}`, n, info);
    return n;
  });
}
const flows = clients.flatMap(({ name, gd, proxy }) => [
  flowOf(`up:${name}`, proxy, (data) => gd.emitWithAck("up", data)),
  flowOf(`down:${name}`, proxy, (data) => worker.to(name).emitWithAck("down", data)),
]);

function flowOf(id, proxy, send) {
  async function call(n) {
    try {
      const reply = await send({ n, mark: MARK });
      log.acked(id, n);
      if (reply !== n) problems.push(`${id} ${n} got the reply ${reply}`);
    } catch (error) {
      problems.push(`${id} ${n} failed: ${error.message}`);
    }
  }
  return { id, proxy, call };
}

/** Reads every key itself, and does not take the store's word. */
async function payloadsInRedis() {
  const counts = await Promise.all(redis.masters().map(payloadsOn));
  return counts.reduce((sum, count) => sum + count);
}

async function payloadsOn({ url }) {
  const client = new Redis(url);
  let count = 0;
  for (const key of await client.keys("*")) {
    const values = (await client.type(key)) === "hash" ? client.hvalsBuffer(key) : client.zrangeBuffer(key, 0, -1);
    for (const value of await values) count += value.latin1Slice().split(MARK).length - 1;
  }
  client.disconnect();
  return count;
}

const traffic = new Traffic(flows, perFlow);
await traffic
  .run({ nodeKills: plan.nodeKills, killNode: nodes.killNext, storeFaults: plan.redisFaults, harmStore: redis.fault })
  .catch((error) => problems.push(error.message));
await until(async () => (await payloadsInRedis()) === 0, { intervalMs: 100 }).catch(() => {});
const left = await payloadsInRedis();

problems.push(...nodes.problems());
const ids = flows.map(({ id }) => id);
const counts = audit(readFileSync(logPath, "utf8"), ids, perFlow);
const seconds = ((performance.now() - startedAt) / 1000).toFixed(1);
console.log(`2 nodes, ${plan.clients} clients, ${figure(plan.messages)} messages each way, ${seconds} s
${cuts()} link cuts, ${plan.nodeKills} node kills, ${redis.summary()} (at least ${figure(Math.min(...traffic.openAtFaults))} calls open at each fault)
${figure(counts.lost)} lost
${figure(counts.outOfOrder)} first deliveries out of order
${figure(counts.repeatsAfterAck)} repeats of a message whose ack the sender had seen
${figure(counts.flaggedRepeats)} other repeats flagged redelivered with their first key, ${figure(counts.unflaggedRepeats)} not
${figure(left)} messages left in Redis
${figure(problems.length)} failed calls, wrong replies, resets or errors`);
for (const problem of problems.slice(0, 20)) console.error(problem);

const faults = counts.lost + counts.outOfOrder + counts.repeatsAfterAck + counts.unflaggedRepeats;
if (faults + left + problems.length > 0) process.exitCode = 1;
await Promise.all([worker.close(), closeClients()]);
await Promise.all([closeStore(), nodes.stop()]);
await redis.stop();
