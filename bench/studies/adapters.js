// What the event log and receipts add to a hub on Redis. The hub has a process of its own, so the CPU time of the
// clients, the log's server and Redis is not counted.
import { SocketGD } from "socketgd";
import { requestReceipts } from "socketgd/receipts";
import { until } from "../../test/support/wait.js";
import { connectSocket, startHttp } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { startRemote } from "../remote.js";

const WORKER = new URL("adapters-worker.js", import.meta.url);
const BURST = 100_000;
const patiently = { timeoutMs: 300_000, intervalMs: 20 };

const LOGS = {
  "log at the level none": { log: "function", level: "none" },
  "log to a function": { log: "function" },
  "log to Archeo's API": { log: "archeo-api" },
  "log with a request for each record": { log: "internal" },
};
const RECEIPTS = {
  "receipt to a function": { receipts: "function" },
  "receipt to the sender": { receipts: "sender" },
};

// A plain message is far cheaper when one peer's messages share frames and commits, so the ratios differ by load.
const LOADS = {
  "100 peers, 1 in flight each": { peers: 100, inFlight: 1, messages: 4000 },
  "1 peer, 1,000 in flight": { peers: 1, inFlight: 1000, messages: 6000 },
};
const PEERS = 100;

async function startCase(setup, { redis, redisUrl, profile }) {
  const server = await startHttp();
  server.http.on("request", (request, response) => request.resume().on("end", () => response.end()));
  const hub = await startRemote(WORKER, { profile });
  const port = await hub.call("start", { ...setup, redisUrl, logUrl: `http://127.0.0.1:${server.port}` });
  const options = setup.receipts === "sender" ? { headers: requestReceipts("application") } : {};
  let receiptsDue = 0;
  const clients = [];
  for (let nth = 0; nth < PEERS; nth++) {
    const socket = await connectSocket(port, { auth: { name: `peer-${nth}` } });
    clients.push(new SocketGD(socket, { maxPendingMessages: BURST }).handle("$receipt", () => void receiptsDue--));
  }

  /** Resolves with the hub's totals once the messages, and all that follows from them, are through. */
  async function send({ peers, inFlight, messages }) {
    let sent = 0;
    if (options.headers) receiptsDue += messages;
    async function lane(gd) {
      while (sent < messages) await gd.emitWithAck("message", smallObject(sent++), options);
    }
    await Promise.all(Array.from({ length: peers * inFlight }, (_, nth) => lane(clients[nth % peers])));
    await hub.call("drain");
    await until(() => receiptsDue <= 0, patiently);
    return hub.call("totals");
  }

  async function stop() {
    await Promise.all(clients.map((gd) => gd.close()));
    await hub.stop();
    server.http.close().closeAllConnections();
    await redis.command("flushall");
  }
  return { send, stop };
}

/** Returns the microseconds for each message, under each load. */
async function costsOf(setup, options) {
  const { send, stop } = await startCase(setup, options);
  const costs = {};
  for (const [name, load] of Object.entries(LOADS)) {
    const warm = await send({ ...load, messages: load.messages / 2 });
    costs[name] = ((await send(load)).cpuMicroseconds - warm.cpuMicroseconds) / load.messages;
  }
  await stop();
  return costs;
}

async function costFigures(cases, options) {
  const figures = {};
  let plain;
  for (const [label, setup] of Object.entries(cases)) {
    if (!options.keep(`Redis, ${label}`)) continue;
    options.progress(label);
    plain ??= await costsOf({}, options);
    for (const [load, cost] of Object.entries(await costsOf(setup, options))) {
      figures[`${load}: plain message, µs`] = plain[load];
      figures[`${load}: ${label}, ratio`] = cost / plain[load];
    }
  }
  return { title: "CPU time of a hub on Redis for each message", figures };
}

export const logCost = (options) => costFigures(LOGS, options);
export const receiptCost = (options) => costFigures(RECEIPTS, options);

export async function logBurst(options) {
  const figures = {};
  if (options.redis) {
    const { send, stop } = await startCase({ log: "archeo-api" }, options);
    const { delivered } = await send({ peers: 1, inFlight: BURST, messages: BURST });
    await stop();
    Object.assign(figures, { "records delivered": delivered, "records dropped": 2 * BURST - delivered });
  }
  return { title: "A burst of 100,000 messages to a hub on Redis, logged at minimum to Archeo's API", figures };
}
