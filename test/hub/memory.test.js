// One budget for all that peers can make a node hold, and the rate limit.
import { describe, expect, test } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { trimSparse } from "../../src/protocol/bytes.js";
import { until } from "../support/wait.js";
import { codesOf, connected, failureOf, gate, range, startNode, startOldClient } from "./rig.js";

const MIB = 1024 * 1024;
/** Each pool gets 4 MiB of it, and one message 1.5 MiB. */
const maxMemoryBytes = 12 * MIB;
const textOf = (n, bytes) => String(n).padEnd(bytes);

/** A node that remembers the most memory that it has counted at any frame. */
async function startSmallNode(options) {
  const node = await startNode({ maxMemoryBytes, ...options });
  node.peakBytes = 0;
  const look = () => void (node.peakBytes = Math.max(node.peakBytes, node.hub.stats().memoryBytes));
  node.io.on("connection", (socket) => socket.onAny(look));
  return node;
}

const untilFreed = (node) => until(() => node.hub.stats().memoryBytes < 64_000 && node.hub.stats().slowedPeers === 0);

describe("a message that could never fit", () => {
  test.each([
    ["in one frame", 10_000, { maxDecodedBytes: 100_000 }],
    ["in fragments", 1_000_000, {}],
  ])("is rejected by name %s, and the connection goes on", async (_, length, options) => {
    const node = await startSmallNode(options);
    const { gd, ...client } = await connected(node, "ann");
    const error = await failureOf(gd.emitWithAck("nobody listens", Array(length).fill({})));
    expect(error).toMatchObject({ code: "REJECTED", cause: { code: "MESSAGE_TOO_LARGE" } });
    expect(error.message).toContain("maxDecodedBytes");
    expect(await gd.emitWithAck("echo", 1)).toBe(1);
    expect(client.connects).toBe(1);
  });

  test("fails at its sender, unsent, if its bytes alone are too many", async () => {
    const { gd } = await connected(await startSmallNode(), "ann");
    const error = await failureOf(gd.emitWithAck("echo", Buffer.alloc(2 * MIB)));
    expect(error).toMatchObject({ code: "MESSAGE_TOO_LARGE", delivered: "no" });
  });

  test("is rejected if it is a reply", async () => {
    const node = await startSmallNode();
    (await connected(node, "ann")).gd.handle("list", () => Array(100_000).fill({}));
    const error = await failureOf(node.hub.to("ann").emitWithAck("list"));
    expect(error).toMatchObject({ code: "REJECTED", cause: { code: "MESSAGE_TOO_LARGE" } });
  });

  test("is rejected by a plain SocketGD too", async () => {
    const node = await startSmallNode();
    await connected(node, "ann", { maxDecodedBytes: MIB });
    const error = await failureOf(node.hub.to("ann").emitWithAck("note", Array(100_000).fill({})));
    expect(error.cause.code).toBe("MESSAGE_TOO_LARGE");
  });
});

describe("clients that send more than the budget holds", () => {
  test.each([
    ["small messages", 1500, 1000],
    ["messages in fragments", 6, 900_000],
  ])("are slowed while a light one is served, and lose none of their %s", async (_, count, bytes) => {
    const node = await startSmallNode();
    const { open, opened } = gate();
    const handled = {};
    node.hub.on("peer", (peer) =>
      peer.handle("work", (text) => ((handled[peer.name] ??= []).push(Number(text)), opened)),
    );
    const clients = await Promise.all(range(6).map((n) => connected(node, `heavy${n}`)));
    for (const { gd } of clients) for (const n of range(count)) gd.emit("work", textOf(n, bytes));
    await until(() => node.hub.stats().slowedPeers > 0);
    expect(await (await connected(node, "light")).gd.emitWithAck("echo", 1)).toBe(1);
    // A client whose handler is slow gets its other events through too.
    expect(await clients[Object.keys(handled)[0].slice("heavy".length)].gd.emitWithAck("echo", 2)).toBe(2);
    open();
    await Promise.all(clients.map(({ gd }) => gd.drained()));
    expect(Object.values(handled)).toEqual(clients.map(() => range(count)));
    expect(node.peakBytes).toBeGreaterThan(MIB);
    expect(node.peakBytes).toBeLessThan(maxMemoryBytes / 3);
    expect(codesOf(node.seen.error)).toEqual([]);
    await untilFreed(node);
  });

  test("give the memory back if their event has no listener, and deliver once it has", async () => {
    const node = await startSmallNode();
    const { gd } = await connected(node, "ann");
    for (const n of range(500)) gd.emit("later", textOf(n, 20_000));
    expect(await gd.emitWithAck("echo", 1)).toBe(1);
    await untilFreed(node);
    const got = [];
    (await node.peer("ann")).handle("later", (text) => void got.push(Number(text)));
    await gd.drained();
    expect(got).toEqual(range(500));
  });

  test("keep the order between events whose handlers are quick", async () => {
    const node = await startSmallNode();
    const got = [];
    node.hub.on("peer", (peer) =>
      ["big", "small"].forEach((event) => peer.handle(event, (text) => void got.push([peer.name, Number(text)]))),
    );
    const clients = await Promise.all(range(6).map((n) => connected(node, String(n))));
    for (const { gd } of clients)
      for (const n of range(10)) gd.emit(n % 2 ? "small" : "big", textOf(n, n % 2 ? 1 : MIB));
    await Promise.all(clients.map(({ gd }) => gd.drained()));
    for (const name of range(6))
      expect(got.filter(([from]) => from === String(name)).map(([, n]) => n)).toEqual(range(10));
  });

  test("still finish calls that nest", async () => {
    const node = await startSmallNode();
    node.hub.on("peer", (peer) => peer.handle("order", (text) => peer.emitWithAck("confirm", Number(text))));
    const { gd } = await connected(node, "ann");
    gd.handle("confirm", (n) => gd.emitWithAck("echo", n));
    expect(await Promise.all(range(400).map((n) => gd.emitWithAck("order", textOf(n, 20_000))))).toEqual(range(400));
  });

  test("hold up only that event if its listener never acks, also after a reload", async () => {
    const node = await startSmallNode();
    node.hub.on("peer", (peer) => peer.on("typing", () => {}));
    const { gd } = await connected(node, "ann");
    for (const n of range(5000)) gd.emit("typing", n);
    expect(await gd.emitWithAck("echo", 1)).toBe(1);
    await gd.close();
    expect(await (await connected(node, "ann")).gd.emitWithAck("echo", textOf(2, 10_000))).toHaveLength(10_000);
  });

  test("get large replies through, a few at a time", async () => {
    const node = await startSmallNode();
    const names = range(8).map(String);
    for (const name of names) (await connected(node, name)).gd.handle("file", () => Buffer.alloc(MIB));
    const files = await Promise.all(names.map((name) => node.hub.to(name).emitWithAck("file")));
    expect(files.map(({ length }) => length)).toEqual(names.map(() => MIB));
    expect(node.peakBytes).toBeLessThan(maxMemoryBytes / 3);
  });

  test("are disconnected if they speak 1.x, which has no other brake", async () => {
    const node = await startSmallNode();
    node.hub.on("peer", (peer) => peer.handle("work", () => new Promise(() => {})));
    const client = startOldClient(node, "ann");
    client.emit("echo", 1);
    await until(() => client.acks.length > 0);
    for (const n of range(200)) client.emit("work", textOf(n, 50_000));
    await until(() => client.connects > 1);
    expect(node.peakBytes).toBeLessThan(maxMemoryBytes / 3);
  });
});

test("a client that never acks fills only its own share, and gets all that was accepted once it acks", async () => {
  const node = await startSmallNode();
  const [stuck] = await Promise.all(["stuck", "light"].map((name) => connected(node, name)));
  const peer = await node.peer("stuck");
  let accepted = 0;
  expect(() => range(1000).forEach((n) => peer.emit("news", textOf(n, 10_000)) && accepted++)).toThrow(/no room/);
  const waiting = peer.enqueue("news", textOf(accepted, 10_000));
  expect(node.hub.stats().slowedPeers).toBe(1);
  expect(await node.hub.to("light").emitWithAck("note", 1)).toBe("light got 1");
  const got = [];
  stuck.gd.handle("news", (text) => void got.push(Number(text)));
  await waiting;
  await peer.drained();
  expect(got).toEqual(range(accepted + 1));
  await untilFreed(node);
});

test("calls that nest finish although the outer ones fill the peer's share", async () => {
  const node = await startSmallNode();
  const { gd } = await connected(node, "ann");
  const peer = await node.peer("ann");
  peer.handle("lookup", (n) => peer.emitWithAck("note", n));
  gd.handle("job", (text) => gd.emitWithAck("lookup", Number(text)));
  const replies = await Promise.all(range(100).map((n) => peer.emitWithAck("job", textOf(n, 10_000))));
  expect(replies).toEqual(range(100).map((n) => `ann got ${n}`));
});

test("sends to many peers in one tick share the budget", async () => {
  const node = await startSmallNode();
  await Promise.all(range(20).map((n) => connected(node, String(n))));
  const send = (peer) => range(100).forEach((n) => peer.emit("news", textOf(n, 10_000)));
  for (const peer of node.hub.peers()) expect(() => send(peer)).toThrow(/no room/);
  expect(node.hub.stats().pending * 10_000).toBeLessThan(maxMemoryBytes / 3);
});

test("a large message to a room is in only a few outboxes at once", async () => {
  const node = await startSmallNode();
  const names = range(12).map(String);
  const clients = await Promise.all(names.map((name) => connected(node, name)));
  await Promise.all(names.map((name) => node.hub.in("all").add(name)));
  await node.hub.in("all").enqueue("file", Buffer.alloc(400_000));
  await until(() => node.hub.stats().slowedPeers + node.hub.stats().pending === names.length);
  // Half of the pool, and then one more.
  expect(node.hub.stats().pending).toBeLessThanOrEqual(Math.ceil(maxMemoryBytes / 3 / 2 / 400_000));
  await Promise.all(clients.map(({ gd }) => new Promise((resolve) => gd.handle("file", resolve))));
});

test("a peer that leaves memory gives its share back", async () => {
  const node = await startSmallNode({ idleMs: 50 });
  const { gd } = await connected(node, "ann");
  gd.emit("later", textOf(0, 100_000));
  await until(() => node.hub.stats().memoryBytes > 100_000);
  gd.disconnect();
  await until(() => node.hub.stats().peers === 0);
  await untilFreed(node);
});

test.each([
  ["messages", { maxMessagesPerSecond: 10 }],
  ["bytes", { maxBytesPerSecond: 10_000 }],
])("a rate limit on %s makes one peer's messages wait, and drops none", async (_, limit) => {
  let now = 0;
  const node = await startNode({ ...limit, clock: { ...systemClock, monotonic: () => now } });
  const got = [];
  node.hub.on("peer", (peer) => peer.handle("work", (text) => void got.push(Number(text))));
  const { gd } = await connected(node, "ann");
  now += 1000;
  for (const n of range(30)) gd.emit("work", textOf(n, 995));
  for (const count of [10, 20]) {
    await until(() => got.length >= count && node.hub.stats().rateLimitedPeers === 1);
    await connected(node, `bystander${count}`);
    expect(got).toHaveLength(count);
    now += 1000;
  }
  await gd.drained();
  expect(got).toEqual(range(30));
});

test("the memory of acked large messages is not kept while a small one waits", async () => {
  const node = await startNode();
  (await connected(node, "ann")).gd.handle("file", () => {});
  const peer = await node.peer("ann");
  peer.emit("unheard");
  await Promise.all(range(20).map(() => peer.emitWithAck("file", Buffer.alloc(200_000))));
  await untilFreed(node);
  expect(peer.stats().pending).toBe(1);
});

test("small bodies that are left alone in their memory get their own, and neighbours keep theirs", () => {
  const [sparse, dense] = [new Uint8Array(1000).fill(1), new Uint8Array(1000).fill(2)];
  const views = [sparse.subarray(0, 10), sparse.subarray(500, 510), dense.subarray(0, 200), dense.subarray(200, 400)];
  const holders = views.map((body) => ({ body }));
  trimSparse(holders);
  expect(holders.map(({ body }) => body)).toEqual(views);
  expect(holders.map(({ body }) => body.buffer.byteLength)).toEqual([10, 10, 1000, 1000]);
});
