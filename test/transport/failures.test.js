import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect } from "vitest";
import { codes, collect, echo, failureOf, range, reconnect, roundTrip, test, until } from "./fixture.js";

const QUICK_PROBE = { probeIntervalMs: 50, probeTimeoutMs: 200 };
const portOf = async (child) => (await child.next("listening")).port;
const workOf = (child) => child.messages.filter(({ type }) => type === "work");

async function remote(rig, { hangsOn = "", options, socketOptions } = {}) {
  const child = rig.child("server", hangsOn);
  const proxy = await rig.proxy(await portOf(child));
  const client = rig.wrap(rig.dial(proxy.url, socketOptions), options);
  const restart = async (old) => {
    proxy.refuse();
    await old.kill();
    const next = rig.child("server");
    proxy.retarget(await portOf(next));
    proxy.accept();
    return next;
  };
  return { child, proxy, client, restart };
}

describe.concurrent("a broken link", () => {
  test.for([1, 300, 450, 600, 800, 1000])("resumes from zero when cut after %i bytes", async (bytes, { rig }) => {
    const { client, server, proxy } = await rig.pair({ socketOptions: { timeout: 1000 } });
    const cut = proxy.cutAfter(bytes);
    const got = [echo(server, "n"), echo(client, "n")];
    const replies = Promise.all([client.emitWithAck("n", "up"), server.emitWithAck("n", "down")]);
    await cut;
    expect(await replies).toEqual(["up", "down"]);
    expect(got).toEqual([["up"], ["down"]]);
    expect([...client.heard.reset, ...server.heard.reset]).toEqual([]);
  });

  test("with default options, a dead link is found long before socket.io's 45 s", async ({ rig }) => {
    const { client, server, proxy } = await rig.connected({ ioOptions: { pingInterval: 600_000 } });
    const got = echo(server, "n");
    proxy.blackhole();
    for (const n of range(20)) client.emit("n", n);
    await until(() => got.length === 20, { timeoutMs: 20_000 });
    expect(got).toEqual(range(20));
    expect(server.heard.warning).toEqual([]);
  });

  test.for([
    [4, "websocket"],
    [4, "polling"],
    [2, "websocket"],
    [2, "polling"],
  ])("the probe finds a dead link on socket.io %i over %s", async ([version, transport], { rig }) => {
    const socketOptions = { transports: [transport] };
    const pair = await rig.connected({ version, socketOptions, both: QUICK_PROBE });
    await roundTrip(pair);
    const got = echo(pair.server, "n");
    pair.proxy.blackhole();
    for (const n of range(20)) pair.client.emit("n", n);
    await until(() => got.length === 20, { timeoutMs: 15_000 });
    expect(got).toEqual(range(20));
  });

  test("a server drops a link that does not answer", async ({ rig }) => {
    const { client, server, proxy } = await rig.connected({ server: QUICK_PROBE });
    echo(client, "n");
    proxy.blackhole("up");
    expect(await server.emitWithAck("n", 1)).toBe(1);
    expect(client.stats().delivered).toBe(1);
  });

  test("a slow handler is not taken for a dead link", async ({ rig }) => {
    const { client, server, proxy } = await rig.connected({ both: { probeIntervalMs: 50, probeTimeoutMs: 1000 } });
    server.handle("slow", () => sleep(3000, "done"));
    expect(await client.emitWithAck("slow")).toBe("done");
    expect(proxy.connections).toBe(1);
  });

  test.for(["client", "server"])("a slow link is not taken for dead by a sending %s", async (side, { rig }) => {
    const pair = await rig.connected();
    pair.proxy.throttle(20_000);
    pair[side === "client" ? "server" : "client"].handle("file", (bytes) => bytes.length);
    expect(await pair[side].emitWithAck("file", Buffer.alloc(140_000))).toBe(140_000);
    expect(pair.proxy.connections).toBe(1);
  });

  test("a lost ack causes no second delivery, and the first reply comes back", async ({ rig }) => {
    const pair = await rig.connected();
    let runs = 0;
    pair.server.handle("count", () => ++runs);
    pair.proxy.blackhole("down");
    const reply = pair.client.emitWithAck("count");
    await until(() => runs === 1);
    await reconnect(pair);
    expect([await reply, runs]).toEqual([1, 1]);
  });

  test("timers that fire once a minute neither stop acks nor end the link", async ({ rig }) => {
    let now = Date.now();
    const timers = new Set();
    const clock = {
      now: () => now,
      defer: (task) => queueMicrotask(task),
      after: (_, task) => (timers.add(task), () => timers.delete(task)),
    };
    const pair = await rig.connected({ client: { clock } });
    const { client, server, proxy } = pair;
    const open = collect(server, "open");
    const reply = client.emitWithAck("open");
    echo(client, "n");
    let probes = 0;
    await roundTrip(pair);
    pair.socket.onAnyOutgoing(() => probes++);
    for (let minute = 0; minute < 10; minute++) {
      await until(() => timers.size > 0);
      const before = probes;
      const answered = new Promise((resolve) => pair.socket.once("socketgd", resolve));
      now += 60_000;
      for (const task of [...timers]) if (timers.delete(task)) task();
      await until(() => timers.size > 0);
      if (probes > before) await answered;
    }
    expect(probes).toBeGreaterThan(2);
    expect(await server.emitWithAck("n", 1)).toBe(1);
    open[0].ack("at last");
    expect([await reply, proxy.connections]).toEqual(["at last", 1]);
  });
});

describe.concurrent("a side that stops or starts late", () => {
  test("a server paused for 5 s runs the handler once, and the reply arrives", async ({ rig }) => {
    const { child, client, proxy } = await remote(rig, { options: QUICK_PROBE, socketOptions: { timeout: 1000 } });
    await client.emitWithAck("work", "first");
    child.signal("SIGSTOP");
    const before = proxy.connections;
    const reply = client.emitWithAck("work", "paused");
    await Promise.all([sleep(5000), until(() => proxy.connections >= before + 3)]);
    child.signal("SIGCONT");
    expect(await reply).toBe("did paused");
    await client.emitWithAck("work", "last");
    await child.next(({ data }) => data === "last");
    expect(workOf(child).map(({ data }) => data)).toEqual(["first", "paused", "last"]);
  });

  test("a message still in work outlives its receiver, though a later one was acked", async ({ rig }) => {
    const { child, client, restart } = await remote(rig, { hangsOn: "zero" });
    const zero = client.emitWithAck("work", "zero");
    await client.emitWithAck("work", "one");
    const { info } = await child.next("work");
    const next = await restart(child);
    expect(await zero).toBe("did zero");
    await client.emitWithAck("work", "two");
    await next.next(({ data }) => data === "two");
    expect(workOf(next).map(({ data }) => data)).toEqual(["zero", "two"]);
    expect([info.redelivered, workOf(next)[0].info]).toEqual([false, { ...info, redelivered: true }]);
  });

  test("a restart settles every open call, flags the repeats and raises reset", async ({ rig }) => {
    const { child, client, restart } = await remote(rig, { hangsOn: "open" });
    const calls = range(10).map(() => client.emitWithAck("work", "open"));
    await until(() => workOf(child).length === 10);
    const next = await restart(child);
    expect(await Promise.all(calls)).toEqual(Array(10).fill("did open"));
    await client.emitWithAck("work", "new");
    await until(() => workOf(next).length === 11);
    expect(workOf(next).map(({ info }) => info.redelivered)).toEqual([...Array(10).fill(true), false]);
    expect(client.heard.reset).toMatchObject([{ reason: "peer-restarted" }]);
  });

  test("maxAttempts gives up a message that kills each receiver, and only that one", async ({ rig }) => {
    const { client, restart, child } = await remote(rig, { options: { maxAttempts: 2 } });
    const before = client.emitWithAck("work", "before");
    const fatal = failureOf(client.emitWithAck("work", "fatal"));
    const after = client.emitWithAck("work", "after");
    await child.exited;
    const second = await restart(child);
    await second.exited;
    await restart(second);
    expect(await fatal).toMatchObject({ code: "TOO_MANY_ATTEMPTS", delivered: "unknown" });
    expect([await before, await after]).toEqual(["did before", "did after"]);
    expect(codes(client.heard.undeliverable)).toEqual(["TOO_MANY_ATTEMPTS"]);
  });

  test("cuts do not count as attempts", async ({ rig }) => {
    const pair = await rig.connected({ client: { maxAttempts: 1 } });
    const got = collect(pair.server, "n");
    const reply = pair.client.emitWithAck("n");
    for (const seen of [1, 2, 3]) await until(() => got.length === seen).then(() => reconnect(pair));
    got[0].ack("yes");
    expect(await reply).toBe("yes");
  });

  test("a reloaded page's messages are not taken for duplicates", async ({ rig }) => {
    const { client, server, dial } = await rig.pair();
    const got = collect(server, "n");
    server.on("n", (_, ack) => ack());
    await Promise.all(range(5).map((n) => client.emitWithAck("n", n)));
    await client.close();
    const reloaded = rig.wrap(dial());
    await Promise.all(range(5, 5).map((n) => reloaded.emitWithAck("n", n)));
    expect(got.map(({ data }) => data)).toEqual(range(10));
    expect(got.map(({ id }) => id)).toEqual([...range(5), ...range(5)]);
    expect(new Set(got.map(({ info }) => info.key)).size).toBe(10);
  });

  test.for([
    ["wraps the socket", false],
    ["wraps the socket after the client has tried the 1.x wire", true],
  ])("nothing is lost when the server %s late", async ([, fallsBack], { rig }) => {
    const { io, dial } = await rig.network();
    const client = rig.wrap(dial(), { handshakeTimeoutMs: fallsBack ? 50 : 60_000 });
    for (const n of range(20)) client.emit(n % 2 ? "odd" : "even", n);
    const socket = await new Promise((resolve) => io.on("connection", resolve));
    await new Promise((resolve) => socket.once(fallsBack ? "odd" : "socketgd", resolve));
    await sleep(20);
    const server = rig.wrap(socket);
    await until(() => server.stats().unanswered === 20);
    const got = [];
    for (const event of ["odd", "even"]) server.on(event, (n, ack) => (got.push(n), ack()));
    await client.drained();
    expect([got, client.stats().protocol]).toEqual([range(20), 2]);
  });

  test("nothing is lost when the client wraps its socket late", async ({ rig }) => {
    const { io, dial } = await rig.network();
    const server = rig.wrap(null, { handshakeTimeoutMs: 50 });
    io.on("connection", (socket) => server.setSocket(socket));
    for (const n of range(20)) server.emit("n", n);
    const socket = dial();
    await new Promise((resolve) => socket.once("n", resolve));
    const got = echo(rig.wrap(socket), "n");
    await server.drained();
    expect(got).toEqual(range(20));
  });
});

describe.concurrent("a listener that never acks", () => {
  test.for([
    ["default options", {}, 5000],
    ["a small window", { windowMessages: 8, stallWarningMs: 100 }, 200],
  ])("keeps flowing with %s, after one warning", { timeout: 120_000 }, async ([, options, count], { rig }) => {
    const { client, server } = await rig.pair({ server: options });
    const orders = echo(server, "order");
    const statuses = collect(server, "status");
    for (const n of range(count)) client.emit("status", n).emit("order", n);
    await until(() => client.stats().acked === count, { timeoutMs: 90_000 });
    expect([orders, statuses.map(({ data }) => data)]).toEqual([range(count), range(count)]);
    expect(client.stats().pending).toBe(count);
    expect(server.heard.warning).toMatchObject([{ code: "NOT_ACKED", event: "status" }]);
    expect(server.heard.warning[0].message).toMatch(/"status".*ackMode/);
  });
});

test("pending, cancel, deadLetters and erase need no store", async ({ rig }) => {
  const gd = rig.wrap(null);
  const keys = [await gd.enqueue("note", 1), await gd.enqueue("note", 2)];
  expect([await gd.deadLetters.list(), await gd.cancel(keys[0])]).toEqual([[], "no"]);
  expect(await gd.pending()).toMatchObject([{ key: keys[1], data: 2 }]);
  await gd.erase();
  expect(gd.heard.undeliverable).toMatchObject([{ code: "ABORTED" }, { code: "CLEARED" }]);
});
