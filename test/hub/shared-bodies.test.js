// A large send to a room keeps its body once, until the last member's mail has gone.
import { randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { MemoryStore } from "socketgd";
import { createHub } from "socketgd/server";
import { expect, it, onTestFinished, vi } from "vitest";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { backlogOf, codesOf, connected, failureOf, gate, onEachStore, openRedisStore, range } from "./rig.js";
import { startClient, startNode, startWorker } from "./rig.js";

const TABLE = "shared-bodies";
const HOUR_MS = 3_600_000;
const LARGE = "x".repeat(100_000);

const join = (hub, names) => Promise.all(names.map((name) => hub.in("all").add(name)));
const bodiesIn = async (store) => (await store.scanRows(TABLE, { prefix: "b:", limit: 100 })).map(({ key }) => key);
const untilFreed = (store) => until(async () => (await store.countRows(TABLE)) === 0);

function skipTime(ms) {
  const now = Date.now;
  const spy = vi.spyOn(Date, "now").mockImplementation(() => now() + ms);
  onTestFinished(() => spy.mockRestore());
}

onEachStore("a shared body", (sharedStore) => {
  async function setUp(options) {
    const open = sharedStore();
    const node = await startNode({ store: open(), ...options });
    const { hub, seen } = startWorker({ store: open(), ...options });
    await join(hub, ["ann", "bob"]);
    return { node, hub, seen, store: hub.store };
  }

  it("reaches each member in order, and goes with the last", async () => {
    const { node, hub, store } = await setUp();
    const sends = [hub.to("ann").enqueue("note", 1), hub.in("all").enqueue("note", LARGE, { headers: { a: "b" } })];
    const [, outcomes] = await Promise.all([...sends, hub.to("ann").enqueue("note", 2)]);
    const ann = startClient(node, "ann");
    await until(() => ann.notes.length === 3);
    expect(ann.notes).toEqual([1, LARGE, 2]);
    expect(ann.infos[1]).toMatchObject({ key: outcomes[0].value, headers: { a: "b" }, redelivered: false });
    await until(async () => (await store.countRows(TABLE)) === 3);
    const bob = startClient(node, "bob");
    await until(() => bob.notes[0] === LARGE);
    await untilFreed(store);
  });

  it("is in each report and dead letter when its mail expires", async () => {
    const { hub, seen, store } = await setUp();
    await hub.in("all").enqueue("note", LARGE, { ttlMs: 1000 });
    await untilFreed(store);
    await until(() => seen.undeliverable.length === 2);
    for (const report of seen.undeliverable) expect(report).toMatchObject([{ delivered: "no" }, { data: LARGE }]);
    expect(await hub.deadLetters.list()).toMatchObject(Array(2).fill({ code: "EXPIRED", data: LARGE }));
  });

  it("is freed by an abort", async () => {
    const { hub, seen, store } = await setUp();
    const controller = new AbortController();
    const outcomes = hub.in("all").emitWithAck("note", LARGE, { signal: controller.signal });
    await hub.to("bob").enqueue("note", "later");
    await hub.to("ann").enqueue("note", "later");
    controller.abort();
    expect(await outcomes).toMatchObject(Array(2).fill({ reason: { code: "ABORTED", delivered: "no" } }));
    expect(seen.undeliverable.map(([, { data }]) => data)).toEqual([LARGE, LARGE]);
    await untilFreed(store);
  });

  it("is in the dead letters of members that expire", async () => {
    const { hub, store } = await setUp({ retentionMs: 1000 });
    await hub.in("all").enqueue("note", LARGE);
    await untilFreed(store);
    expect(await hub.deadLetters.list()).toMatchObject(Array(2).fill({ code: "PEER_EXPIRED", data: LARGE }));
  });

  it("fills a mailbox by its real size", async () => {
    const { node, hub, store } = await setUp({ maxPendingBytes: 150_000 });
    for (const _ of range(2)) await hub.in("all").enqueue("note", LARGE);
    expect((await store.describe("ann")).mailbox.bytes).toBeGreaterThan(200_000);
    expect(await hub.in("all").enqueue("note", LARGE)).toMatchObject(
      Array(2).fill({ reason: { code: "OUTBOX_FULL" } }),
    );
    await until(async () => (await hub.deadLetters.count()) === 2 && (await bodiesIn(store)).length === 2);
    for (const name of ["ann", "bob"]) startClient(node, name);
    await untilFreed(store);
    expect((await store.describe("ann")).mailbox).toMatchObject({ messages: 0, bytes: 0 });
  });

  it("is reported if the store has lost it, and later mail goes on", async () => {
    const { node, hub, store } = await setUp();
    const outcomes = hub.in("all").emitWithAck("note", LARGE);
    await hub.in("all").enqueue("note", LARGE);
    const lost = (await bodiesIn(store)).map((key) => ({ key, value: null }));
    await store.writeRows(TABLE, lost);
    const clients = ["ann", "bob"].map((name) => startClient(node, name));
    await hub.in("all").emitWithAck("note", "next");
    expect(clients.map(({ notes }) => notes)).toEqual([["next"], ["next"]]);
    expect(await outcomes).toMatchObject(Array(2).fill({ reason: { code: "STATE_LOST", delivered: "unknown" } }));
    expect(codesOf(node.seen.undeliverable)).toEqual(Array(4).fill("STATE_LOST"));
    const letters = await hub.deadLetters.list();
    expect(letters).toMatchObject(Array(2).fill({ code: "STATE_LOST", event: "note", data: undefined }));
    expect(await failureOf(hub.deadLetters.resend(letters[0].id))).toMatchObject({ code: "INVALID_ARGUMENT" });
    await untilFreed(store);
  });

  it("is not made of a secret, nor with storeFormat 1", async () => {
    const { hub, store } = await setUp();
    await hub.in("all").enqueue("note", LARGE, { secret: true });
    await startWorker({ store, storeFormat: 1 }).hub.in("all").enqueue("note", LARGE);
    expect([await store.countRows(TABLE), await backlogOf(store, "ann")]).toEqual([0, 2]);
  });
});

it("storeFormat is 1 or 2", () => {
  expect(() => createHub(null, { store: new MemoryStore(), storeFormat: 3 })).toThrow(/storeFormat/);
});

it("a store with neither peekMail nor sizes shares, reports and frees a body", async () => {
  const store = new MemoryStore();
  const append = store.append.bind(store);
  store.append = (name, request) =>
    append(name, { ...request, mail: request.mail.map((piece) => ({ ...piece, size: undefined })) });
  const node = await startNode({ store });
  await join(node.hub, ["ann", "bob"]);
  const texts = range(30).map((n) => n + LARGE);
  for (const text of texts) await node.hub.in("all").enqueue("note", text);
  await node.hub.in("all").enqueue("note", LARGE, { ttlMs: 500 });
  await until(() => node.seen.undeliverable.length === 2);
  expect(node.seen.undeliverable.map(([, { data }]) => data)).toEqual([LARGE, LARGE]);
  const clients = ["ann", "bob"].map((name) => startClient(node, name));
  await until(() => clients.every(({ notes }) => notes.length === texts.length));
  expect(clients[0].notes).toEqual(texts);
  await untilFreed(store);
});

it("a sweep frees a body that a dead sender left, and keeps one that mail refers to", async () => {
  const store = new MemoryStore();
  const { hub } = startWorker({ store });
  await join(hub, ["ann", "bob"]);
  await hub.in("all").enqueue("note", LARGE);
  const needed = await bodiesIn(store);
  const dying = Object.assign(Object.create(store), { append: () => new Promise(() => {}) });
  const sender = createHub(null, { store: dying });
  await Promise.all(["cy", "dee"].map((name) => hub.in("other").add(name)));
  void sender.in("other").enqueue("note", LARGE);
  await until(async () => (await bodiesIn(store)).length === 2);

  skipTime(2 * HOUR_MS);
  const after = (ms, task) => clearTimeout.bind(null, setTimeout(task, ms === HOUR_MS ? 10 : ms));
  const node = await startNode({ store, clock: { now: () => Date.now(), after, defer: queueMicrotask } });
  await until(async () => (await bodiesIn(store)).length === 1);
  expect(await bodiesIn(store)).toEqual(needed);
  const bob = await connected(node, "bob");
  await until(() => bob.notes[0] === LARGE);
});

it("mail that is held up until a sweep could free its body carries a copy", async () => {
  const store = new MemoryStore();
  const node = await startNode({ store });
  await join(node.hub, ["ann", "bob"]);
  const failed = gate();
  store.append = () => (failed.open(), Promise.reject(new Error("The store timed out.")));
  const sending = node.hub.in("all").enqueue("note", LARGE);
  await failed.opened;
  skipTime(HOUR_MS / 4);
  store.writeRows(TABLE, [{ key: (await bodiesIn(store))[0], value: null }]);
  delete store.append;
  await sending;
  const ann = startClient(node, "ann");
  await until(() => ann.notes[0] === LARGE);
});

it.skipIf(!hasRedis)("100 kB to 10,000 members takes less than 20 MB of Redis", async ({ annotate }) => {
  const redis = await startRedis();
  const admin = new Redis(redis.url);
  onTestFinished(() => (admin.disconnect(), redis.stop()));
  const usedBytes = async () => Number(/^used_memory:(\d+)/m.exec(await admin.info("memory"))[1]);
  const { hub } = startWorker({ store: openRedisStore(redis.url, { prefix: randomUUID(), timeoutMs: 30_000 }) });
  const names = range(10_000).map((n) => `member ${n}`);
  await join(hub, names);
  const before = await usedBytes();
  const outcomes = await hub.in("all").enqueue("note", LARGE);
  expect(outcomes.filter(({ status }) => status === "fulfilled")).toHaveLength(names.length);
  const after = await usedBytes();
  await annotate(`The send took ${after - before} bytes, and Redis holds ${after}.`);
  expect(after - before).toBeLessThan(20_000_000);
});
