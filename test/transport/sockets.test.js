import { randomBytes } from "node:crypto";
import { describe, expect } from "vitest";
import { codes, echo, range, reconnect, roundTrip, test, until } from "./fixture.js";

const over = (...transports) => ({ socketOptions: { transports } });
const QUICK = { probeIntervalMs: 50, probeTimeoutMs: 300, handshakeTimeoutMs: 200 };

function everyNth(nth, act) {
  let count = 0;
  return (socket) => socket.use((_, next) => (++count % nth === 0 ? act(next) : next()));
}

/** A connection that loses its first frame can be exactly as long as the gap between two drops, and so can the next. */
function onEveryOtherSocket(prepare) {
  let count = 0;
  return (socket) => count++ % 2 === 0 && prepare(socket);
}

const SETUPS = {
  WebSocket: over("websocket"),
  polling: over("polling"),
  "polling with an upgrade": over("polling", "websocket"),
  "a namespace": { namespace: "/orders" },
  retries: { socketOptions: { retries: 3 } },
  "retries with ackTimeout": { socketOptions: { retries: 3, ackTimeout: 200 } },
  connectionStateRecovery: { ioOptions: { connectionStateRecovery: {} } },
  "middleware that reorders": { prepare: everyNth(2, (next) => setTimeout(next, 15)) },
  "middleware that drops": { both: QUICK, prepare: onEveryOtherSocket(everyNth(7, () => {})) },
  "socket.io 2.5 on WebSocket": { version: 2 },
  "socket.io 2.5 with an upgrade": { version: 2, ...over("polling", "websocket") },
  "a 2.5 client of a version 4 server": { ioOptions: { allowEIO3: true }, socketOptions: { version: 2 } },
};

describe.concurrent("through cuts", () => {
  test.for(Object.keys(SETUPS))("%s", async (name, { rig }) => {
    const pair = await rig.pair(SETUPS[name]);
    const sides = [pair.client, pair.server];
    const got = sides.map((gd) => echo(gd, "n"));
    const calls = [[], []];
    for (const round of range(5)) {
      for (const n of range(200, round * 200)) sides.forEach((gd, at) => calls[at].push(gd.emitWithAck("n", n)));
      await calls[0][round * 200];
      for (const gd of sides) gd.emit("round", round).handle("round", () => {});
      await reconnect(pair);
    }
    for (const replies of calls) expect(await Promise.all(replies)).toEqual(range(1000));
    expect(got).toEqual([range(1000), range(1000)]);
    for (const { heard } of sides) expect([...heard.error, ...heard.reset, ...heard.warning]).toEqual([]);
  });
});

describe.concurrent("a shared socket", () => {
  test("traffic goes on through the upgrade", async ({ rig }) => {
    const { client, server, socket } = await rig.pair(over("polling", "websocket"));
    const got = echo(server, "n");
    let count = 0;
    while (socket.io.engine.transport.name !== "websocket") await client.emitWithAck("n", count++);
    await client.emitWithAck("n", count++);
    expect([got, client.stats().resent]).toEqual([range(count), 0]);
  });

  test("two namespaces on one connection keep apart", async ({ rig }) => {
    const { io, client, server, socket } = await rig.pair();
    const other = rig.wrap();
    io.server.of("/other").on("connection", (each) => other.setSocket(each));
    const got = [echo(server, "n"), echo(other, "n")];
    await Promise.all([
      client.emitWithAck("n", "main"),
      rig.wrap(socket.io.socket("/other")).emitWithAck("n", "other"),
    ]);
    expect(got).toEqual([["main"], ["other"]]);
  });

  test.for([{}, { retries: 2 }])(
    "plain messages keep their arguments and acks, with %o",
    async (socketOptions, { rig }) => {
      const pair = await rig.connected({ socketOptions: { ...socketOptions, ackTimeout: 30_000 } });
      const { server, socket } = pair;
      server.on("sum", (a, b, reply) => reply(a + b));
      server.socket().on("raw", (data, reply) => reply(data));
      await roundTrip(pair);
      expect(await socket.emitWithAck("sum", 1, 2)).toBe(3);
      expect(await socket.emitWithAck("raw", { socketgd: 5 })).toEqual({ socketgd: 5 });
      await roundTrip(pair);
      expect(server.stats()).toMatchObject({ protocol: 2, unanswered: 0, delivered: 4 });
    },
  );

  test("a recovered connection's replay delivers nothing twice", async ({ rig }) => {
    const pair = await rig.connected(SETUPS.connectionStateRecovery);
    const got = echo(pair.client, "n");
    await pair.server.emitWithAck("n", 0);
    pair.proxy.blackhole("down");
    const reply = pair.server.emitWithAck("n", 1);
    await until(() => pair.server.stats().sent === 2);
    pair.proxy.refuse();
    pair.proxy.cut();
    await until(() => !pair.server.stats().connected);
    pair.proxy.accept();
    expect([await reply, got, pair.socket.recovered]).toEqual([1, [0, 1], true]);
  });

  test("a frame that socket.use refuses reaches no handler", async ({ rig }) => {
    let refused = 0;
    let open = true;
    const prepare = (socket) =>
      socket.on("error", () => refused++).use((_, next) => next(open ? undefined : new Error("no")));
    const { client, server } = await rig.connected({ prepare, both: QUICK });
    const got = echo(server, "n");
    open = false;
    const reply = client.emitWithAck("n", 1);
    await until(() => refused > 1);
    expect(got).toEqual([]);
    open = true;
    expect([await reply, got]).toEqual([1, [1]]);
  });

  test("a second live client raises a warning that points to the hub", async ({ rig }) => {
    const { server, dial } = await rig.connected();
    rig.wrap(dial());
    await until(() => server.heard.warning.length > 0);
    expect(codes(server.heard.warning)).toEqual(["SECOND_CLIENT"]);
    expect(server.heard.warning[0].message).toContain("createHub");
  });
});

describe.concurrent("fragments", () => {
  const small = { ioOptions: { maxHttpBufferSize: 2000 } };
  test.for([
    ["5 MB on WebSocket", 5e6, {}],
    ["5 MB on polling", 5e6, over("polling")],
    ["5 MB on socket.io 2.5", 5e6, { version: 2 }],
    ["5 MB on socket.io 2.5 polling", 5e6, { version: 2, ...over("polling") }],
    ["a 2 kB buffer on WebSocket", 1e5, small],
    ["a 2 kB buffer on polling", 5e4, { ...small, ...over("polling") }],
    [
      "a 20 kB buffer on socket.io 2.5 polling",
      1e5,
      { version: 2, ioOptions: { maxHttpBufferSize: 2e4 }, ...over("polling") },
    ],
  ])("messages and replies go both ways with no disconnect: %s", async ([, size, options], { rig }) => {
    const { client, server, socket } = await rig.connected({ ...options, both: { probeTimeoutMs: 30_000 } });
    let disconnects = 0;
    socket.on("disconnect", () => disconnects++);
    const bytes = randomBytes(size);
    const got = [echo(client, "n"), echo(server, "n")];
    const calls = [client, server].map((gd) =>
      Promise.all(["before", bytes, "after"].map((n) => gd.emitWithAck("n", n))),
    );
    for (const [before, large, after] of [...(await Promise.all(calls)), ...got]) {
      expect([before, bytes.equals(large), after]).toEqual(["before", true, "after"]);
    }
    expect(disconnects).toBe(0);
  });

  test.for([
    ["client", "message", "up"],
    ["server", "message", "down"],
    ["client", "reply", "down"],
    ["server", "reply", "up"],
  ])("the %s's %s continues after each cut", async ([side, part, direction], { rig }) => {
    const pair = await rig.connected({ ioOptions: { maxHttpBufferSize: 50_000 } });
    const bytes = randomBytes(2e6);
    const got = [];
    pair[side === "client" ? "server" : "client"].handle(
      "file",
      (data) => (got.push(data), part === "reply" ? bytes : 1),
    );
    let reply;
    const call = pair[side].emitWithAck("file", part === "message" ? bytes : 1).then((value) => (reply = value));
    // No connection lasts for more than a quarter of it.
    while (!reply) await Promise.race([call, pair.proxy.cutAfter(500_000, direction)]);
    expect([got.length, bytes.equals(part === "reply" ? reply : got[0])]).toEqual([1, true]);
    expect(pair.proxy.cuts).toBeGreaterThanOrEqual(4);
  });

  test("a message aborted halfway blocks nothing", async ({ rig }) => {
    const { client, server, proxy } = await rig.connected();
    const got = echo(server, "n");
    const controller = new AbortController();
    proxy.throttle(500_000);
    const large = client.emitWithAck("n", Buffer.alloc(15e6), { signal: controller.signal }).catch(({ code }) => code);
    await until(() => proxy.bytes.up > 30_000);
    controller.abort();
    proxy.throttle();
    expect([await large, await client.emitWithAck("n", 1), got]).toEqual(["ABORTED", 1, [1]]);
  });
});
