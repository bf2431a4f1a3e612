import { describe, expect } from "vitest";
import { codes, collect, echo, failureOf, range, reconnect, test, until } from "./fixture.js";
import { OldPeer } from "./old-peer.js";

const QUICK = { handshakeTimeoutMs: 50 };

/** A version 2 `gd` in the given role, and a 1.x peer in the other. `serve` adds the old peer's listeners. */
async function mixed(rig, role, { options, serve, version = 2, ...rest } = {}) {
  const network = await rig.network({ version, ...rest });
  const gd = rig.wrap(null, { ...QUICK, ...options });
  const old = new OldPeer();
  const attachOld = (socket) => (old.setSocket(socket), serve?.(old));
  network.io.on("connection", (socket) => (role === "server" ? gd.setSocket(socket) : attachOld(socket)));
  const socket = network.dial();
  if (role === "server") attachOld(socket);
  else gd.setSocket(socket);
  await until(() => socket.connected && old.socket && gd.socket());
  return { ...network, socket, gd, old };
}

describe.concurrent.for(["client", "server"])("as the %s of a 1.x peer", (role) => {
  test.for([2, 4])("text, events and replies go both ways on socket.io %i", async (version, { rig }) => {
    const serve = (old) => ["message", "n"].forEach((event) => old.on(event, (data, ack, id) => ack([data, id])));
    const { gd, old } = await mixed(rig, role, { serve, version });
    for (const event of ["message", "n"]) gd.on(event, (data, ack, id) => ack([data, id]));
    for (const sender of [gd, old]) {
      expect(await new Promise((resolve) => sender.send("a:b:\nc", resolve))).toEqual(["a:b:\nc", 0]);
      expect(await new Promise((resolve) => sender.emit("n", { n: 1 }, resolve))).toEqual([{ n: 1 }, 1]);
    }
    expect([gd.lastAcked(), gd.stats().protocol, gd.stats().pending, old.pending]).toEqual([1, 1, 0, []]);
  });

  test("each message is handled once through 20 reconnects", async ({ rig }) => {
    const atOld = [];
    const pair = await mixed(rig, role, { serve: (old) => old.on("n", (n, ack) => (atOld.push(n), ack())) });
    const { gd, old } = pair;
    const atNew = echo(gd, "n");
    for (const round of range(20)) {
      if (round % 3 === 1) pair.proxy.blackhole(round % 2 ? "up" : "down");
      for (const n of range(10, round * 10)) for (const sender of [gd, old]) sender.emit("n", n);
      if (round % 3 === 0) await until(() => atOld.length === round * 10 + 10);
      await reconnect(pair);
    }
    for (const sender of [gd, old]) sender.emit("n", 200);
    await until(() => gd.stats().pending + old.pending.length === 0);
    expect([atOld, atNew]).toEqual([range(201), range(201)]);
  });

  test("acks leave in id order, and a rejection is an ack with an error", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role);
    const got = collect(gd, "n");
    const replies = [];
    for (const n of range(3)) old.emit("n", n, (reply) => replies.push(reply));
    await until(() => got.length === 3);
    got[2].ack("two");
    got[1].ack.reject(Object.assign(new Error("no"), { code: "NO" }));
    await new Promise(
      (resolve) => (old.socket.once("marker", resolve), setImmediate(() => gd.socket().emit("marker"))),
    );
    expect([old.pending.length, gd.lastAcked()]).toEqual([3, -1]);
    got[0].ack("zero");
    await until(() => old.pending.length === 0);
    expect(replies).toEqual(["zero", { error: { message: "no", code: "NO" } }, "two"]);
  });

  test("a message that was warned about stops holding back later acks", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role, { options: { stallWarningMs: 100 } });
    collect(gd, "status");
    echo(gd, "order");
    old.emit("status", 0);
    expect(await new Promise((resolve) => old.emit("order", 1, resolve))).toBe(1);
    expect(codes(gd.heard.warning)).toEqual(["NOT_ACKED"]);
  });

  test("its ack clears every lower id, and runs one callback", async ({ rig }) => {
    const { gd } = await mixed(rig, role, { serve: (old) => old.on("n", (n, ack) => n === 2 && ack("two")) });
    const replies = [];
    gd.emit("n", 0, (reply) => replies.push(reply));
    const swept = gd.emitWithAck("n", 1);
    gd.emit("n", 2, (reply) => replies.push(reply));
    await gd.drained();
    expect([replies, await swept]).toEqual([["two"], undefined]);
  });

  test("a message with no listener is held", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role);
    const reply = new Promise((resolve) => old.emit("late", 7, resolve));
    await until(() => gd.stats().unanswered === 1);
    echo(gd, "late");
    expect(await reply).toBe(7);
  });

  test("a resend is answered with the first reply", async ({ rig }) => {
    const pair = await mixed(rig, role);
    let runs = 0;
    pair.gd.handle("n", () => ++runs);
    pair.proxy.blackhole(role === "server" ? "down" : "up");
    const reply = new Promise((resolve) => pair.old.emit("n", 0, resolve));
    await until(() => runs === 1);
    await reconnect(pair);
    expect([await reply, runs]).toEqual([1, 1]);
  });

  test("lastAcked drops the ids up to it", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role, { options: { lastAcked: 1 } });
    const got = echo(gd, "n");
    for (const n of range(4)) old.emit("n", n);
    await until(() => old.pending.length === 0);
    expect([got, gd.lastAcked()]).toEqual([[2, 3], 3]);
  });

  test("setLastAcked(-1) lets a restarted sender's ids through", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role);
    const got = echo(gd, "n");
    await new Promise((resolve) => old.emit("n", "before", resolve));
    old.nextId = 0;
    gd.setLastAcked(-1);
    expect(await new Promise((resolve) => old.emit("n", "after", resolve))).toBe("after");
    expect(got).toEqual(["before", "after"]);
  });

  test("sendPending sends the unacked again", async ({ rig }) => {
    const got = [];
    const serve = (old) => old.on("n", (n, ack) => got.push(n) === 2 && ack());
    const { gd } = await mixed(rig, role, { serve, options: { protocol: 1 } });
    gd.emit("n", 0);
    await until(() => got.length === 1);
    await gd.sendPending().drained();
    expect(got).toEqual([0, 0]);
  });

  test.for(["sendPending", "setSocket"])("%s on a live socket loses no ack either way", async (method, { rig }) => {
    const { gd, old } = await mixed(rig, role, { serve: (old) => old.on("out", (n, ack) => ack(n)) });
    const got = collect(gd, "n");
    const reply = new Promise((resolve) => old.emit("n", 0, resolve));
    await until(() => got.length === 1);
    gd[method](gd.socket());
    expect(await gd.emitWithAck("out", 1)).toBe(1);
    got[0].ack("done");
    expect(await reply).toBe("done");
  });

  test("an ack that comes on the next connection, before any resend, counts", async ({ rig }) => {
    const acks = [];
    const serve = (old) => old.on("n", (_, ack) => acks.push(ack));
    const pair = await mixed(rig, role, { serve, options: { handshakeTimeoutMs: 1000 } });
    const reply = pair.gd.emitWithAck("n");
    await until(() => acks.length === 1);
    await reconnect(pair);
    acks[0]("late");
    expect(await reply).toBe("late");
  });

  test("messages that are never acked do not pile up once a later ack has cleared them", async ({ rig }) => {
    const options = { stallWarningMs: 50, windowMessages: 4, maxHeldMessages: 10 };
    const { gd, old } = await mixed(rig, role, { options });
    const statuses = collect(gd, "status");
    echo(gd, "order");
    for (const n of range(100)) {
      old.emit("status", n);
      await new Promise((resolve) => old.emit("order", n, resolve));
    }
    expect([statuses.length, gd.heard.error]).toEqual([100, []]);
  });

  test("an event name that socket.io 2.5 keeps to itself is reported, not swallowed", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role, { serve: (old) => old.on("n", (n, ack) => ack(n)) });
    echo(gd, "n");
    await new Promise((resolve) => old.emit("n", 0, resolve));
    const swallowed = failureOf(gd.emitWithAck(role === "client" ? "ping" : "error"));
    expect(await gd.emitWithAck("n", 1)).toBe(1);
    expect(await swallowed).toMatchObject({ code: "RESERVED_EVENT", delivered: "no" });
  });

  test("protocol: 1 puts exactly the 1.x wire on the socket", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role, { options: { protocol: 1 }, version: 4 });
    const wire = [];
    old.socket.onAny((...packet) => wire.push(packet));
    echo(gd, "in");
    gd.send("a:b").emit("out", { n: 1 });
    old.emit("in", "x");
    await until(() => wire.length === 3);
    expect(wire).toEqual([
      ["message", "socketgd:0:a:b"],
      ["out", { socketgd: 1, msg: { n: 1 } }],
      ["socketgd_ack", { id: 0, data: "x" }],
    ]);
  });

  test("protocol: 2 ignores the 1.x wire, and says so", async ({ rig }) => {
    const { gd, old } = await mixed(rig, role, { options: { protocol: 2 } });
    const got = echo(gd, "n");
    old.emit("n", 0);
    await until(() => gd.heard.warning.length > 0);
    expect([codes(gd.heard.warning), got, old.pending.length]).toEqual([["PROTOCOL_MISMATCH"], [], 1]);
  });

  test("what JSON cannot carry is reported, and later messages flow", async ({ rig }) => {
    const { gd } = await mixed(rig, role, { version: 4, serve: (old) => old.on("n", (n, ack) => ack(n)) });
    expect(await failureOf(gd.emitWithAck("n", 1n))).toMatchObject({ code: "UNENCODABLE", delivered: "no" });
    expect(await gd.emitWithAck("n", 2)).toBe(2);
  });
});

describe.concurrent("changing wires", () => {
  test("the default timeout reaches a silent 1.x server", async ({ rig }) => {
    const serve = (old) => old.on("n", (n, ack) => ack(n));
    const { gd } = await mixed(rig, "client", { serve, options: { handshakeTimeoutMs: undefined } });
    expect(await gd.emitWithAck("n", 1)).toBe(1);
  });

  test("a message over a 1.x server's buffer is reported, not resent for ever", async ({ rig }) => {
    const { gd, proxy } = await mixed(rig, "client", { version: 4, serve: (old) => old.on("n", (n, ack) => ack(n)) });
    expect(await failureOf(gd.emitWithAck("n", "x".repeat(2e6)))).toMatchObject({ code: "MESSAGE_TOO_LARGE" });
    expect([await gd.emitWithAck("n", 1), proxy.connections]).toEqual([1, 1]);
  });

  test("what a 1.x client buffered offline overtakes its resend, and nothing is lost", async ({ rig }) => {
    const { gd, old, proxy, socket } = await mixed(rig, "server");
    const got = echo(gd, "n");
    proxy.blackhole();
    old.emit("n", 0);
    proxy.refuse();
    proxy.cut();
    await until(() => !socket.connected);
    old.emit("n", 1);
    proxy.accept();
    await until(() => got.length === 2 && old.pending.length === 0);
    expect(got.toSorted()).toEqual([0, 1]);
  });

  test("a client follows its server from 1.x to 2 and back", async ({ rig }) => {
    const network = await rig.network();
    let version = 1;
    network.io.on("connection", (socket) => {
      const peer = version === 1 ? new OldPeer(socket) : rig.wrap(socket);
      const own = version;
      peer.on("n", (n, ack) => ack([own, n]));
    });
    const socket = network.dial();
    const client = rig.wrap(socket, QUICK);
    for (const [n, next] of [2, 1, 2, 2].entries()) {
      expect(await client.emitWithAck("n", n)).toEqual([version, n]);
      expect(client.stats().protocol).toBe(version);
      version = next;
      await reconnect({ ...network, socket });
    }
  });

  test("an automatic side talks to one that is forced to 1.x", async ({ rig }) => {
    const { client, server } = await rig.pair({ client: QUICK, server: { protocol: 1 } });
    const got = [echo(client, "n"), echo(server, "n")];
    await Promise.all([client.emitWithAck("n", "up"), server.emitWithAck("n", "down")]);
    expect(got).toEqual([["down"], ["up"]]);
  });
});

describe.concurrent("programs written for 1.x", () => {
  test.for([
    [2, 2, 4],
    [2, 2, 2],
    [1, 2, 2],
    [2, 1, 2],
  ])("client %i and server %i on socket.io %i handle each message once", async (versions, { rig }) => {
    const make = (version, socket) => (version === 1 ? new OldPeer(socket) : rig.wrap(socket, QUICK));
    const { io, dial, proxy } = await rig.network({ version: versions[2] });
    const got = [];
    const server = make(versions[1]);
    io.on("connection", (socket) => {
      server.setSocket(socket);
      for (const event of ["message", "my-event"]) server.on(event, (data, ack, id) => (got.push([data, id]), ack()));
    });
    let socket = dial();
    const client = make(versions[0], socket);
    let connects = 0;
    client.on("connect", () => connects++);
    const sent = [];
    for (const round of range(25)) {
      await until(() => socket.connected);
      client.send(`text ${round}`);
      client.emit("my-event", { round });
      sent.push([`text ${round}`, round * 2], [{ round }, round * 2 + 1]);
      if (round % 2) await until(() => got.length === sent.length);
      if (round < 20) await reconnect({ proxy, socket });
      else {
        socket.disconnect();
        client.setSocket((socket = dial()));
      }
    }
    await until(() => got.length >= sent.length && socket.connected);
    expect(got).toEqual(sent);
    expect(connects).toBe(versions[0] === 1 ? 21 : 26);
  });
});
