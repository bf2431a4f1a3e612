// With a 1.x peer or a 1.x program, nothing is lost, repeated, delayed or crashed that 1.x would have got right.
import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { codes, collect, echo, range, reconnect, roundTrip, test, until } from "./fixture.js";
import { OldPeer } from "./old-peer.js";

/** A clock that moves only when told to, so that a test can stand on either side of a deadline. */
function manualClock() {
  let now = Date.now();
  const timers = new Set();
  return {
    now: () => now,
    defer: systemClock.defer,
    after(delayMs, task) {
      const timer = { at: now + delayMs, task };
      timers.add(timer);
      return () => timers.delete(timer);
    },
    async pass(ms) {
      for (const end = now + ms; now < end; now += 10) {
        for (const timer of [...timers]) if (timer.at <= now && timers.delete(timer)) timer.task();
        await new Promise(setImmediate);
      }
    },
  };
}

async function withOldClient(rig, options) {
  const { io, dial, proxy } = await rig.network();
  const gd = rig.wrap(null, { protocol: 1, ...options });
  io.on("connection", (socket) => gd.setSocket(socket));
  const old = new OldPeer(dial());
  await until(() => gd.socket() && old.socket.connected);
  /** Resolves when the old peer has all that was sent to it so far. */
  const caughtUp = () =>
    new Promise((resolve) => (old.socket.once("marker", resolve), setImmediate(() => gd.socket().emit("marker"))));
  return { gd, old, proxy, caughtUp };
}

const ask = (old, event, data) => new Promise((resolve) => old.emit(event, data, resolve));

describe.concurrent("a 1.x sender's acks", () => {
  test.for(["is never acked", "has no listener"])("wait a second at most for one that %s", async (how, { rig }) => {
    const clock = manualClock();
    const { gd, old, caughtUp } = await withOldClient(rig, { clock });
    if (how === "is never acked") collect(gd, "ready");
    const tiles = echo(gd, "tile");
    old.emit("ready");
    const replies = Promise.all(range(20).map((n) => ask(old, "tile", n)));
    await until(() => tiles.length === 20);
    await clock.pass(500);
    await caughtUp();
    expect([old.pending.length, gd.lastAcked()]).toEqual([21, -1]);
    await clock.pass(500);
    expect([await replies, old.pending, gd.lastAcked()]).toEqual([range(20), [], 20]);
  });

  test("do not wait again for a listener that has let that second pass", async ({ rig }) => {
    const clock = manualClock();
    const { gd, old } = await withOldClient(rig, { clock });
    const statuses = collect(gd, "status");
    echo(gd, "order");
    old.emit("status");
    await until(() => statuses.length === 1);
    await clock.pass(1000);
    for (const n of range(50)) {
      old.emit("status");
      expect(await ask(old, "order", n)).toBe(n);
    }
  });

  test("wait for a handler however long it runs, and for the messages in its queue", async ({ rig }) => {
    const clock = manualClock();
    const { gd, old, caughtUp } = await withOldClient(rig, { clock });
    const finish = [];
    gd.handle("slow", () => new Promise((resolve) => finish.push(resolve)), { concurrency: 1 });
    const quick = echo(gd, "quick");
    const replies = Promise.all([ask(old, "slow"), ask(old, "slow"), ask(old, "quick", "third")]);
    await until(() => quick.length === 1);
    await clock.pass(3000);
    finish[0]("first");
    await clock.pass(3000);
    await caughtUp();
    expect([old.pending.length, gd.lastAcked()]).toEqual([2, 0]);
    finish[1]("second");
    expect(await replies).toEqual(["first", "second", "third"]);
  });

  test("do not wait for a listener that has no ack parameter", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig, { clock: manualClock() });
    const saved = [];
    gd.on("ready", () => {}).on("tile", (_, ack) => (ack(), saved.push(gd.lastAcked())));
    old.emit("ready");
    await ask(old, "tile");
    expect(saved).toEqual([1]);
  });

  test("that are held at a cut count for lastAcked()", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig, { clock: manualClock() });
    collect(gd, "ready");
    const tiles = echo(gd, "tile");
    old.emit("ready");
    old.emit("tile");
    await until(() => tiles.length === 1);
    const saved = new Promise((resolve) => gd.on("disconnect", () => resolve(gd.lastAcked())));
    old.socket.disconnect();
    expect(await saved).toBe(1);
  });

  test("wait for a handler that was added late", async ({ rig }) => {
    const clock = manualClock();
    const { gd, old, caughtUp } = await withOldClient(rig, { clock });
    const replies = Promise.all([ask(old, "slow"), ask(old, "quick", "second")]);
    await until(() => gd.stats().unanswered === 2);
    await clock.pass(2000);
    let finish;
    gd.handle("slow", () => new Promise((resolve) => (finish = resolve)));
    echo(gd, "quick");
    await clock.pass(2000);
    await caughtUp();
    finish("first");
    expect(await replies).toEqual(["first", "second"]);
  });

  test("still leave for messages that were let go to make room", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig, { windowMessages: 5, maxHeldMessages: 20 });
    const got = collect(gd, "n");
    const replies = Promise.all(range(100).map((n) => ask(old, "n", n)));
    await until(() => got.length === 100);
    for (const { data, ack } of got) ack(data);
    expect(await replies).toEqual(range(100));
  });

  test("that are held leave before a disconnect", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig, { clock: manualClock() });
    collect(gd, "ready");
    gd.on("bye", (_, ack) => (ack("goodbye"), gd.disconnect()));
    old.emit("ready");
    expect(await ask(old, "bye")).toBe("goodbye");
  });
});

describe.concurrent("a 1.x sender", () => {
  test.for(["never acks", "is missing"])("is not cut off when its listener %s", async (how, { rig }) => {
    const clock = manualClock();
    const { gd, old, proxy } = await withOldClient(rig, { clock, windowMessages: 5, maxHeldMessages: 20 });
    const got = how === "never acks" ? collect(gd, "n") : undefined;
    const arrived = [];
    gd.observe({ received: ({ data }) => arrived.push(data) });
    for (const round of range(10)) {
      for (const n of range(10, round * 10)) old.emit("n", n);
      await until(() => arrived.length === round * 10 + 10);
      await clock.pass(1000);
    }
    expect([arrived, proxy.connections, gd.heard.error]).toEqual([range(100), 1, []]);
    if (got) expect(got).toHaveLength(100);
    else expect(gd.heard.warning[0]).toMatchObject({ code: "NO_LISTENER", message: expect.stringMatching(/dropped/) });
  });

  test("reaches a listener that did not ack with a resend, but no handler that runs", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig);
    const jobs = collect(gd, "job");
    let runs = 0;
    gd.handle("slow", () => new Promise(() => runs++));
    const reply = ask(old, "job");
    old.emit("slow");
    await until(() => runs === 1);
    old.sendPending();
    await until(() => gd.stats().duplicates === 1);
    jobs[1].ack("done");
    expect([await reply, runs, jobs.map(({ info }) => info.redelivered)]).toEqual(["done", 1, [false, true]]);
  });

  test("does not start an automatic listener twice with a resend", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig, { ackMode: "auto" });
    let runs = 0;
    gd.on("job", () => new Promise(() => runs++));
    old.emit("job");
    old.sendPending();
    await until(() => gd.stats().duplicates === 1);
    expect(runs).toBe(1);
  });

  test.for([1.8e14, 1.8e15, Number.MAX_SAFE_INTEGER - 2, 1234.5])("may count its ids from %d", async (id, { rig }) => {
    const { gd, old } = await withOldClient(rig, { store: new MemoryStore() });
    const got = [echo(gd, "message"), echo(gd, "n")];
    old.nextId = id;
    const replies = await Promise.all([new Promise((resolve) => old.send("text", resolve)), ask(old, "n", 7)]);
    expect([replies, got, old.pending, gd.lastAcked()]).toEqual([["text", 7], [["text"], [7]], [], Math.floor(id) + 1]);
  });
});

describe.concurrent("a 1.x receiver", () => {
  const payloads = [
    { a: 1 },
    Buffer.from("hi"),
    [1, 2],
    null,
    undefined,
    new URL("http://localhost/a"),
    new Error("no"),
  ];
  const texts = ["[object Object]", "hi", "1,2", "null", "undefined", "http://localhost/a", "Error: no"];

  function textsAt(old) {
    const got = [];
    old.on("message", (text, ack) => (got.push(text), ack()));
    return got;
  }

  test("gets whatever send() is given as text", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig);
    const got = textsAt(old);
    for (const payload of payloads) gd.send(payload);
    await gd.drained();
    expect(got).toEqual(texts);
  });

  test("gets it as text after the sender's restart too", async ({ rig }) => {
    const store = new MemoryStore();
    const first = rig.wrap(null, { store });
    for (const payload of payloads) first.send(payload);
    await first.close();
    const { io, dial } = await rig.network();
    let got;
    io.on("connection", (socket) => (got = textsAt(new OldPeer(socket))));
    await rig.wrap(dial(), { store, protocol: 1 }).drained();
    expect(got).toEqual(texts);
  });

  test("gets ids that are too large for version 2, behind the earlier ones", async ({ rig }) => {
    const { gd, old } = await withOldClient(rig);
    const ids = [];
    old.on("n", (n, ack, id) => (ids.push(id), ack(n)));
    const replies = [gd.emitWithAck("n", 0)];
    for (const id of [1.8e15, 1.9e15]) replies.push(gd.setId(id).emitWithAck("n", id), gd.emitWithAck("n", id + 1));
    expect(await Promise.all(replies)).toEqual([0, 1.8e15, 1.8e15 + 1, 1.9e15, 1.9e15 + 1]);
    expect([ids, gd.id()]).toEqual([await Promise.all(replies), 1.9e15 + 2]);
  });
});

describe.concurrent("a 1.x program on version 2 at both ends", () => {
  test("keeps its large ids and positions from getting in the way", async ({ rig }) => {
    const { client, server } = await rig.pair({ server: { lastAcked: 1.8e15 } });
    echo(server, "n");
    expect(await client.setId(1.8e15 + 1).emitWithAck("n", 1)).toBe(1);
  });

  test("is refused an id that its store could not keep", ({ rig }) => {
    expect(() => rig.wrap(null, { store: new MemoryStore() }).setId(1.8e15)).toThrow(/less than 2\^48/);
  });

  test("sends an object with send() as an object", async ({ rig }) => {
    const { client, server } = await rig.connected();
    echo(server, "message");
    expect(await new Promise((resolve) => client.send({ a: 1 }, resolve))).toEqual({ a: 1 });
  });

  test("pauses once, for a second, if its listener acks only every tenth message", async ({ rig }) => {
    const clock = manualClock();
    const { client, server } = await rig.connected({ server: { clock, windowMessages: 20 } });
    let count = 0;
    server.on("n", (n, ack) => (count++, n % 10 === 9 && setImmediate(ack)));
    for (const n of range(1000)) client.emit("n", n);
    await until(() => server.stats().unanswered === 20 && client.stats().acked === 2);
    await clock.pass(2000);
    await until(() => count === 1000);
    expect(codes(server.heard.warning)).toEqual(["NOT_ACKED"]);
  });

  test("is warned at the first repeat of a message that it never acks", async ({ rig }) => {
    const pair = await rig.connected();
    const got = collect(pair.server, "ready");
    pair.client.emit("ready");
    await roundTrip(pair);
    expect(pair.server.heard.warning).toEqual([]);
    for (const runs of [2, 3]) {
      await reconnect(pair);
      await until(() => got.length === runs);
      expect(pair.server.heard.warning).toMatchObject([{ event: "ready", message: expect.stringMatching(/ackMode/) }]);
    }
  });
});
