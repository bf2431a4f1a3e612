import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { codes, collect, echo, failureOf, range, reconnect, roundTrip, test, until } from "./fixture.js";

describe.concurrent("the 1.x API", () => {
  test("ids start at 0, lastAcked at -1, and ack returns the id", async ({ rig }) => {
    const { client, server, socket } = await rig.pair();
    expect([client.id(), server.lastAcked(), client.socket()]).toEqual([0, -1, socket]);
    const acked = [];
    for (const event of ["message", "n"]) server.on(event, (data, ack, id) => acked.push([ack(data), id]));
    expect(await new Promise((resolve) => client.send("a:b", resolve))).toBe("a:b");
    expect(await new Promise((resolve) => client.emit("n", 0, resolve))).toBe(0);
    expect(await new Promise((resolve) => client.emit("n", resolve))).toBeUndefined();
    expect([acked, client.id(), server.lastAcked()]).toEqual([range(3).map((id) => [id, id]), 3, 2]);
  });

  test.for(["off", "removeListener", "once"])("%s leaves later messages held", async (method, { rig }) => {
    const pair = await rig.pair();
    const { client, server } = pair;
    const listener = (_, ack) => ack("first");
    server[method === "once" ? "once" : "on"]("n", listener);
    expect(await client.emitWithAck("n")).toBe("first");
    if (method !== "once") server[method]("n", listener);
    const reply = client.emitWithAck("n");
    await roundTrip(pair);
    server.handle("n", () => "second");
    expect(await reply).toBe("second");
  });

  test.for(["constructor", "setLastAcked"])("lastAcked from the %s is taken at its word", async (way, { rig }) => {
    const { io, dial } = await rig.network();
    const server = way === "constructor" ? rig.wrap(null, 2) : rig.wrap().setLastAcked("2");
    io.on("connection", (socket) => server.setSocket(socket));
    const got = echo(server, "n");
    const client = rig.wrap(dial());
    for (const n of range(5)) client.emit("n", n);
    await client.drained();
    expect([got, server.lastAcked()]).toEqual([[3, 4], 4]);
  });

  test("a new server object per connection resumes from a saved lastAcked", async ({ rig }) => {
    const { io, dial, proxy } = await rig.network();
    const got = [];
    let saved = -1;
    io.on("connection", (socket) => rig.wrap(socket, saved).on("n", (n, ack) => (got.push(n), (saved = ack()))));
    const socket = dial();
    const client = rig.wrap(socket);
    for (const round of range(5)) {
      await client.emitWithAck("n", round * 2);
      proxy.blackhole("down");
      client.emit("n", round * 2 + 1);
      await until(() => saved === round * 2 + 1);
      await reconnect({ proxy, socket });
    }
    await client.drained();
    expect(got).toEqual(range(10));
  });

  test("setId moves ids either way, and makes no duplicates", async ({ rig }) => {
    const { client, server } = await rig.pair();
    server.handle("n", (_, { id }) => id);
    expect(await client.setId(100).emitWithAck("n")).toBe(100);
    expect(server.lastAcked()).toBe(100);
    expect(await client.setId(0).emitWithAck("n")).toBe(0);
  });

  test("sendPending repeats nothing on a live session, and clearPending reports each message", async ({ rig }) => {
    const pair = await rig.pair();
    const got = collect(pair.server, "n");
    pair.client.emit("n", 0);
    await roundTrip(pair);
    pair.client.sendPending();
    await roundTrip(pair);
    pair.client.emit("n", 1).clearPending();
    await reconnect(pair);
    await roundTrip(pair);
    expect([got.length, pair.server.stats().unanswered]).toEqual([1, 0]);
    expect(pair.client.heard.undeliverable).toMatchObject([
      { code: "CLEARED", delivered: "unknown" },
      { code: "CLEARED", delivered: "no" },
    ]);
  });

  test("enable(false) is plain socket.io", async ({ rig }) => {
    const { client, server } = await rig.connected();
    server.socket().on("n", (data, reply) => reply(data));
    server.on("message", (text, reply) => reply(text));
    client.enable(false);
    expect(await new Promise((resolve) => client.emit("n", { n: 1 }, resolve))).toEqual({ n: 1 });
    expect(await new Promise((resolve) => client.send("text", resolve))).toBe("text");
    expect(client.id()).toBe(0);
    await new Promise((resolve) => client.enable(true).send("text", resolve));
    expect(client.id()).toBe(1);
  });

  test.for(["disconnect", "disconnectSync", "close"])("%s and then setSocket resumes", async (method, { rig }) => {
    const { client, server, socket, dial } = await rig.connected();
    const got = echo(server, "n");
    const replies = [];
    client.emit("n", 0, (reply) => replies.push(reply));
    await client[method]();
    expect([socket.connected, client.socket()]).toEqual([false, null]);
    client.emit("n", 1, (reply) => replies.push(reply));
    await client.setSocket(dial()).drained();
    expect([got, replies]).toEqual([range(2), range(2)]);
    expect(codes(client.heard.undeliverable)).toEqual(method === "close" ? ["CLOSED", "CLOSED"] : []);
  });

  test("an undeliverable listener that sends again does not loop after close", async ({ rig }) => {
    const gd = rig.wrap().emit("n", 1);
    gd.events.on("undeliverable", (_, { event, data }) => gd.emit(event, data));
    await gd.close();
    expect(gd.stats().pending).toBe(1);
    expect(gd.heard.error).toMatchObject([{ code: "LISTENER_FAILED", cause: { code: "CLOSED", delivered: "no" } }]);
  });

  test("setSocket with the same socket on every connect repeats nothing", async ({ rig }) => {
    const pair = await rig.pair();
    pair.socket.on("connect", () => pair.client.setSocket(pair.socket));
    const got = echo(pair.server, "n");
    const calls = [];
    for (const n of range(5)) {
      calls.push(pair.client.emitWithAck("n", n));
      await reconnect(pair);
    }
    expect([await Promise.all(calls), got, pair.server.heard.reset]).toEqual([range(5), range(5), []]);
  });

  test.for([2, 4])("socket events keep their arguments on socket.io %i", async (version, { rig }) => {
    const pair = await rig.connected({ version });
    const seen = [];
    for (const event of ["disconnect", "reconnect", "connect"])
      pair.client.on(event, (...args) => seen.push([event, args[0]]));
    await reconnect(pair);
    expect(seen).toEqual([
      ["disconnect", expect.stringMatching(/^transport/)],
      ["reconnect", 1],
      ["connect", undefined],
    ]);
  });

  test("a listener serves until one is added under a later socket; one from before any socket stays", async ({
    rig,
  }) => {
    const { io, dial, proxy } = await rig.network();
    const got = [];
    const listener = (name) => (n, ack) => (got.push(`${name} ${n}`), ack());
    const server = rig.wrap().on("n", listener("always"));
    io.on("connection", (socket) => server.setSocket(socket));
    const socket = dial();
    const client = rig.wrap(socket);
    await until(() => socket.connected);
    server.on("n", listener("first"));
    await reconnect({ proxy, socket });
    await client.emitWithAck("n", 0);
    server.on("n", listener("second")).on("n", listener("third"));
    await client.emitWithAck("n", 1);
    expect(got).toEqual(["always 0", "first 0", "always 1", "second 1", "third 1"]);
  });
});

describe.concurrent("delivery and acks", () => {
  test("acks are per message, the first counts, and only the unacked come again", async ({ rig }) => {
    const pair = await rig.pair();
    const got = collect(pair.server, "n");
    const calls = range(3).map((n) => pair.client.emitWithAck("n", n));
    await until(() => got.length === 3);
    got[1].ack("one");
    got[1].ack("again");
    expect([await calls[1], pair.server.lastAcked(), pair.client.stats().pending]).toEqual(["one", -1, 2]);
    await reconnect(pair);
    await roundTrip(pair);
    expect(got.slice(3).map(({ info }) => info)).toEqual([0, 2].map((at) => ({ ...got[at].info, redelivered: true })));
    got[0].ack("zero");
    got[4].ack("two");
    expect(await Promise.all(calls)).toEqual(["zero", "one", "two"]);
  });

  test("a running handler is not started again, and concurrency: 1 holds across a cut", async ({ rig }) => {
    const pair = await rig.pair();
    const started = [];
    pair.server.handle("n", (n) => new Promise((resolve) => started.push(() => resolve(n))), { concurrency: 1 });
    const calls = range(3).map((n) => pair.client.emitWithAck("n", n));
    for (const n of range(3)) {
      await roundTrip(pair);
      await reconnect(pair);
      await roundTrip(pair);
      expect(started.length).toBe(n + 1);
      started[n]();
      expect(await calls[n]).toBe(n);
    }
  });

  test("a message with no listener is held, blocks nothing, and is warned of once", async ({ rig }) => {
    const pair = await rig.pair({ server: { windowMessages: 4, stallWarningMs: 50 } });
    for (const n of range(20)) pair.client.emit("late", n);
    await roundTrip(pair);
    await until(() => pair.server.heard.warning.length > 0);
    expect(pair.client.stats().pending).toBe(20);
    const got = echo(pair.server, "late");
    await pair.client.drained();
    expect(got).toEqual(range(20));
    expect(pair.server.heard.warning).toMatchObject([{ code: "NO_LISTENER", event: "late" }]);
  });

  test("the rest of a frame waits once the application detaches the socket", async ({ rig }) => {
    const pair = await rig.pair();
    const got = [];
    pair.server.on("n", (n, ack) => (got.push(n), ack(), n === 1 && pair.server.setSocket(null)));
    for (const n of range(5)) pair.client.emit("n", n);
    await until(() => pair.client.stats().acked >= 2);
    expect(got).toEqual([0, 1]);
    await reconnect(pair);
    await pair.client.drained();
    expect(got).toEqual(range(5));
  });

  test("a listener or callback that throws is reported, and harms nothing", async ({ rig }) => {
    const pair = await rig.pair();
    const fail = () => JSON.parse("{");
    pair.server.on("bad", fail).on("worse", async () => fail());
    echo(pair.server, "n");
    pair.client.emit("bad").emit("worse").emit("n", 0, fail);
    await roundTrip(pair);
    expect(codes([...pair.server.heard.error, ...pair.client.heard.error])).toEqual(Array(3).fill("LISTENER_FAILED"));
    expect(pair.client.stats().pending).toBe(2);
  });

  test('ackMode "auto" acks on return, and rejects on a throw', async ({ rig }) => {
    const pair = await rig.pair({ server: { ackMode: "auto" } });
    const { client, server } = pair;
    let finish;
    server.on("slow", () => new Promise((resolve) => (finish = resolve)));
    server.on("reply", (n, ack) => ack(n)).on("bad", () => JSON.parse("{"));
    const slow = client.emitWithAck("slow");
    expect(await client.emitWithAck("reply", 1)).toBe(1);
    expect((await failureOf(client.emitWithAck("bad"))).code).toBe("REJECTED");
    expect(client.stats().pending).toBe(1);
    finish();
    await slow;
  });

  test('ackMode "cumulative" clears lower ids, and runs one callback', async ({ rig }) => {
    const { client, server } = await rig.pair({ server: { ackMode: "cumulative" } });
    const replies = [];
    server.on("n", (n, ack) => n === 2 && ack(n));
    for (const n of range(3)) client.emit("n", n, (reply) => replies.push(reply));
    await client.drained();
    expect([replies, server.lastAcked()]).toEqual([[2], 2]);
  });

  test("a tick's messages share one frame, and so do their acks", async ({ rig }) => {
    const pair = await rig.connected({ both: { probeIntervalMs: 60_000 } });
    pair.server.handle("n", async () => {});
    await roundTrip(pair);
    const frames = { up: 0, down: 0 };
    pair.socket.onAnyOutgoing(() => frames.up++).onAny(() => frames.down++);
    await Promise.all(range(100).map((n) => pair.client.emitWithAck("n", n)));
    expect(frames).toEqual({ up: 1, down: 1 });
  });
});

describe.concurrent.for([
  ["no store", () => ({})],
  ["a MemoryStore", () => ({ client: { store: new MemoryStore() }, server: { store: new MemoryStore() } })],
])("failed messages, with %s", ([, stores]) => {
  test.for(["throw", "async throw", "ack.reject"])(
    "%s gives the message and code, never the stack",
    async (way, { rig }) => {
      const { client, server } = await rig.pair(stores());
      const error = Object.assign(new Error("out of stock"), { code: "STOCK", stack: "private stack" });
      const fail = () => {
        throw error;
      };
      if (way === "ack.reject") server.on("n", (_, ack) => ack.reject(error));
      else server.handle("n", way === "throw" ? fail : async () => fail());
      const reported = new Promise((resolve) => client.events.on("undeliverable", (...args) => resolve(args)));
      const failure = await failureOf(client.emitWithAck("n", { id: 1 }));
      expect(failure).toMatchObject({
        code: "REJECTED",
        delivered: "yes",
        cause: { message: "out of stock", code: "STOCK" },
      });
      expect(failure.stack + failure.cause.stack).not.toContain("private stack");
      expect(await reported).toMatchObject([failure, { event: "n", data: { id: 1 }, key: failure.key }]);
    },
  );

  test('one given up before it left is "no" for ever, and leaves no gap', async ({ rig }) => {
    const { client, server, socket } = await rig.pair({ ...stores(), socketOptions: { autoConnect: false } });
    const got = echo(server, "n");
    const controller = new AbortController();
    const key = await client.enqueue("n", "first");
    const calls = [{ ttlMs: 10 }, { signal: controller.signal }, { signal: AbortSignal.abort() }].map((options) =>
      failureOf(client.emitWithAck("n", "never", options)),
    );
    controller.abort("changed my mind");
    expect(await Promise.all(calls)).toMatchObject([
      { code: "EXPIRED", delivered: "no" },
      { code: "ABORTED", delivered: "no", cause: "changed my mind" },
      { code: "ABORTED", delivered: "no" },
    ]);
    server.on("n", (_, __, id, info) => id === 0 && got.push(info.key));
    socket.connect();
    await client.emitWithAck("n", "last");
    expect([got, server.lastAcked()]).toEqual([[key, "first", "last"], 3]);
  });

  test('one given up after it left is "unknown", and the receiver lets it go', async ({ rig }) => {
    const pair = await rig.pair(stores());
    const controller = new AbortController();
    const call = failureOf(pair.client.emitWithAck("late", 1, { signal: controller.signal }));
    await roundTrip(pair);
    controller.abort();
    expect(await call).toMatchObject({ code: "ABORTED", delivered: "unknown" });
    await roundTrip(pair);
    const got = echo(pair.server, "late");
    await roundTrip(pair);
    expect([got, pair.server.lastAcked()]).toEqual([[], 6]);
  });

  test("an enqueued message that expires is reported", async ({ rig }) => {
    const client = rig.wrap(null, stores().client);
    const key = await client.enqueue("n", 1, { ttlMs: 500 });
    await client.drained();
    expect(client.heard.undeliverable).toMatchObject([{ code: "EXPIRED", delivered: "no", key }]);
  });

  test("close settles every call, and leaves no timer or listener", async ({ rig }) => {
    const { io, dial } = await rig.network();
    const timers = new Set();
    const after = (delayMs, task) => {
      const timer = setTimeout(() => (timers.delete(timer), task()), delayMs);
      timers.add(timer);
      return () => (timers.delete(timer), clearTimeout(timer));
    };
    const clock = { now: Date.now, after, defer: (task) => queueMicrotask(task) };
    const [socket, serverSocket] = [dial(), await new Promise((resolve) => io.on("connection", resolve))];
    const events = ["socketgd", "n", "connect", "disconnect", "reconnect"];
    const listeners = () => [
      [socket, serverSocket, socket.io].map((each) => events.map((event) => each.listeners(event).length)),
      [socket, serverSocket].map((each) => each.listenersAny().length),
    ];
    const before = listeners();
    const sides = [
      rig.wrap(socket, { clock, ...stores().client }),
      rig.wrap(serverSocket, { clock, ...stores().server }),
    ];
    const got = sides.map((gd) =>
      collect(
        gd.on("reconnect", () => {}),
        "n",
      ),
    );
    const calls = sides.flatMap((gd) => [gd.emitWithAck("n", 1, { ttlMs: 1e7 }), gd.drained()].map(failureOf));
    await until(() => got.flat().length === 2);
    expect(timers.size).toBeGreaterThan(0);
    await Promise.all(sides.map((gd) => gd.close()));
    expect(codes(await Promise.all(calls))).toEqual(Array(4).fill("CLOSED"));
    expect([timers.size, listeners()]).toEqual([0, before]);
    expect(await failureOf(sides[0].emitWithAck("n"))).toMatchObject({ code: "CLOSED", delivered: "no" });
  });
});

test.concurrent.for(["none", "store"])("the process exits by itself after close (%s)", async (store, { rig }) => {
  const child = rig.child("closes", store);
  expect([await child.exited, child.stdout, child.stderr]).toEqual([{ code: 0, signal: null }, "CLOSED,CLOSED\n", ""]);
});
