// Sends numbered messages both ways through two nodes while links, nodes and Redis are killed, then audits every
// delivery. `--short` is the form that the test suite runs. `--cluster` uses a Redis Cluster, whose masters are
// killed and whose slots are moved.
import { randomInt } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { Redis } from "ioredis";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { createHub } from "socketgd/server";
import { startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { freePort } from "../support/ports.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { startReplicatedCluster, startStandalone } from "./deployments.js";
import { audit, openLog } from "./log.js";
import { openStore } from "./store.js";

const FULL = { clients: 50, messages: 100_000, nodeKills: 20, redisFaults: 3 };
const SHORT = { clients: 10, messages: 5000, nodeKills: 3, redisFaults: 1 };
const CLUSTER = { clients: 30, messages: 30_000, nodeKills: 4, redisFaults: 4 };
const OPEN_CALLS_PER_FLOW = 20;
const PROXIES = 5;
const STALL_MS = 60_000;
/** In every payload, so that a search of Redis finds any that is left. */
const MARK = "chaos-payload";

const { short, cluster } = parseArgs({ options: { short: { type: "boolean" }, cluster: { type: "boolean" } } }).values;
const plan = cluster ? CLUSTER : short ? SHORT : FULL;
if (!hasRedis) throw new Error("The chaos run needs redis-server on PATH.");
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const figure = (count) => count.toLocaleString("en-US");
const startedAt = performance.now();
const perFlow = plan.messages / plan.clients;
const logPath = join(tempDir("chaos"), "log");
const log = openLog(logPath);
const problems = [];

const redis = await (cluster ? startReplicatedCluster() : startStandalone());
const ports = [await freePort(), await freePort()];
const everyNode = [];
const nodes = await Promise.all(ports.map(startNode));
const proxies = await Promise.all(times(PROXIES, () => startProxy(() => ports[randomInt(ports.length)])));
// The sender of the server's messages outlives the nodes, so it can say which acks it has seen.
const { store, close: closeStore } = openStore(redis.target);
const worker = createHub(null, { store });
watch(worker);
const clients = times(plan.clients, startClient);
const flows = clients.flatMap(({ name, gd, proxy }) => [
  { id: `up:${name}`, proxy, sentAtCut: 0, sent: 0, open: 0, call: (data) => gd.emitWithAck("up", data) },
  {
    id: `down:${name}`,
    proxy,
    sentAtCut: 0,
    sent: 0,
    open: 0,
    call: (data) => worker.to(name).emitWithAck("down", data),
  },
]);
let allowed = 0;
let settled = 0;

async function startNode(port) {
  const node = startChild(new URL("node.js", import.meta.url), { args: [port, redis.target, logPath] });
  everyNode.push(node);
  await node.next("ready");
  return node;
}

function watch(events) {
  for (const kind of ["reset", "superseded", "error"]) {
    events.on(kind, ({ code, message }) => code === "STORE_UNAVAILABLE" || problems.push(`${kind}: ${message}`));
  }
}

function startClient(index) {
  const name = `client-${index}`;
  const options = { transports: ["websocket"], forceNew: true, reconnectionDelay: 20, reconnectionDelayMax: 200 };
  const proxy = proxies[index % PROXIES];
  const gd = new SocketGD(io(proxy.url, { ...options, auth: { user: name } }));
  watch(gd.events);
  gd.handle("down", ({ n }, info) => {
    log.delivered(`down:${name}`, n, info);
    return n;
  });
  return { name, gd, proxy };
}

function pump(flow) {
  while (flow.open < OPEN_CALLS_PER_FLOW && flow.sent < allowed) void call(flow, flow.sent++);
}

async function call(flow, n) {
  flow.open++;
  try {
    const reply = await flow.call({ n, mark: MARK });
    log.acked(flow.id, n);
    if (reply !== n) problems.push(`${flow.id} ${n} got the reply ${reply}`);
  } catch (error) {
    problems.push(`${flow.id} ${n} failed: ${error.message}`);
  }
  flow.open--;
  settled++;
  pump(flow);
}

/** Lets each flow run to `allowedShare` of its messages, and waits until `settledShare` of all have settled. */
async function advance(allowedShare, settledShare) {
  allowed = Math.ceil(perFlow * allowedShare);
  flows.forEach(pump);
  while (settled < 2 * plan.messages * settledShare) {
    const before = settled;
    await until(() => settled > before, { timeoutMs: STALL_MS, intervalMs: 1, what: "any call to settle" });
  }
}

/** On a slow machine, cuts by the clock alone end every connection before it works, which rightly raises a warning. */
async function cutIfRecovered(proxy) {
  const carried = flows.filter((flow) => flow.proxy === proxy);
  if (carried.some(({ sent, open, sentAtCut }) => open > 0 && sent - open <= sentAtCut)) return;
  await proxy.cutAfter(randomInt(1, 5000));
  for (const flow of carried) flow.sentAtCut = flow.sent;
}

/** Each fault has its own share of the traffic, and falls in the midst of it. Returns the calls open at each. */
async function runFaults() {
  const faults = plan.nodeKills + plan.redisFaults;
  const redisTurns = times(plan.redisFaults, (index) => Math.floor(((index + 0.5) * faults) / plan.redisFaults));
  const openCalls = [];
  for (let turn = 0, nodeKills = 0; turn < faults; turn++) {
    const share = (slices) => slices / (faults + 1);
    await advance(share(turn + 1), share(turn + 0.1 + Math.random() * 0.3));
    openCalls.push(flows.reduce((sum, flow) => sum + flow.open, 0));
    if (redisTurns.includes(turn)) await redis.fault(redisTurns.indexOf(turn));
    else {
      const index = nodeKills++ % nodes.length;
      await nodes[index].kill();
      nodes[index] = await startNode(ports[index]);
    }
  }
  await advance(1, 1);
  return openCalls;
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

const cutter = setInterval(() => void cutIfRecovered(proxies[randomInt(PROXIES)]), 100);
const openCalls = await runFaults().catch((error) => (problems.push(error.message), [0]));
clearInterval(cutter);
await until(async () => (await payloadsInRedis()) === 0, { intervalMs: 100 }).catch(() => {});
const left = await payloadsInRedis();

for (const node of everyNode) {
  problems.push(...node.messages.filter(({ type }) => type === "problem").map(({ text }) => text));
  if (node.stderr || (node.exit && node.exit.signal !== "SIGKILL")) problems.push(`A node failed: ${node.stderr}`);
}
const ids = flows.map(({ id }) => id);
const counts = audit(readFileSync(logPath, "utf8"), ids, perFlow);
const cuts = proxies.reduce((sum, proxy) => sum + proxy.cuts, 0);
const seconds = ((performance.now() - startedAt) / 1000).toFixed(1);
console.log(`2 nodes, ${plan.clients} clients, ${figure(plan.messages)} messages each way, ${seconds} s
${cuts} link cuts, ${plan.nodeKills} node kills, ${redis.summary()} (at least ${figure(Math.min(...openCalls))} calls open at each fault)
${figure(counts.lost)} lost
${figure(counts.outOfOrder)} first deliveries out of order
${figure(counts.repeatsAfterAck)} repeats of a message whose ack the sender had seen
${figure(counts.flaggedRepeats)} other repeats flagged redelivered with their first key, ${figure(counts.unflaggedRepeats)} not
${figure(left)} messages left in Redis
${figure(problems.length)} failed calls, wrong replies, resets or errors`);
for (const problem of problems.slice(0, 20)) console.error(problem);

const faults = counts.lost + counts.outOfOrder + counts.repeatsAfterAck + counts.unflaggedRepeats;
if (faults + left + problems.length > 0) process.exitCode = 1;
await Promise.all([worker.close(), ...clients.map(({ gd }) => gd.close())]);
await Promise.all([closeStore(), ...proxies.map((proxy) => proxy.close()), ...nodes.map((node) => node.kill())]);
await redis.stop();
