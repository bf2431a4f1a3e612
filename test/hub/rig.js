// Hubs, clients and stores that end with the test.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { MemoryStore, SocketGD } from "socketgd";
import { PostgresStore } from "socketgd/postgres";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";
import { afterAll, beforeAll, describe, onTestFinished } from "vitest";
import { hasPostgres, hasRedis } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";

const NOTICES = ["undeliverable", "reset", "superseded", "warning", "error"];

/** For tests in which every node answers. On a busy machine the defaults would give up on one that is only slow. */
export const PATIENT = { probeTimeoutMs: 60_000, handshakeTimeoutMs: 60_000, closeGraceMs: 30_000 };

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);
export const failureOf = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`It resolved with ${value}`)),
    (error) => error,
  );
export const codesOf = (events) => events.map(([error]) => error.code);

export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

/** The arguments of each event so far, by name. */
export function record(events, names = NOTICES) {
  const seen = Object.fromEntries(names.map((name) => [name, []]));
  for (const name of names) events.on(name, (...args) => seen[name].push(args));
  return seen;
}

export function openRedisStore(target, options) {
  const store = new RedisStore(target, options);
  onTestFinished(() => store.close());
  return store;
}

export function openPostgresStore(target, options) {
  const store = new PostgresStore(target, options);
  onTestFinished(() => store.close());
  return store;
}

/** Runs a suite on each store. `sharedStore()` gives a function that opens one node's view of a fresh store. */
export function onEachStore(title, suite) {
  describe(`${title}, on MemoryStore`, () => {
    suite(() => {
      const store = new MemoryStore();
      return () => store;
    });
  });
  describe.skipIf(!hasRedis)(`${title}, on Redis`, () => {
    let redis;
    beforeAll(async () => void (redis = await startRedis()));
    afterAll(() => redis?.stop());
    suite(() => {
      const prefix = randomUUID();
      return () => openRedisStore(redis.url, { prefix });
    });
  });
  describe.skipIf(!hasPostgres)(`${title}, on PostgreSQL`, () => suite(sharedPostgres()));
}

/** Starts a PostgreSQL for the enclosing suite, and gives that suite's `sharedStore`. */
export function sharedPostgres() {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());
  return () => {
    const schema = randomUUID();
    return () => openPostgresStore(postgres.url, { schema });
  };
}

export async function startServer(options) {
  const http = createServer();
  const io = new Server(http, options);
  // With the default backlog, a crowd that connects at once waits for TCP's retransmissions.
  await once(http.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }), "listening");
  const { port } = http.address();
  onTestFinished(() => {
    void io.close();
    http.closeAllConnections();
  });
  return { io, port, url: `http://127.0.0.1:${port}` };
}

export function startWorker(options, io = null) {
  const hub = createHub(io, options);
  onTestFinished(() => hub.close());
  return { hub, seen: record(hub, [...NOTICES, "peer", "expired"]) };
}

/** A node that names each peer after `auth.user`, and answers "echo". */
export async function startNode({ serverOptions, ...options } = {}) {
  const server = await startServer(serverOptions);
  const { hub, seen } = startWorker({ identify: (socket) => socket.handshake.auth.user, ...options }, server.io);
  hub.on("peer", (peer) => peer.handle("echo", (data) => data));
  const peer = (name) => until(() => hub.peers().find((each) => each.name === name));
  return { ...server, hub, seen, peer };
}

export function openSocket({ url }, user, options) {
  const quickly = { reconnectionDelay: 20, reconnectionDelayMax: 100 };
  const socket = connect(url, { transports: ["websocket"], forceNew: true, auth: { user }, ...quickly, ...options });
  onTestFinished(() => void socket.disconnect());
  return socket;
}

/** A client that keeps each "note" in `notes`, and replies with its own name and the note. */
export function startClient(target, user, { socketOptions, ...options } = {}) {
  const socket = openSocket(target, user, socketOptions);
  const gd = new SocketGD(socket, options);
  const client = { gd, socket, seen: record(gd.events), notes: [], infos: [], connects: 0 };
  socket.on("connect", () => client.connects++);
  gd.handle("note", (data, info) => {
    client.notes.push(data);
    client.infos.push(info);
    return `${user} got ${data}`;
  });
  onTestFinished(() => gd.close());
  return client;
}

export async function connected(target, user, options) {
  const client = startClient(target, user, options);
  await client.gd.emitWithAck("echo");
  return client;
}

/** Speaks the 1.x wire: it acks each "note", and numbers what it emits. */
export function startOldClient(target, user) {
  const socket = openSocket(target, user);
  const client = { socket, notes: [], acks: [], connects: 0 };
  let nextId = 0;
  let lastAcked = -1;
  client.emit = (event, msg) => socket.emit(event, { socketgd: nextId++, msg });
  socket.on("connect", () => client.connects++);
  socket.on("socketgd_ack", (ack) => client.acks.push(ack));
  socket.on("note", ({ socketgd: id, msg }) => {
    if (id <= lastAcked) return;
    lastAcked = id;
    client.notes.push(msg);
    socket.emit("socketgd_ack", { id, data: `old ${user} got ${msg}` });
  });
  return client;
}

export async function backlogOf(store, name) {
  const status = await store.describe(name);
  return status ? status.mailbox.messages + status.outbox.messages : 0;
}
