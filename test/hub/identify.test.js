import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { MemoryStore, SocketGD } from "socketgd";
import { describe, expect, it, onTestFinished } from "vitest";
import { encodeHello, PROTOCOL_VERSION } from "../../src/protocol/frames.js";
import { mayPass } from "../../src/server/admission/passing-failures.js";
import { hubSettingsFrom } from "../../src/server/options.js";
import { hasReleased, importReleased } from "../support/released.js";
import { until } from "../support/wait.js";
import { codesOf, failureOf, gate, openSocket, range, record, startClient, startNode, startOldClient } from "./rig.js";

const MIB = 1024 * 1024;
const errorWith = (fields, message = "failed") => Object.assign(new Error(message), fields);
const userOf = (socket) => socket.handshake.auth.user;
const waiting = (node, count) => until(() => node.hub.stats().waitingSockets === count);

/** A node whose calls of `identify` last until the test answers them. */
async function startHeldNode(options) {
  const calls = [];
  const identify = (socket) =>
    new Promise((resolve) => calls.push({ user: userOf(socket), answer: () => resolve(userOf(socket)) }));
  return { ...(await startNode({ identify, ...options })), calls };
}

describe("the queue for identify", () => {
  it("keeps the place of a socket that left during its call, and makes no call for one that left the queue", async () => {
    const node = await startHeldNode({ maxIdentifyCalls: 1 });
    const clients = [];
    for (const user of ["ann", "bob", "cy", "di"]) await waiting(node, clients.push(startClient(node, user)));
    for (const { socket } of clients.slice(0, 2)) socket.disconnect();
    await waiting(node, 2);
    expect(node.calls).toHaveLength(1);
    for (const n of range(3)) (await until(() => node.calls[n])).answer();
    expect(await clients[3].gd.emitWithAck("echo", 1)).toBe(1);
    expect(node.calls.map(({ user }) => user)).toEqual(["ann", "cy", "di"]);
  });

  it.for(["current", "released"])("keeps a %s client waiting past every timeout", async (version, { skip }) => {
    if (version === "released" && !hasReleased) skip();
    const Client = version === "released" ? (await importReleased("socketgd")).SocketGD : SocketGD;
    const identify = (socket) => (userOf(socket) === "hung" ? new Promise(() => {}) : userOf(socket));
    const node = await startNode({ identify, maxIdentifyCalls: 1, identifyTimeoutMs: 1000 });
    startClient(node, "hung", { socketOptions: { reconnection: false } });
    await waiting(node, 1);
    const socket = openSocket(node, "ann", { reconnection: false });
    const gd = new Client(socket, { handshakeTimeoutMs: 30, probeIntervalMs: 30, probeTimeoutMs: 1000 });
    onTestFinished(() => gd.close());
    const seen = record(gd.events);
    // The hub's notice is the first frame.
    await new Promise((resolve) => socket.once("socketgd", resolve));
    const sent = new Set();
    socket.onAnyOutgoing((event) => sent.add(event));
    expect(await gd.emitWithAck("echo", 1)).toBe(1);
    expect([[...sent], seen.error]).toEqual([["socketgd"], []]);
  });

  it("makes fewer calls at once for a backend that answers too late", async () => {
    let last = Promise.resolve();
    // Twenty calls take this backend twice the timeout.
    const identify = (socket) => (last = last.then(() => sleep(30))).then(() => userOf(socket));
    const node = await startNode({ identify, maxIdentifyCalls: 20, identifyTimeoutMs: 300 });
    const replies = range(40).map((n) => startClient(node, `user ${n}`).gd.emitWithAck("echo", n));
    expect(await Promise.all(replies)).toEqual(range(40));
  });
});

describe("an identify that fails", () => {
  it.each([
    [
      "throws",
      (error) => () => {
        throw error;
      },
    ],
    ["rejects", (error) => () => Promise.reject(error)],
  ])("turns clients away for now if it %s with a network error, and warns once", async (_how, failing) => {
    const error = errorWith({ code: "ECONNREFUSED" });
    const failed = new Set();
    const identify = (socket) => {
      if (failed.has(userOf(socket))) return userOf(socket);
      failed.add(userOf(socket));
      return failing(error)();
    };
    const node = await startNode({ identify, identifyTimeoutMs: 500 });
    const clients = range(10).map((n) => startClient(node, `user ${n}`));
    expect(await Promise.all(clients.map(({ gd }, n) => gd.emitWithAck("echo", n)))).toEqual(range(10));
    expect(clients.flatMap(({ seen }) => seen.error)).toEqual([]);
    expect(node.seen.warning.map(([{ code, cause }]) => [code, cause])).toEqual([["REFUSED", error]]);
  });

  it("holds the socket until the pause is over", async () => {
    const timers = new Set();
    const after = (_ms, task) => (timers.add(task), () => timers.delete(task));
    const clock = { now: Date.now, defer: queueMicrotask, after };
    const node = await startNode({ clock, identify: () => Promise.reject(errorWith({ retry: true })) });
    const ann = startClient(node, "ann");
    await until(() => node.seen.warning.length > 0);
    expect(node.hub.stats().waitingSockets).toBe(1);
    for (const task of [...timers]) task();
    await until(() => ann.connects === 2);
  });

  it("refuses for good when retry is false", async () => {
    const node = await startNode({ identify: () => Promise.reject(errorWith({ code: "ETIMEDOUT", retry: false })) });
    const ann = startClient(node, "ann");
    await until(() => ann.connects === 1 && !ann.socket.active);
    expect(codesOf(ann.seen.error)).toEqual(["REFUSED"]);
  });

  it("knows what fetch and ioredis really throw", async () => {
    const server = createServer(({ url, socket }) => url === "/cut" && socket.destroy());
    await once(server.listen(0, "127.0.0.1"), "listening");
    const { port } = server.address();
    const get = (path, options) => failureOf(fetch(`http://127.0.0.1:${port}${path}`, options));
    const errors = [await get("/cut"), await get("/hang", { signal: AbortSignal.timeout(10) })];
    server.closeAllConnections();
    await once(server.close(), "close");
    errors.push(await get("/"));
    for (const options of [{ retryStrategy: null }, { maxRetriesPerRequest: 0 }, { enableOfflineQueue: false }]) {
      const redis = new Redis({ host: "127.0.0.1", port, ...options }).on("error", (error) => errors.push(error));
      errors.push(await failureOf(redis.get("key")));
      redis.disconnect();
    }
    expect(errors.filter((error) => !mayPass(error))).toEqual([]);
  });

  const circle = new Error("circle");
  circle.cause = circle;
  it.each([
    [true, new AggregateError([new Error("other"), errorWith({ code: "ENETUNREACH" })])],
    [true, errorWith({ code: "57P01" })],
    [true, new Error("Connection terminated unexpectedly")],
    [true, errorWith({ code: "PROTOCOL_CONNECTION_LOST" })],
    [true, errorWith({ name: "MongoServerSelectionError" })],
    [true, errorWith({ retry: true, cause: errorWith({ retry: false }) })],
    [false, errorWith({ code: "ECONNRESET", cause: errorWith({ retry: false }) })],
    [false, errorWith({ name: "TokenExpiredError" })],
    [false, errorWith({ code: "28P01" })],
    [false, new Error("No such user: Command timed out")],
    [false, circle],
    [false, "ECONNRESET"],
    [false, null],
  ])("may pass: %s, for %o", (expected, error) => expect(mayPass(error)).toBe(expected));
});

describe("what sockets send before their peers are ready", () => {
  it("follows a small maxMemoryBytes by default", () => {
    const limitAt = (options) => hubSettingsFrom(options).maxUnidentifiedBytes;
    expect(limitAt({ maxMemoryBytes: 2048 * MIB })).toBe(64 * MIB);
    expect(limitAt({ maxMemoryBytes: 128 * MIB })).toBe(8 * MIB);
    expect(limitAt({ maxMemoryBytes: 128 * MIB, maxUnidentifiedBytes: 32 * MIB })).toBe(32 * MIB);
  });

  it("includes the lists in a hello", async () => {
    const node = await startHeldNode({ maxUnidentifiedBytes: 16 * 1024 });
    const ids = { version: PROTOCOL_VERSION, nonce: 1, echo: 0, stream: "s", origin: "o", clientId: "c" };
    const limits = { windowMessages: 1, windowBytes: MIB, maxMessageBytes: MIB, maxFrameBytes: MIB };
    const sendHello = (user, count) =>
      openSocket(node, user).emit("socketgd", encodeHello({ ...ids, ...limits, resume: Array(count).fill({}) }));
    sendHello("ann", 200);
    sendHello("bob", 10);
    sendHello("cy", 100_000);
    await until(() => node.seen.warning.length > 0 && node.seen.error.length > 0 && node.calls.length > 0);
    expect(node.seen.error[0][0]).toMatchObject({ code: "BAD_FRAME", message: expect.stringContaining("too large") });
    expect(node.seen.warning[0][0].message).toContain("maxUnidentifiedBytes");
    expect(node.calls.map(({ user }) => user)).toEqual(["bob"]);
  });

  it("is bounded for the whole node while the store is slow", async () => {
    const loaded = gate();
    const store = new MemoryStore();
    const claim = store.claim.bind(store);
    store.claim = (...args) => loaded.opened.then(() => claim(...args));
    const node = await startNode({ store, maxMemoryBytes: 8 * MIB });
    onTestFinished(loaded.open);
    // Each would fit alone, at 64 bytes an object.
    for (const user of ["ann", "bob"]) startOldClient(node, user).emit("echo", Array(10_000).fill({}));
    await until(() => node.seen.error.length > 0);
    expect(codesOf(node.seen.error)).toEqual(["BAD_FRAME"]);
  });
});
