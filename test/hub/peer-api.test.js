import { MemoryStore } from "socketgd";
import { describe, expect, test } from "vitest";
import { until } from "../support/wait.js";
import {
  codesOf,
  connected,
  failureOf,
  openSocket,
  PATIENT,
  range,
  startClient,
  startNode,
  startWorker,
} from "./rig.js";

function logPresence({ hub }) {
  const log = [];
  hub.on("peer", (peer) => {
    for (const event of ["connect", "disconnect"]) peer.on(event, () => log.push(`${event} ${peer.socket().id}`));
  });
  return log;
}

describe("a peer's connect and disconnect are paired", () => {
  const pairsOf = (...ids) => ids.flatMap((id) => [`connect ${id}`, `disconnect ${id}`]);

  test("when a newer socket takes over, and when the hub closes", async () => {
    const node = await startNode(PATIENT);
    const log = logPresence(node);
    const first = (await connected(node, "ann")).socket.id;
    const second = (await connected(node, "ann")).socket.id;
    await node.hub.close();
    expect(log).toEqual(pairsOf(first, second));
  });

  test("when another node takes the peer", async () => {
    const store = new MemoryStore();
    const [node, other] = [await startNode({ store }), await startNode({ store })];
    const log = logPresence(node);
    const { id } = (await connected(node, "ann")).socket;
    await connected(other, "ann");
    await until(() => node.hub.stats().peers === 0);
    expect(log).toEqual(pairsOf(id));
  });

  test.each([
    ["disconnect", "this node"],
    ["disconnect", "a worker"],
    ["remove", "this node"],
    ["remove", "a worker"],
  ])("through %s() from %s", async (call, from) => {
    const store = new MemoryStore();
    const node = await startNode({ ...PATIENT, store });
    const { hub } = from === "a worker" ? startWorker({ ...PATIENT, store }) : node;
    const log = logPresence(node);
    const client = await connected(node, "ann");
    const first = client.socket.id;
    await hub.to("ann")[call]();
    await until(() => log.length >= 3);
    await client.gd.emitWithAck("echo");
    const second = client.socket.id;
    await node.hub.close();
    expect(log).toEqual(pairsOf(first, second));
  });

  test("when the peer listener turns the socket away", async () => {
    const node = await startNode(PATIENT);
    const log = logPresence(node);
    node.hub.on("peer", (peer) => peer.socket().disconnect());
    startClient(node, "ann");
    await node.peer("ann");
    expect(log).toEqual([]);
  });
});

test.each([
  ["its own store", () => undefined],
  ["a shared store", () => new MemoryStore()],
])("with %s, a peer lists and cancels its mail, and has its own dead letters", async (_, store) => {
  const node = await startNode({ store: store() });
  const { hub } = node;
  const client = await connected(node, "ann");
  const peer = await node.peer("ann");
  const bob = await connected(node, "bob");
  for (const { gd } of [client, bob]) gd.once("late", (_, ack) => ack.reject("not now"));
  for (const name of ["ann", "bob"]) await hub.to(name).enqueue("late", "late");
  await until(async () => (await hub.deadLetters.count()) === 2 && hub.stats().pending === 0);
  client.gd.handle("late", (data) => void client.notes.push(data));
  client.socket.disconnect();
  await until(() => hub.stats().connected === 1);
  const keys = [await hub.to("ann").enqueue("note", 0), await hub.to("ann").enqueue("note", 1)];
  expect(await peer.cancel(keys[0])).toBe("no");
  expect(await peer.pending()).toMatchObject([{ key: keys[1], data: 1, sent: false }]);
  const letters = await peer.deadLetters.list();
  expect(letters).toMatchObject([{ name: "ann", data: "late" }]);
  expect(await peer.deadLetters.resend(letters[0].id)).toBe(true);
  client.socket.connect();
  await peer.drained();
  expect(client.notes).toEqual([1, "late"]);
  expect((await failureOf(peer.erase())).message).toContain("hub.to(peer.name).remove()");
});

test("a hub warns once, however many clients set a mistake off, and takes exposeError", async () => {
  const node = await startNode({ exposeError: () => "Sorry" });
  node.hub.on("peer", (peer) => peer.handle("bug", (data) => data.a.b));
  for (const n of range(3)) {
    const { gd, socket } = startClient(node, `user ${n}`);
    socket.emit("echo", "plain, and before the peer is there");
    expect((await failureOf(gd.emitWithAck("bug", {}))).cause.message).toBe("Sorry");
  }
  expect(codesOf(node.seen.warning)).toEqual(["PLAIN_MESSAGE", "HANDLER_FAILED"]);
});

test("a hub warns of a client that only sends plain messages", async () => {
  const node = await startNode({ handshakeTimeoutMs: 30, stallWarningMs: 90 });
  node.hub.on("peer", (peer) => peer.on("chat", () => {}));
  openSocket(node, "ann").emit("chat", "hello");
  await until(() => node.seen.warning.length);
  expect(node.seen.warning).toMatchObject([[{ code: "NO_WRAPPER" }, "ann"]]);
});

test.each(["websocket", "polling"])("connect() in the REFUSED listener connects again, over %s", async (transport) => {
  const node = await startNode({ identify: ({ handshake }) => handshake.auth.user ?? Promise.reject(new Error("no")) });
  const { gd, socket, seen } = startClient(node, undefined, { socketOptions: { transports: [transport] } });
  gd.events.on("error", () => {
    if (seen.error.length === 2) socket.auth = { user: "ann" };
    socket.connect();
  });
  expect(await gd.emitWithAck("echo", 1)).toBe(1);
  expect(codesOf(seen.error)).toEqual(["REFUSED", "REFUSED"]);
});

test("a user neither reads nor erases the dead letters of an earlier user of the same name", async () => {
  const node = await startNode(PATIENT);
  node.hub.on("peer", (peer) => peer.on("bad", (_, ack) => ack.reject("no")));
  const store = new MemoryStore();
  const ann = await connected(node, "ann", { store });
  ann.gd.emit("bad", "private");
  await ann.gd.drained();
  const [{ id }] = await ann.gd.deadLetters.list();
  await ann.gd.close();
  const { gd } = await connected(node, "bob", { store });
  expect([await gd.deadLetters.list(), await gd.deadLetters.resend(id)]).toEqual([[], false]);
  await gd.erase();
  expect(store.countRows("dead-letters")).toBe(1);
});
