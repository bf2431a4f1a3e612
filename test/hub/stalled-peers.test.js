// Clients that never ack or never read, and outboxes that are too heavy to load at once.
import { once } from "node:events";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { backlogOf, codesOf, connected, onEachStore, range, startClient, startNode, startWorker } from "./rig.js";

const MIB = 1024 * 1024;
/** Each pool gets 4 MiB of it, and one message 1.5 MiB. */
const SMALL = { maxMemoryBytes: 12 * MIB, stallWarningMs: 600 };
const file = Buffer.alloc(1.2 * MIB);

/** Two clients that take a file each and do not ack it, which is over half of the outboxes' pool. */
async function hogs(node, send) {
  const clients = await Promise.all(["hog0", "hog1"].map((name) => connected(node, name)));
  for (const name of ["hog0", "hog1"]) await send(name);
  await until(() => node.hub.stats().pending === 2);
  return clients;
}

onEachStore("heavy outboxes", (sharedStore) => {
  test("of clients that do not ack make way for another's large message, and lose nothing", async () => {
    const store = sharedStore()();
    const node = await startNode({ ...SMALL, store });
    const clients = await hogs(node, (name) => node.hub.to(name).enqueue("file", file));
    (await connected(node, "ann")).gd.handle("file", ({ length }) => length);
    expect(await node.hub.to("ann").emitWithAck("file", file)).toBe(file.length);

    const lengths = clients.map(({ gd }) => new Promise((resolve) => gd.handle("file", (got) => resolve(got.length))));
    expect(await Promise.all(lengths)).toEqual([file.length, file.length]);
    await until(async () => (await backlogOf(store, "hog0")) + (await backlogOf(store, "hog1")) === 0);
    expect([...node.seen.undeliverable, ...node.seen.error]).toEqual([]);
  });

  test("load a few at a time, while a light peer is let in", async () => {
    const openStore = sharedStore();
    const names = range(12).map((n) => `heavy${n}`);
    const roomy = await startNode({ store: openStore() });
    for (const name of names) {
      const { gd } = await connected(roomy, name);
      await (await roomy.peer(name)).enqueue("file", file);
      await gd.close();
    }
    await roomy.hub.close();

    const node = await startNode({ maxMemoryBytes: SMALL.maxMemoryBytes, store: openStore() });
    let peakBytes = 0;
    node.hub.on("peer", () => (peakBytes = Math.max(peakBytes, node.hub.stats().memoryBytes)));
    const clients = names.map((name) => startClient(node, name));
    await until(() => node.hub.stats().peers === names.length && node.hub.peers().length > 0);
    await connected(node, "light");
    await Promise.all(clients.map(({ gd }) => new Promise((resolve) => gd.handle("file", () => resolve()))));
    expect(peakBytes).toBeGreaterThan(file.length);
    expect(peakBytes).toBeLessThan(SMALL.maxMemoryBytes / 3);
  });

  test("are not claimed for a client that has gone to another node meanwhile", async () => {
    const openStore = sharedStore();
    const roomy = await startNode({ store: openStore() });
    const before = await connected(roomy, "ann");
    await (await roomy.peer("ann")).enqueue("file", file);
    await before.gd.close();

    const full = await startNode({ maxMemoryBytes: SMALL.maxMemoryBytes, store: openStore() });
    // A call on the peer keeps it in memory.
    const clients = await hogs(full, async (name) => void (await full.peer(name)).emit("file", file, () => {}));
    const waiting = startClient(full, "ann");
    await until(() => roomy.seen.superseded.length > 0);
    await waiting.gd.close();
    await until(() => full.hub.stats().waitingSockets === 0);
    const moved = await connected(roomy, "ann");
    const { owner } = await roomy.hub.store.describe("ann");
    for (const { gd } of clients) gd.handle("file", () => {});
    await until(() => full.hub.stats().pending === 0 && full.hub.stats().peers === 2);
    expect([(await roomy.hub.store.describe("ann")).owner, moved.connects]).toEqual([owner, 1]);
  });

  test("expire over many turns of the event loop", async () => {
    const openStore = sharedStore();
    const first = await startNode({ store: openStore() });
    const { gd } = await connected(first, "ann");
    const peer = await first.peer("ann");
    await gd.close();
    await Promise.all(range(3000).map((n) => peer.enqueue("note", n)));
    await first.hub.close();

    const node = await startNode({ store: openStore(), retentionMs: 200 });
    let [inThisTurn, mostInOneTurn] = [0, 0];
    node.hub.on("undeliverable", () => {
      if (inThisTurn++ === 0) setImmediate(() => (inThisTurn = 0));
      mostInOneTurn = Math.max(mostInOneTurn, inThisTurn);
    });
    await until(() => node.seen.expired.length > 0);
    expect(node.seen.undeliverable.map(([, { data }]) => data)).toEqual(range(3000));
    expect(mostInOneTurn).toBeLessThan(1500);
  });

  test("send large replies to another node a few at a time", async () => {
    const openStore = sharedStore();
    const node = await startNode({ store: openStore() });
    (await connected(node, "ann")).gd.handle("file", () => Buffer.alloc(200_000));
    const store = openStore();
    const pages = [];
    const scanRows = store.scanRows.bind(store);
    store.scanRows = async (table, wanted) => {
      await until(async () => pages.length > 0 || !table.startsWith("replies") || (await store.countRows(table)) === 9);
      const rows = await scanRows(table, wanted);
      if (table.startsWith("replies")) pages.push(rows.length);
      return rows;
    };
    const { hub } = startWorker({ store });
    await Promise.all(range(9).map(() => hub.to("ann").emitWithAck("file")));
    expect(Math.max(...pages)).toBe(2);
  });
});

test("the hub names a client that holds the memory, if it cannot be moved out", async () => {
  const node = await startNode(SMALL);
  const clients = await hogs(node, async (name) => (await node.peer(name)).enqueue("file", file));
  (await connected(node, "ann")).gd.handle("file", () => "got it");
  const reply = node.hub.to("ann").emitWithAck("file", file);
  const [, name] = await until(() => node.seen.warning.find(([{ code }]) => code === "MEMORY_HELD"));
  expect(name).toMatch(/^hog/);
  for (const { gd } of clients) gd.handle("file", () => {});
  expect(await reply).toBe("got it");
});

test("frames do not pile up behind a client that does not read, and go once it does", async () => {
  const node = await startNode();
  const { gd, socket } = startClient(node, "ann");
  const hello = await new Promise((resolve) => socket.onAnyOutgoing((_, frame) => resolve(frame)));
  await gd.emitWithAck("echo");
  const peer = await node.peer("ann");
  const { conn } = peer.socket();
  const { ws } = socket.io.engine.transport;
  ws.pause();
  // The operating system's buffers have to be full first.
  await until(() => peer.socket().emit("filler", Buffer.alloc(MIB)) && conn.writeBuffer.length > 8);
  const waitingBefore = conn.writeBuffer.length;
  // Each copy of a hello is answered, and no window holds those back.
  for (let sent = 0; sent < 1500; sent++) {
    socket.emit("socketgd", hello);
    await once(peer.socket(), "socketgd");
  }
  expect(conn.writeBuffer.length - waitingBefore).toBeLessThan(750);
  ws.resume();
  expect(await gd.emitWithAck("echo", 1)).toBe(1);
  expect(codesOf(node.seen.error)).toEqual([]);
});
