// Changes that take several store calls, cut at each call in turn; and trouble that must stay with one name.
import { MemoryStore, SocketGDError } from "socketgd";
import { createHub } from "socketgd/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { until } from "../support/wait.js";
import { connected, gate, onEachStore, range, startNode, startServer, startWorker } from "./rig.js";

const outage = () => new SocketGDError("STORE_UNAVAILABLE", "The store timed out.");

/** One process's view of a store. `intercept(method, args, call)` stands in for each call. */
function viewOf(store, intercept) {
  const method = (name) =>
    name === "watch" ? store.watch.bind(store) : (...args) => intercept(name, args, () => store[name](...args));
  return new Proxy({}, { get: (_, name) => (typeof store[name] === "function" ? method(name) : undefined) });
}

/** A hub whose process dies in place of its `calls`th counted store call after `arm()`. */
function mortalHub(io, store, calls, options, counts = () => true) {
  const life = { dead: false, arm: () => (life.left = calls), left: Infinity };
  const view = viewOf(store, (method, args, call) => {
    life.dead ||= counts(method, args) && life.left-- === 0;
    return life.dead ? new Promise(() => {}) : call();
  });
  const clock = { ...systemClock, after: (ms, task) => systemClock.after(ms, () => life.dead || task()) };
  onTestFinished(() => void (life.dead = true));
  life.hub = createHub(io, { ...options, clock, store: view });
  life.hub.on("undeliverable", () => {});
  return life;
}

const isEmpty = (store, ...tables) => tables.every((table) => store.countRows(table) === 0);
const ROOM_TABLES = ["room:shop", "rooms-of:ann", "room-repairs"];

describe("a process that dies", () => {
  it.each(range(4))("at call %i of a withdrawal leaves a dead letter, or mail that becomes one", async (calls) => {
    const store = new MemoryStore();
    const worker = mortalHub(null, store, calls);
    await worker.hub.to("ann").enqueue("note", "pay", { ttlMs: 20 });
    worker.arm();
    await until(() => worker.dead);
    const node = await startNode({ store });
    const client = await connected(node, "ann");
    await node.hub.to("ann").emitWithAck("note", "later");
    expect(await node.hub.deadLetters.list()).toMatchObject([{ data: "pay", code: "EXPIRED" }]);
    expect(client.notes).toEqual(["later"]);
  });

  it.each([
    ["add", 1],
    ["remove", 1],
    ["remove", 2],
  ])("in %s, at call %i, leaves nothing that outlasts the peer", async (method, calls) => {
    const store = new MemoryStore();
    const worker = mortalHub(null, store, calls);
    await worker.hub.in("shop").add("ann");
    worker.arm();
    void worker.hub.in("shop")[method]("ann");
    await until(() => worker.dead);
    const { hub, seen } = await startNode({ store, retentionMs: 100 });
    await hub.to("ann").enqueue("note");
    await until(() => seen.expired.length === 1 && isEmpty(store, ...ROOM_TABLES));
    expect(await hub.in("shop").members()).toEqual([]);
  });

  it.each(range(5))("at call %i of deleting an expired peer leaves no membership", async (calls) => {
    const store = new MemoryStore();
    const deletes = (method, [table]) =>
      method === "release" || (ROOM_TABLES.includes(table) && method === "writeRows");
    const first = mortalHub((await startServer()).io, store, calls, { retentionMs: 100 }, deletes);
    await first.hub.in("shop").add("ann");
    await first.hub.to("ann").enqueue("note");
    first.arm();
    await until(() => first.dead);
    const { hub } = await startNode({ store, retentionMs: 100 });
    await until(() => !store.describe("ann") && isEmpty(store, ...ROOM_TABLES));
    expect(await hub.deadLetters.list()).toMatchObject([{ code: "PEER_EXPIRED" }]);
  });
});

describe("a lost answer", () => {
  it("to the deletion of an expired peer still ends its memberships, and fires expired", async () => {
    const store = new MemoryStore();
    let lost = false;
    const view = viewOf(store, (method, [, , forget], call) => {
      const result = call();
      if (method !== "release" || !forget || lost) return result;
      lost = true;
      throw outage();
    });
    const { hub, seen } = await startNode({ store: view, retentionMs: 100 });
    await hub.in("shop").add("ann");
    await hub.to("ann").enqueue("note");
    await until(() => seen.expired.length > 0);
    expect([lost, seen.expired, await hub.in("shop").members()]).toEqual([true, [["ann", 1]], []]);
  });
});

it("the dead letters do not show a message whose withdrawal is about to come too late", async () => {
  const store = new MemoryStore();
  const [withdrawing, mayAnswer] = [gate(), gate()];
  const view = viewOf(store, (method, _, call) => {
    if (method !== "withdraw") return call();
    withdrawing.open();
    return mayAnswer.opened.then(() => false);
  });
  const { hub } = startWorker({ store: view, clock: { ...systemClock, now: () => 1e13 } });
  await hub.to("ann").enqueue("note", "pay", { ttlMs: 1 });
  await withdrawing.opened;
  expect(store.countRows("dead-letters")).toBe(1);
  const listed = hub.deadLetters.list();
  mayAnswer.open();
  expect(await listed).toEqual([]);
});

it("withdrawals that come too late push no real dead letter out", async () => {
  const store = new MemoryStore();
  const mayAnswer = gate();
  let withdrawals = 0;
  const view = viewOf(store, (method, _, call) =>
    method === "withdraw" && ++withdrawals > 1 ? mayAnswer.opened.then(() => false) : call(),
  );
  const { hub } = startWorker({ store: view, maxDeadLetters: 1 });
  await hub.to("ann").enqueue("note", "real", { ttlMs: 5 });
  await until(async () => (await hub.deadLetters.list()).length === 1);
  await Promise.all(range(3).map((n) => hub.to("bob").enqueue("note", n, { ttlMs: 200 })));
  await until(() => withdrawals === 4);
  mayAnswer.open();
  expect(await hub.deadLetters.list()).toMatchObject([{ data: "real" }]);
});

it("a join that a leave on another node overtakes is still found by expiry", async () => {
  const store = new MemoryStore();
  const memberWrite = gate();
  const slow = viewOf(store, (_, [table], call) => (table === "room:shop" ? memberWrite.opened.then(call) : call()));
  const options = { retentionMs: 400 };
  const joined = startWorker({ store: slow, ...options })
    .hub.in("shop")
    .add("ann");
  await until(() => store.countRows("rooms-of:ann") === 1);
  await startWorker({ store, ...options })
    .hub.in("shop")
    .remove("ann");
  memberWrite.open();
  await joined;
  // An expiry that comes before any repair needs the index too.
  expect([store.countRows("room:shop"), store.countRows("rooms-of:ann")]).toEqual([1, 1]);
  const { hub, seen } = await startNode({ store, ...options });
  await hub.in("shop").enqueue("note");
  await until(() => seen.expired.length === 1 && isEmpty(store, ...ROOM_TABLES));
  expect(await hub.in("shop").members()).toEqual([]);
});

describe("trouble with one name", () => {
  const body = Buffer.alloc(600_000);

  it("a timeout at full mailboxes fails those members, and holds up nobody", async () => {
    const store = new MemoryStore();
    const timesOut = new Set();
    const view = viewOf(store, (method, [name], call) => {
      if (method === "append" && timesOut.delete(name)) throw outage();
      return call();
    });
    const node = await startNode({ store: view, maxPendingMessages: 1 });
    await connected(node, "ann");
    const away = range(60).map((n) => `away ${n}`);
    await Promise.all(away.map((name) => node.hub.in("all").add(name)));
    await node.hub.in("all").enqueue("note", "fills them");
    for (const name of away) timesOut.add(name);
    const outcomes = await node.hub.in("all").enqueue("note", body);
    expect(outcomes).toMatchObject(away.map(() => ({ reason: { code: "OUTBOX_FULL", delivered: "unknown" } })));
    expect(await node.hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
  });

  it("mailboxes that the store cannot reach hold up no other", async () => {
    let isDown = true;
    const view = viewOf(new MemoryStore(), (method, [name], call) => {
      if (isDown && method === "append" && name !== "ann") throw outage();
      return call();
    });
    const node = await startNode({ store: view });
    await connected(node, "ann");
    const stuck = Promise.all(range(60).map((n) => node.hub.to(`away ${n}`).enqueue("note", body)));
    expect(await node.hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
    isDown = false;
    expect(await stuck).toHaveLength(60);
  });

  it("a name that cannot be expired keeps no other from it", async () => {
    const view = viewOf(new MemoryStore(), (method, [name], call) => {
      if (method === "claim" && name === "ann") throw outage();
      return call();
    });
    const { hub, seen } = await startNode({ store: view, retentionMs: 100 });
    await hub.to("ann").enqueue("note");
    await until(() => seen.error.length > 0);
    await hub.to("bob").enqueue("note");
    await until(() => seen.expired.length > 0);
    expect(seen.expired).toEqual([["bob", 1]]);
  });
});

onEachStore("calls on a room", (sharedStore) => {
  it("take effect in the order they were made, awaited or not", async () => {
    const { hub } = startWorker({ store: sharedStore()() });
    const room = hub.in("shop");
    const send = async () => (await room.enqueue("note")).map(({ name }) => name);
    // prettier-ignore
    const results = await Promise.all([
      room.add("ann"), room.add("bob"), send(), room.remove("bob"), send(), room.add("eve"), room.members(),
      room.remove("ann"), room.add("ann"), room.remove("eve"), send(),
    ]);
    expect(results.filter(Boolean)).toEqual([["ann", "bob"], ["ann"], ["ann", "eve"], ["ann"]]);
  });
});
