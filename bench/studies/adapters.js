// What the event log and receipts add to a hub on Redis. The hub has a process of its own, so the CPU time of the
// clients, the log's server and Redis is not counted.
import { SocketGD } from "socketgd";
import { requestReceipts } from "socketgd/receipts";
import { until } from "../../test/support/wait.js";
import { connectSocket, startHttp } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { startRemote } from "../remote.js";
import { median } from "../statistics.js";

const WORKER = new URL("adapters-worker.js", import.meta.url);
const BURST = 100_000;
const patiently = { timeoutMs: 300_000, intervalMs: 20 };

const LOGS = {
  "log at the level none": { log: "function", level: "none" },
  "log to a function": { log: "function" },
  "log to Archeo's API": { log: "archeo-api" },
  "log with a request for each record": { log: "internal" },
  "floor: two rows written, read and deleted": { floor: "rows" },
  "floor: two bare HTTP requests": { floor: "requests" },
};
const RECEIPTS = {
  "receipt to a function": { receipts: "destination" },
  "receipt to the sender": { receipts: "sender" },
  "floor: a bare message back": { floor: "message" },
};
const BURSTS = { "log to Archeo's API": LOGS["log to Archeo's API"], ...RECEIPTS };

// A plain message is far cheaper when one peer's messages share frames and commits, so the ratios differ by load.
const LOADS = {
  "100 peers, 1 in flight each": { peers: 100, inFlight: 1, messages: 4000 },
  "1 peer, 1,000 in flight": { peers: 1, inFlight: 1000, messages: 6000 },
};
const PEERS = 100;
const WARM_UP_ROUNDS = 2;

async function startCase(setup, { redisUrl, profile }) {
  const server = await startHttp();
  server.http.on("request", (request, response) => request.resume().on("end", () => response.end()));
  const hub = await startRemote(WORKER, { profile });
  const port = await hub.call("start", { ...setup, redisUrl, logUrl: `http://127.0.0.1:${server.port}` });
  const options = setup.receipts === "sender" ? { headers: requestReceipts("application") } : {};
  let messagesSent = 0;
  let receipts = 0;
  const clients = [];
  for (let nth = 0; nth < PEERS; nth++) {
    const socket = await connectSocket(port, { auth: { name: `peer-${nth}` } });
    clients.push(new SocketGD(socket, { maxPendingMessages: BURST }).handle("$receipt", () => void receipts++));
  }

  /** Resolves once the messages, and all that follows from them, are through. */
  async function send({ peers, inFlight, messages }) {
    const before = await hub.call("cpuMicroseconds");
    const last = messagesSent + messages;
    async function lane(gd) {
      while (messagesSent < last) await gd.emitWithAck("message", smallObject(messagesSent++), options);
    }
    await Promise.all(Array.from({ length: peers * inFlight }, (_, nth) => lane(clients[nth % peers])));
    const delivered = await hub.call("drain");
    if (options.headers || setup.floor === "message") await until(() => receipts >= (delivered ?? last), patiently);
    const recordsEach = setup.receipts ? 1 : setup.log && setup.level !== "none" ? 2 : 0;
    const dropped = recordsEach * last - (delivered ?? 0);
    return { delivered, dropped, microseconds: ((await hub.call("cpuMicroseconds")) - before) / messages };
  }

  async function stop() {
    await Promise.all(clients.map((gd) => gd.close()));
    await hub.stop();
    server.http.close().closeAllConnections();
  }
  return { send, stop };
}

/** The case takes turns with a plain hub, so that each ratio comes from two rounds on a machine in one state. */
async function figuresOf(label, setup, plain, options) {
  const hub = await startCase(setup, options);
  const figures = {};
  for (const [name, load] of Object.entries(LOADS)) {
    const rounds = [];
    for (let round = -WARM_UP_ROUNDS; round < options.rounds; round++) {
      const [base, own] = [await plain.send(load), await hub.send(load)];
      if (own.dropped !== 0) throw new Error(`${label}: ${own.dropped} records are missing.`);
      if (round >= 0) rounds.push({ cost: own.microseconds, ratio: own.microseconds / base.microseconds });
    }
    figures[`${name}: ${label}, µs`] = median(rounds.map(({ cost }) => cost));
    figures[`${name}: ${label}, ratio`] = median(rounds.map(({ ratio }) => ratio));
  }
  await hub.stop();
  return figures;
}

async function costFigures(cases, options) {
  const figures = {};
  let plain;
  for (const [label, setup] of Object.entries(cases)) {
    if (!options.keep(`Redis, ${label}`)) continue;
    options.progress(label);
    plain ??= await startCase({}, options);
    Object.assign(figures, await figuresOf(label, setup, plain, options));
  }
  await plain?.stop();
  return { title: "CPU time of a hub on Redis for each message, and its ratio to a plain message", figures };
}

export const logCost = (options) => costFigures(LOGS, options);
export const receiptCost = (options) => costFigures(RECEIPTS, options);

export async function burst(options) {
  const figures = {};
  for (const [label, setup] of Object.entries(BURSTS)) {
    if (setup.floor || !options.keep(`Redis, ${label}`)) continue;
    options.progress(label);
    const { send, stop } = await startCase(setup, options);
    const { delivered, dropped } = await send({ peers: 1, inFlight: BURST, messages: BURST });
    await stop();
    Object.assign(figures, { [`${label}: delivered`]: delivered, [`${label}: dropped`]: dropped });
  }
  return { title: "The records of a burst of 100,000 messages to a hub on Redis", figures };
}
