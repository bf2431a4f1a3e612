import { once } from "node:events";
import { createServer } from "node:http";
import connectV2 from "socket.io-client-v2";
import serverV2 from "socket.io-v2";
import { MemoryStore } from "socketgd";
import { expect, it, onTestFinished } from "vitest";
import { decodeBody, REPLIED } from "../../src/protocol/codec.js";
import { unbundle } from "../../src/protocol/decode.js";
import { routeReplies } from "../../src/server/mail/replies.js";
import { Pending } from "../../src/transport/sending/pending.js";
import { until } from "../support/wait.js";
import { codesOf, gate, onEachStore, openSocket, range } from "./rig.js";
import { startClient, startNode, startOldClient, startWorker } from "./rig.js";

onEachStore("1.x clients", (sharedStore) => {
  const startHigh = (peer) => void (peer.id() === 0 && peer.setId(Date.now() * 32));

  it.each([
    ["without identify", undefined, () => {}],
    ["with setId", (_, clientId) => `ann/${clientId}`, startHigh],
  ])("reaches a page whose peer is new after each reconnect, %s", async (_, identify, onPeer) => {
    const node = await startNode({ store: sharedStore()(), identify });
    node.hub.on("peer", onPeer);
    const ann = startOldClient(node, "ann");
    ann.socket.on("connect", () => ann.emit("echo"));
    for (const round of range(2)) {
      const [peer] = await until(() => node.seen.peer[round]);
      await Promise.all(range(3, round * 3).map((n) => peer.emitWithAck("note", n, { ttlMs: 10_000 })));
      ann.socket.io.engine.close();
    }
    expect(ann.notes).toEqual(range(6));
  });

  it("starts an identified client's ids at 0", async () => {
    const node = await startNode({ store: sharedStore()() });
    startOldClient(node, "ann").emit("echo");
    expect((await node.peer("ann")).id()).toBe(0);
  });

  it.each(["the same node", "another node"])("takes an ack made offline, on %s", async (where) => {
    const store = sharedStore();
    const [a, b] = [await startNode({ store: store() }), await startNode({ store: store() })];
    const first = startOldClient(a, "ann");
    first.emit("echo");
    const asked = new Promise((resolve) => first.socket.once("question", resolve));
    const call = a.hub.to("ann").emitWithAck("question", 1, { ttlMs: 10_000 });
    const { socketgd: id } = await asked;
    first.socket.disconnect();
    openSocket(where === "the same node" ? a : b, "ann").emit("socketgd_ack", { id, data: "answer" });
    expect(await call).toBe("answer");
  });

  it("lets the newer connection win when an older one is identified last on another node", async () => {
    const [store, identified] = [sharedStore(), gate()];
    const a = await startNode({ store: store(), identify: () => identified.opened });
    const b = await startNode({ store: store() });
    const older = startOldClient(a, "ann");
    older.emit("echo");
    await until(() => a.hub.stats().waitingSockets === 1);
    const { issued } = [...a.io.sockets.sockets.values()][0].handshake;
    await until(() => Date.now() > issued);
    const newer = startOldClient(b, "ann");
    newer.socket.on("connect", () => newer.emit("echo"));
    await b.peer("ann");
    identified.open("ann");
    await until(() => !older.socket.active || !newer.socket.active);
    expect([older.socket.active, newer.socket.active]).toEqual([false, true]);
    await a.hub.to("ann").emitWithAck("note", 1);
    expect(newer.notes).toEqual([1]);
  });
});

it("routes a reply that cannot be encoded as a failure", async () => {
  const store = new MemoryStore();
  const message = new Pending("hub", 0, new Uint8Array());
  message.outcome = [REPLIED, range(2000).reduce((inner) => [inner], [])];
  for (const task of routeReplies(store, "ann", [message])) await task();
  const { header, bodies } = unbundle(store.scanRows("replies:h", { limit: 1 })[0].value);
  expect([header[0], bodies.map(decodeBody)]).toEqual(["UNENCODABLE", []]);
});

/** Answers and lists each plain "typing" message that reaches a peer. */
function listenForPlain(hub) {
  const heard = [];
  hub.on("peer", (peer) => peer.on("typing", (n, callback) => (heard.push(n), callback?.(`saw ${n}`))));
  return heard;
}

/** Resolves when the server has read all that the client has sent. */
const flushed = (socket) => new Promise((resolve) => socket.emit("sync", resolve));
const answerSync = (io) => io.on("connection", (socket) => socket.on("sync", (done) => done()));

it.each([
  ["a version 2 client", (node) => startClient(node, "ann")],
  ["a 1.x client", (node) => startOldClient(node, "ann")],
])("passes on the plain messages that %s sends before it is identified", async (_, start) => {
  const identified = gate();
  const node = await startNode({ identify: () => identified.opened, handshakeTimeoutMs: 50 });
  answerSync(node.io);
  const heard = listenForPlain(node.hub);
  const { socket } = start(node);
  socket.emit("typing", 0);
  const reply = socket.timeout(10_000).emitWithAck("typing", 1);
  await flushed(socket);
  identified.open("ann");
  expect([await reply, heard]).toEqual(["saw 1", [0, 1]]);
});

it("passes them on under socket.io 2.5", async () => {
  const [http, identified] = [createServer(), gate()];
  const io = serverV2(http);
  await once(http.listen(0, "127.0.0.1"), "listening");
  const socket = connectV2(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"], forceNew: true });
  onTestFinished(() => void (socket.close(), io.close()));
  answerSync(io);
  const heard = listenForPlain(startWorker({ identify: () => identified.opened, protocol: 1 }, io).hub);
  socket.emit("typing", 0);
  await flushed(socket);
  identified.open("ann");
  await until(() => heard.length > 0);
  expect(heard).toEqual([0]);
});

it("warns once of plain messages that find no room, and keeps the connection", async () => {
  const identified = gate();
  const node = await startNode({ identify: () => identified.opened, maxUnidentifiedBytes: 16 * 2000 });
  answerSync(node.io);
  const heard = listenForPlain(node.hub);
  const ann = startClient(node, "ann");
  for (const n of range(100)) ann.socket.emit("typing", n);
  await flushed(ann.socket);
  identified.open("ann");
  await ann.gd.emitWithAck("echo");
  expect(heard.length).toBeGreaterThan(0);
  expect(heard.length).toBeLessThan(20);
  expect([heard, codesOf(node.seen.warning), ann.connects]).toEqual([range(heard.length), ["REFUSED"], 1]);
});
