// Mail and the default store stay within the memory budget, and long work leaves turns for others.
import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { MemoryStore, SocketGDError } from "socketgd";
import { FileStore } from "socketgd/file";
import { describe, expect, it, vi } from "vitest";
import { hubSettingsFrom } from "../../src/server/options.js";
import { closedAfterTest } from "../released/rig.js";
import { tempDir } from "../support/cleanup.js";
import { until } from "../support/wait.js";
import { backlogOf, connected, failureOf, onEachStore, range, startNode, startWorker } from "./rig.js";

const MIB = 1024 * 1024;
const POOL_BYTES = 8 * MIB;
const SMALL = { maxMemoryBytes: 3 * POOL_BYTES };

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

function bufferBytes() {
  collectGarbage();
  return process.memoryUsage().arrayBuffers;
}

const storedBytes = (store) => store.list().names.reduce((sum, { mailbox }) => sum + mailbox.bytes, 0);

/** Counts the turns of the event loop until the promise settles. */
async function turnsUntil(promise) {
  let [turns, isSettled] = [0, false];
  void promise.finally(() => (isSettled = true));
  for (; !isSettled; turns++) await setImmediate();
  return turns;
}

onEachStore("a stored message", (sharedStore) => {
  it.each(["enqueue", "emitWithAck"])("of %s is reported with its payload when it is withdrawn", async (call) => {
    const { hub, seen } = startWorker({ store: sharedStore()() });
    const [data, controller] = ["x".repeat(5000), new AbortController()];
    const sending = hub.to("ann")[call]("note", data, { signal: controller.signal, headers: { a: "b" } });
    await hub.to("ann").enqueue("note", "later");
    controller.abort();
    await Promise.allSettled([sending, until(() => seen.undeliverable.length === 1)]);
    expect(seen.undeliverable).toMatchObject([[{ delivered: "no" }, { event: "note", data, headers: { a: "b" } }]]);
  });
});

it.each([
  ["the default store", () => undefined],
  ["a FileStore", () => closedAfterTest(new FileStore(tempDir()))],
])("%s gives an expired message's payload back without reading the whole mailbox", async (_title, open) => {
  const { hub, seen } = await startNode({ store: open() });
  const peek = vi.spyOn(hub.store, "peekMail");
  const data = "x".repeat(5000);
  await hub.to("ann").enqueue("note", data, { ttlMs: 1000 });
  await until(() => seen.undeliverable.length === 1);
  expect(seen.undeliverable).toMatchObject([[{ code: "EXPIRED", delivered: "no" }, { data }]]);
  expect(peek).toHaveBeenCalledOnce();
});

it("a hub keeps no payload while it waits for a deadline or a reply", async () => {
  const store = new MemoryStore();
  let appended = 0;
  store.append = (_name, { mail }) => ((appended += mail.length), "appended");
  const { hub } = startWorker({ store, storeFormat: 1 });
  hub.observe({ accepted: () => {} });
  await hub.in("all").add("ann");
  const before = bufferBytes();
  for (const _ of range(20)) {
    await hub.to("ann").enqueue("note", new Uint8Array(MIB), { ttlMs: 3_600_000 });
    hub.to("ann").emitWithAck("note", new Uint8Array(MIB)).catch(Boolean);
    void hub.in("all").emitWithAck("note", new Uint8Array(MIB), { ttlMs: 3_600_000 });
  }
  await until(() => appended === 60 && bufferBytes() - before < 5 * MIB);
});

describe("under a small budget", () => {
  it("sends that wait for the store are refused, the heaviest first, and the memory comes back", async () => {
    const store = new MemoryStore();
    store.append = () => Promise.reject(new SocketGDError("STORE_UNAVAILABLE", "The store timed out."));
    const { hub } = startWorker({ store, ...SMALL });
    const flood = () => range(200).map(() => hub.to("heavy").enqueue("note", new Uint8Array(100_000)));
    const accepted = async (sends) => (await Promise.allSettled(sends)).filter(({ value }) => value).length;
    const first = flood();
    const light = hub.to("light").enqueue("note", "hello");
    expect(await failureOf(first.at(-1))).toMatchObject({ code: "OUTBOX_FULL", delivered: "no" });
    delete store.append;
    const count = await accepted(first);
    await light;
    expect(count * 100_000).toBeLessThan(POOL_BYTES / 2);
    expect([count > 0, await accepted(flood())]).toEqual([true, count]);
  });

  it("sends that wait behind a room's are bounded too", async () => {
    const { hub } = startWorker({ store: new MemoryStore(), ...SMALL });
    const sends = range(200).map(() => hub.in("all").enqueue("note", new Uint8Array(100_000)));
    expect((await Promise.allSettled(sends)).at(-1).reason).toMatchObject({ code: "OUTBOX_FULL" });
    expect(await hub.in("all").enqueue("note", new Uint8Array(MIB))).toEqual([]);
  });

  it("mailboxes of peers that never ack are slowed, lose nothing, and leave room for a light peer", async () => {
    const node = await startNode({ ...SMALL, maxPendingBytes: 4 * MIB });
    const { hub } = node;
    const names = range(10).map((n) => `heavy ${n}`);
    for (const name of names) (await connected(node, name)).gd.handle("stuck", () => new Promise(() => {}));
    const light = await connected(node, "light");
    const stored = new Map(names.map((name) => [name, 0]));
    const fill = async (name) => {
      for (;;) {
        await hub.to(name).enqueue("stuck", new Uint8Array(50_000));
        stored.set(name, stored.get(name) + 1);
      }
    };
    const full = new Set();
    const append = hub.store.append.bind(hub.store);
    hub.store.append = (name, request) => {
      const result = append(name, request);
      if (result === "full") full.add(name);
      return result;
    };
    for (const name of names) fill(name).catch(Boolean);
    await until(() => full.size === names.length);
    expect(storedBytes(hub.store)).toBeLessThan(POOL_BYTES * 0.6);
    await hub.to("light").emitWithAck("note", "x".repeat(500_000));
    expect(light.notes).toHaveLength(1);
    for (const name of names) await until(async () => (await backlogOf(hub.store, name)) === stored.get(name));
  });

  it("absent peers make way, and each message is stored or reported", async () => {
    const { hub, seen } = await startNode(SMALL);
    const sent = 6000;
    for (const n of range(sent)) await hub.to(`user ${n}`).enqueue("note", n);
    const stored = () => range(sent).filter((n) => hub.store.describe(`user ${n}`)).length;
    await until(() => stored() + seen.undeliverable.length === sent);
    expect(stored()).toBeLessThan(POOL_BYTES / 1500);
    expect(stored()).toBeGreaterThan(500);
  });

  it("the default store's tables take no more, until rows are removed", async () => {
    const { hub } = await startNode(SMALL);
    const joins = await Promise.allSettled(range(10_000).map((n) => hub.in(`room ${n}`).add("ann")));
    expect(joins.at(-1).reason).toMatchObject({ code: "STORE_UNAVAILABLE", delivered: "no" });
    for (const n of range(10_000)) await hub.in(`room ${n}`).remove("ann");
    await hub.in("all").add("ann");
  });
});

it("the default store's limits follow a small budget, and no other store's do", () => {
  const usual = { maxAbsentBytes: 512 * MIB, maxDeadLetterBytes: 128 * MIB };
  expect(hubSettingsFrom({ maxMemoryBytes: 2048 * MIB })).toMatchObject(usual);
  expect(hubSettingsFrom({ ...SMALL, ...usual })).toMatchObject(usual);
  expect(hubSettingsFrom({ ...SMALL, store: new MemoryStore() })).toMatchObject(usual);
  expect(hubSettingsFrom(SMALL)).toMatchObject({ maxAbsentBytes: 4 * MIB, maxDeadLetterBytes: MIB });
});

it("the default store's charge returns to nothing", async () => {
  const { store, memory } = hubSettingsFrom(SMALL);
  const mail = [{ id: "a", messages: 1, bytes: new Uint8Array(1000) }];
  const backlog = { messages: 0, bytes: 0, oldestAt: 0 };
  store.append("ann", { writer: "w", sequence: 1, mail, maxMessages: 10, maxBytes: 10_000 });
  store.writeRows("table", [{ key: "a", value: new Uint8Array(1000), ttlMs: 60_000 }]);
  let { token } = store.claim("ann", { claimId: "1", owner: "test" });
  store.commit("ann", {
    token,
    sequence: 1,
    records: new Map([["r", new Uint8Array(5000)]]),
    takeMail: ["a"],
    backlog,
  });
  const whileLoaded = memory.mail.used;
  store.release("ann", token);
  expect(memory.mail.used).toBeGreaterThan(whileLoaded + 5000);
  ({ token } = store.claim("ann", { claimId: "2", owner: "test" }));
  store.release("ann", token, true);
  for (const table of ["table", ""]) store.writeRows(table, [], { maxRows: 0 });
  expect([memory.mail.used, store.absent.size]).toEqual([0, 0]);
});

it("a send to a large room takes many turns, and later sends stay behind it", async () => {
  const { hub } = await startNode();
  const names = range(3000).map((n) => `member ${1000 + n}`);
  for (const name of names) await hub.in("all").add(name);
  const sending = hub.in("all").enqueue("first");
  const later = hub.to(names.at(-1)).enqueue("second");
  expect(await turnsUntil(sending)).toBeGreaterThan(10);
  await later;
  const mail = Buffer.concat(hub.store.peek(names.at(-1)).mail.map(({ bytes }) => bytes));
  expect(mail.toString("latin1")).toMatch(/first.*second/s);
});
