import { createHook } from "node:async_hooks";
import { MemoryStore } from "socketgd";
import { describe, expect, test } from "vitest";
import { until } from "../support/wait.js";
import {
  backlogOf,
  codesOf,
  connected,
  failureOf,
  gate,
  onEachStore,
  PATIENT,
  range,
  startClient,
  startNode,
  startOldClient,
  startWorker,
} from "./rig.js";

const LARGE = "x".repeat(20_000);

function removesPeers(start) {
  test("it reports what waited, and leaves nothing of that name", async () => {
    const { node, hub, seen } = await start();
    const { store } = hub;
    const clients = await Promise.all([connected(node, "ann"), connected(node, "bob:ann")]);
    for (const { gd } of clients)
      gd.handle("bad", () => Promise.reject(Object.assign(new Error("no"), { code: "NO" })));
    for (const name of ["ann", "bob:ann"]) await hub.to(name).enqueue("bad");
    const isSettled = async () => (await backlogOf(store, "ann")) + (await backlogOf(store, "bob:ann")) === 0;
    await until(async () => (await hub.deadLetters.count()) === 2 && isSettled());
    for (const { gd } of clients) await gd.close();
    await until(() => node.hub.stats().connected === 0);
    seen.undeliverable.length = 0;
    for (const name of ["ann", "cy"]) await hub.in("room").add(name);
    await hub.in("room").enqueue("note", LARGE);
    const call = failureOf(node.hub.to("ann").emitWithAck("note", "asked"));
    await node.hub.to("ann").enqueue("note", "told");

    expect(await hub.to("ann").remove()).toBe(3);
    expect((await call).code).toBe("PEER_REMOVED");
    const reports = seen.undeliverable.map(([{ code, delivered }, { data }]) => [code, delivered, data]);
    expect(reports).toEqual([LARGE, "asked", "told"].map((data) => ["PEER_REMOVED", "no", data]));
    expect(await store.describe("ann")).toBeUndefined();
    expect(await hub.in("room").members()).toEqual(["cy"]);
    expect(await store.countRows("rooms-of:ann")).toBe(0);
    expect((await hub.deadLetters.list()).map(({ name }) => name)).toEqual(["bob:ann"]);
    expect(await hub.to("cy").remove()).toBe(1);
    expect(await store.countRows("shared-bodies")).toBe(0);
    expect(await hub.to("ann").remove()).toBe(0);
  });

  test("calls before it are undone and calls after it stand, awaited or not", async () => {
    const { node, hub } = await start();
    const calls = [
      hub.in("before").add("ann"),
      hub.in("before").enqueue("note", 1),
      hub.to("ann").enqueue("note", 2),
      hub.to("ann").remove(),
      hub.in("before").enqueue("note", 3),
      hub.to("ann").enqueue("note", 4),
      hub.in("after").add("ann"),
      hub.in("after").enqueue("note", 5),
    ];
    await Promise.allSettled(calls);
    const ann = startClient(node, "ann");
    await hub.to("ann").emitWithAck("note", 6);
    expect(ann.notes).toEqual([4, 5, 6]);
    expect(await (await node.peer("ann")).rooms()).toEqual(["after"]);
  });

  test("a 1.x client takes nothing after it for a repeat", async () => {
    const { node, hub } = await start();
    const ann = startOldClient(node, "ann");
    ann.socket.on("connect", () => ann.emit("echo"));
    await hub.to("ann").emitWithAck("note", 1);
    await hub.to("ann").remove();
    await hub.to("ann").emitWithAck("note", 2);
    expect(ann.notes).toEqual([1, 2]);
  });

  test("a connected client is identified again, and starts afresh", async () => {
    const { node, hub, seen } = await start();
    const ann = await connected(node, "ann");
    const peer = await node.peer("ann");
    await peer.join("room");
    let hasArrived = false;
    ann.gd.handle("hang", () => new Promise(() => (hasArrived = true)));
    const call = failureOf(hub.to("ann").emitWithAck("hang"));
    await until(() => hasArrived);
    await hub.to("ann").remove();
    expect(await call).toMatchObject({ code: "PEER_REMOVED", delivered: "unknown" });
    await until(() => ann.seen.reset.length === 1);
    expect(await node.peer("ann")).not.toBe(peer);
    expect(await hub.in("room").members()).toEqual([]);
    expect(seen.error).toEqual([]);
  });
}

describe("remove(), on the default store", () => {
  removesPeers(async () => {
    const node = await startNode(PATIENT);
    return { ...node, node };
  });

  test("a handler that starts the removal of its own peer is acked, and the old object sends no more", async () => {
    const node = await startNode(PATIENT);
    const ann = await connected(node, "ann");
    const peer = await node.peer("ann");
    const removals = [];
    peer.handle("forget me", () => {
      removals.push(node.hub.to("ann").remove());
      return "bye";
    });
    expect(await ann.gd.emitWithAck("forget me")).toBe("bye");
    expect(await Promise.all(removals)).toEqual([0]);
    expect((await failureOf(peer.enqueue("note"))).code).toBe("PEER_REMOVED");
  });

  test("the old object joins no room, during the removal or after it", async () => {
    const node = await startNode(PATIENT);
    await connected(node, "ann");
    const peer = await node.peer("ann");
    const removal = node.hub.to("ann").remove();
    void peer.join("unawaited");
    expect((await failureOf(peer.join("during"))).code).toBe("PEER_REMOVED");
    await removal;
    expect((await failureOf(peer.join("after"))).code).toBe("PEER_REMOVED");
    expect(await node.hub.in(["unawaited", "during", "after"]).members()).toEqual([]);
    await until(async () => (await node.peer("ann")) !== peer);
    await (await node.peer("ann")).join("again");
    expect(await node.hub.in("again").members()).toEqual(["ann"]);
  });
});

onEachStore("remove(), from a worker", (sharedStore) => {
  removesPeers(async () => {
    const open = sharedStore();
    return { node: await startNode({ ...PATIENT, store: open() }), ...startWorker({ ...PATIENT, store: open() }) };
  });
});

test("senders that wait for a full mailbox are told, and other peers' dead letters are not pushed out", async () => {
  const { hub, seen } = startWorker({ store: new MemoryStore(), maxPendingMessages: 3, maxDeadLetters: 2 });
  await hub.in("room").add("bob");
  for (const n of range(4)) await hub.in("room").enqueue("note", n);
  for (const n of range(3)) await hub.to("ann").enqueue("note", n);
  const waiting = failureOf(hub.to("ann").enqueue("note", 3));
  await hub.to("ann").remove();
  expect(await waiting).toMatchObject({ code: "PEER_REMOVED", delivered: "no" });
  expect(codesOf(seen.undeliverable)).toEqual(["OUTBOX_FULL", ...Array(4).fill("PEER_REMOVED")]);
  expect((await hub.deadLetters.list()).map(({ name }) => name)).toEqual(["bob"]);
});

test("close() lets a removal that was called finish", async () => {
  const store = new MemoryStore();
  const { hub } = startWorker({ ...PATIENT, store });
  await hub.to("ann").enqueue("note");
  const removal = hub.to("ann").remove();
  await hub.close();
  expect([await removal, store.describe("ann")]).toEqual([1, undefined]);
  expect((await failureOf(hub.to("ann").remove())).code).toBe("CLOSED");
});

test("an offline listener can remove its peer while the hub closes", async () => {
  const store = new MemoryStore();
  const node = await startNode({ ...PATIENT, store });
  node.hub.on("offline", ({ name }) => node.hub.to(name).remove());
  await connected(node, "guest");
  await node.hub.close();
  expect([node.seen.error, store.describe("guest")]).toEqual([[], undefined]);
});

test.each(["disconnect", "remove"])("%s() turns away a socket that was identified and still loads", async (call) => {
  const store = new MemoryStore();
  const [claiming, claimed] = [gate(), gate()];
  const claim = store.claim.bind(store);
  store.claim = (...args) => (claiming.open(), claimed.opened.then(() => claim(...args)));
  let isRevoked = false;
  const node = await startNode({ ...PATIENT, store, identify: () => (isRevoked ? Promise.reject("revoked") : "ann") });
  const { seen } = startClient(node, "ann");
  await claiming.opened;
  isRevoked = true;
  const done = node.hub.to("ann")[call]();
  claimed.open();
  await done;
  await until(() => seen.error.length + node.seen.peer.length > 0);
  expect([codesOf(seen.error), node.seen.peer.length]).toEqual([["REFUSED"], 0]);
});

test("a removal costs no more for the number of reads that are under way", async () => {
  const { hub } = startWorker({ store: new MemoryStore() });
  const calls = range(1000).map((n) => hub.to(`user ${n}`).isOnline());
  let promises = 0;
  const hook = createHook({ init: () => void promises++ }).enable();
  calls.push(...range(100).map((n) => hub.to(`user ${n}`).remove()));
  hook.disable();
  await Promise.all(calls);
  expect(promises).toBeGreaterThan(0);
  expect(promises / 100).toBeLessThan(100);
});

test("a call that another hub waits for leaves no dead letter either", async () => {
  const options = { store: new MemoryStore(), maxPendingMessages: 1, maxDeadLetters: 1 };
  const [{ hub }, other] = [startWorker(options), startWorker(options)];
  await hub.in("room").add("bob");
  for (const n of range(2)) await hub.in("room").enqueue("note", n);
  const call = failureOf(other.hub.to("ann").emitWithAck("note"));
  await until(async () => (await backlogOf(hub.store, "ann")) + (await hub.deadLetters.count()) === 2);
  await hub.to("ann").remove();
  expect((await call).code).toBe("PEER_REMOVED");
  expect((await hub.deadLetters.list()).map(({ name }) => name)).toEqual(["bob"]);
});
