// One event never blocks another, and every reconnect makes progress.
import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { DATA, decodeFrame } from "../../src/protocol/frames.js";
import { codes, collect, echo, range, reconnect, test, until } from "./fixture.js";

function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

describe("a handler that calls back to a sender whose handler calls back again", () => {
  test.for([
    ["default limits", 5000, {}],
    ["a window of one message", 200, { windowMessages: 1 }],
    ["a window of one byte", 200, { windowBytes: 1 }],
    ["more orders than the outbox holds", 500, { windowMessages: 8, maxPendingMessages: 50 }],
    ["an outbox that is smaller than the window", 200, { maxPendingMessages: 20 }],
    ["stores", 300, { windowMessages: 8, stores: true }],
  ])("finishes with %s", async ([, orders, { stores, ...both }], { rig }) => {
    const options = () => (stores ? { store: new MemoryStore() } : {});
    const { client, server } = await rig.connected({ both, client: options(), server: options() });
    const started = [];
    server.handle("price", (n) => n * 2);
    server.handle("order", (n) => (started.push(n), server.emitWithAck("confirm", n)));
    client.handle("confirm", (n) => client.emitWithAck("price", n));
    const replies = await Promise.all(range(orders).map((n) => client.emitWithAck("order", n)));
    expect(replies).toEqual(range(orders).map((n) => n * 2));
    expect(started).toEqual(range(orders));
    expect(client.stats().resent + server.stats().resent).toBe(0);
    expect([...client.heard.error, ...server.heard.error]).toEqual([]);
  });
});

describe("a backlog of one event", () => {
  const both = { windowMessages: 10, maxHeldMessages: 20 };
  const flood = (client) => range(500).forEach((n) => client.emit("reading", n));

  test.for([
    ["one at a time", { concurrency: 1 }],
    ["a window at a time", {}],
  ])("lets others pass while its handler takes %s, and keeps its order", async ([, options], { rig }) => {
    const pair = await rig.connected({ both });
    const { client, server } = pair;
    const { open, opened } = gate();
    const readings = [];
    server.handle("reading", (n) => (readings.push(n), opened), options);
    echo(server, "alarm");
    flood(client);
    expect(await client.emitWithAck("alarm", 1)).toBe(1);
    await reconnect(pair);
    expect(await client.emitWithAck("alarm", 2)).toBe(2);
    expect(readings).toHaveLength(options.concurrency ?? both.windowMessages);
    expect(server.stats().unanswered).toBeLessThanOrEqual(both.windowMessages * 2);
    open();
    await client.drained();
    expect(readings).toEqual(range(500));
  });

  test("lets others pass while its listener acks slowly", async ({ rig }) => {
    const { client, server } = await rig.connected({ both });
    const readings = collect(server, "reading");
    echo(server, "alarm");
    let acked = 0;
    const slowly = setInterval(() => readings[acked] && readings[acked++].ack(), 100);
    flood(client);
    await client.emitWithAck("alarm").finally(() => clearInterval(slowly));
    expect(readings.length).toBeLessThan(500);
    await until(() => readings.forEach(({ ack }) => ack()) ?? client.stats().pending === 0);
    expect(readings.map(({ data }) => data)).toEqual(range(500));
  });

  test("lets others pass while it has no listener, and both sides are warned", async ({ rig }) => {
    const { client, server } = await rig.connected({ both: { ...both, stallWarningMs: 600 } });
    echo(server, "alarm");
    flood(client);
    expect(await client.emitWithAck("alarm", 1)).toBe(1);
    for (const { heard } of [client, server]) {
      await until(() => heard.warning.length > 0);
      expect(heard.warning).toMatchObject([{ code: "NO_LISTENER", event: "reading" }]);
    }
    const readings = echo(server, "reading");
    await client.drained();
    expect(readings).toEqual(range(500));
  });

  test("lets another pass its full outbox, even one that is slow for a while itself", async ({ rig }) => {
    const { client, server } = await rig.connected({ both: { windowMessages: 8, maxPendingMessages: 20 } });
    const { open, opened } = gate();
    const jobs = [];
    server.handle("job", (n) => (jobs.push(n), opened));
    echo(server, "alarm");
    for (const n of range(30)) client.enqueue("reading", n).catch(() => {});
    const done = Promise.all(range(30).map((n) => client.emitWithAck("job", n)));
    await client.emitWithAck("alarm");
    open();
    await done;
    expect(jobs).toEqual(range(30));
  });

  test('says "no" of a message that expires while it is held back', async ({ rig }) => {
    const { client, server } = await rig.connected({ both });
    const { open, opened } = gate();
    const readings = [];
    server.handle("reading", (n) => (readings.push(n), opened), { concurrency: 1 });
    echo(server, "alarm");
    flood(client);
    const controller = new AbortController();
    const last = client.emitWithAck("reading", "last", { signal: controller.signal });
    await client.emitWithAck("alarm");
    controller.abort();
    await expect(last).rejects.toMatchObject({ code: "ABORTED", delivered: "no" });
    open();
    await client.drained();
    await until(() => server.lastAcked() === 501);
    expect(readings).toEqual(range(500));
  });

  test("counts as not sent when the socket is disconnected", async ({ rig }) => {
    const { client, server } = await rig.connected({ both });
    server.handle("reading", () => new Promise(() => {}));
    echo(server, "alarm");
    flood(client);
    await client.emitWithAck("alarm");
    client.disconnect();
    expect(codes(client.heard.warning)).toEqual(["NOT_SENT"]);
  });
});

test("a plain SocketGD holds no more decoded messages than it has memory for, and loses none", async ({ rig }) => {
  const { client, server } = await rig.connected({ server: { maxDecodedBytes: 64 * 1024 * 1024 } });
  const { open, opened } = gate();
  const checked = new Set();
  const handled = [];
  server.use(([event, data], next) => (event === "list" && checked.add(data[0]), next()));
  server.handle("list", ([n]) => (handled.push(n), opened), { concurrency: 1 });
  echo(server, "alarm");
  // Each is 250 kB on the wire, and 16 MB decoded.
  for (const n of range(10)) client.emit("list", [n].concat(Array(250_000).fill({})));
  await client.emitWithAck("alarm");
  expect(checked.size).toBe(4);
  open();
  await client.drained();
  expect(handled).toEqual(range(10));
});

test("a sender is warned of a single message that finds no listener", async ({ rig }) => {
  const { client } = await rig.connected({ server: { stallWarningMs: 100 } });
  client.emit("misspelt");
  await until(() => client.heard.warning.length > 0);
  expect(client.heard.warning).toMatchObject([{ code: "NO_LISTENER", event: "misspelt" }]);
});

test("a burst to a quick handler is not overtaken by a later event", async ({ rig }) => {
  // This clock stands still, so no handler can seem slow on a busy machine.
  const clock = { ...systemClock, monotonic: () => 0 };
  const { client, server } = await rig.connected({ server: { clock, windowMessages: 50, windowBytes: 2000 } });
  const seen = [];
  server.handle("row", (n) => (seen.push(n), new Promise(setImmediate)));
  server.handle("commit", () => seen.length);
  for (const n of range(2000)) client.emit("row", n);
  expect(await client.emitWithAck("commit")).toBe(2000);
});

test.for([
  ["small", "ok"],
  ["large", "x".repeat(100_000)],
])("a %s reply passes between a large message's fragments", async ([, status], { rig }) => {
  const { client, server, proxy } = await rig.connected();
  let hasFile = false;
  server.handle("file", (file) => ((hasFile = true), file.length));
  client.handle("status", () => status);
  proxy.throttle(200_000);
  const sent = client.emitWithAck("file", Buffer.alloc(15_000_000));
  await until(() => proxy.bytes.up > 50_000);
  expect(await server.emitWithAck("status")).toBe(status);
  expect(hasFile).toBe(false);
  proxy.throttle();
  expect(await sent).toBe(15_000_000);
});

describe("progress", () => {
  test("polling starts with a request that a slow link carries before a probe gives up", async ({ rig }) => {
    const { client, server, proxy, socket } = await rig.connected({ socketOptions: { transports: ["polling"] } });
    const requests = [];
    socket.io.engine.transport.doWrite = new Proxy(socket.io.engine.transport.doWrite, {
      apply: (write, transport, args) => (requests.push(args[0].length), write.apply(transport, args)),
    });
    server.handle("photo", (bytes) => bytes.length);
    proxy.throttle(50_000);
    expect(await client.emitWithAck("photo", Buffer.alloc(100_000))).toBe(100_000);
    expect(requests.find((bytes) => bytes > 1000)).toBeLessThan(25_000);
    expect(client.stats().resent).toBe(0);
  });

  test.for([1_000_000, 50_000])(
    "socket.io 4.4 on polling stays within requests of %i bytes",
    async (limit, { rig }) => {
      const socketOptions = { version: 4.4, transports: ["polling"] };
      const { client, server, socket } = await rig.connected({
        socketOptions,
        ioOptions: { maxHttpBufferSize: limit },
      });
      const cuts = [];
      socket.on("disconnect", (reason) => cuts.push(reason));
      server.handle("file", (bytes) => bytes.length);
      expect(await client.emitWithAck("file", Buffer.alloc(limit * 8))).toBe(limit * 8);
      expect(cuts).toEqual([]);
    },
  );

  test("frames shrink until they pass a proxy that cuts at every large one", async ({ rig }) => {
    const isLarge = (frame) => [frame].flat().some(({ length }) => length > 2000);
    const { client, server } = await rig.connected({
      prepare: (socket) => socket.use(([, frame], next) => (isLarge(frame) ? socket.conn.close() : next())),
    });
    server.handle("file", (bytes) => bytes.length);
    expect(await client.emitWithAck("file", Buffer.alloc(10_000))).toBe(10_000);
  });

  test("the sender is warned when connection after connection gets nothing through", async ({ rig }) => {
    const isData = (frame) => decodeFrame(Buffer.from(frame, "base64")).type === DATA;
    const { client, server } = await rig.connected({
      prepare: (socket) => socket.use(([, frame], next) => (isData(frame) ? socket.conn.close() : next())),
    });
    echo(server, "note");
    client.emit("note", 1);
    await until(() => client.heard.warning.length > 0);
    expect(client.heard.warning[0]).toMatchObject({ code: "NO_PROGRESS", message: expect.stringMatching(/^3 /) });
  });

  test("a dead link is noticed although the time of day is set back", async ({ rig }) => {
    let offsetMs = 0;
    const clock = { ...systemClock, now: () => Date.now() + (offsetMs -= 1000) };
    const { client, server, proxy } = await rig.connected({
      client: { clock, probeIntervalMs: 50, probeTimeoutMs: 500 },
    });
    echo(server, "note");
    proxy.blackhole();
    expect(await client.emitWithAck("note", 1)).toBe(1);
  });
});
