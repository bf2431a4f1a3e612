// The hub under load, with default options, and its application.
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "socket.io";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";
import { serve } from "./commands.js";
import { KINDS, OFFERED_BYTES, TEXT_BYTES } from "./kinds.js";
import { watchTurns } from "./turns.js";

const SENDS_PER_TURN = 16;

const [kindName, redisUrl] = process.argv.slice(2);
const kind = KINDS[kindName];
const http = createServer();
const hub = createHub(new Server(http), {
  ...(redisUrl && { store: new RedisStore(redisUrl) }),
  identify: (socket) => socket.handshake.auth.user,
});

const handled = new Set();
const accepted = [];
const reported = [];
const errors = new Set();
/** The names for which an `enqueue` waits. The application awaits each before it makes the next. */
const enqueuing = new Set();
let refused = 0;
let isOverloaded = true;
let endLoad;
const loadEnded = new Promise((resolve) => (endLoad = resolve));
let peakBytes = 0;
let stopWatching;

function usedBytes() {
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

function handleUploads(peer) {
  peer.handle("up", async (_data, { key }) => {
    if (isOverloaded) await (kind.handlerMs ? sleep(kind.handlerMs) : loadEnded);
    handled.add(key);
  });
}

function countRefusal(error) {
  if (error.code !== "OUTBOX_FULL") throw error;
  refused++;
}

function emit(peer, data) {
  try {
    peer.emit("down", data);
    accepted.push(data.n);
  } catch (error) {
    countRefusal(error);
  }
}

async function enqueue(name, data) {
  enqueuing.add(name);
  await hub
    .to(name)
    .enqueue("down", data)
    .then(() => accepted.push(data.n), countRefusal);
  enqueuing.delete(name);
}

async function sendToAll() {
  const peers = hub.peers().filter(({ name }) => name !== "bystander");
  const text = "x".repeat(TEXT_BYTES);
  for (let n = 0; n < OFFERED_BYTES / TEXT_BYTES; n++) {
    const peer = peers[Math.floor(n / 2) % peers.length];
    if (n % 2 === 0 || enqueuing.has(peer.name)) emit(peer, { n, text });
    else void enqueue(peer.name, { n, text });
    if (n % SENDS_PER_TURN === 0) await sleep(1);
  }
}

hub.on("peer", (peer) => {
  peer.handle("echo", (data) => data);
  if (!kind.lacksHandler) handleUploads(peer);
});
hub.on("undeliverable", (_error, { data }) => reported.push(data?.n));
hub.on("error", ({ code, message }) => errors.add(`${code}: ${message}`));
// Stalls and missing handlers are what the run is made of.
hub.on("warning", () => {});
setInterval(() => (peakBytes = Math.max(peakBytes, usedBytes())), 50);

const commands = {
  memory() {
    // Buffers that one collection finds are counted as freed only after the next.
    globalThis.gc();
    globalThis.gc();
    return { usedBytes: usedBytes(), budgetBytes: hub.stats().memoryBytes ?? 0 };
  },
  watch: () => void (stopWatching = watchTurns()),
  load: () => (kind.payloads ? undefined : sendToAll()),
  peak: () => peakBytes,
  behave() {
    isOverloaded = false;
    endLoad();
    if (kind.lacksHandler) hub.peers().forEach(handleUploads);
  },
  ledger() {
    const open = hub.stats().pending + enqueuing.size;
    return { accepted, reported, refused, open, handled: handled.size };
  },
  finish: () => ({ longestTurnMs: stopWatching(), peakBytes, errors: [...errors] }),
};
http.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }, () => serve(commands, { port: http.address().port }));
