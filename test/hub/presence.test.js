import { MemoryStore } from "socketgd";
import { describe, expect, test } from "vitest";
import { until } from "../support/wait.js";
import { backlogOf, connected, onEachStore, PATIENT, range, startNode, startWorker } from "./rig.js";

function presenceOn({ hub }) {
  const log = [];
  for (const event of ["online", "offline"]) hub.on(event, ({ name }) => log.push(`${name} ${event}`));
  return log;
}

/** One process's view of a store. It counts calls, and can stop hearing hints as a process that stands still does. */
function viewOf(store) {
  const view = { calls: [], isDeaf: false };
  const watch = (name, listener) => store.watch(name, () => view.isDeaf || listener());
  const counted =
    (method) =>
    (...args) => (view.calls.push(method), store[method](...args));
  view.store = new Proxy(store, {
    get: (_, method) => (method === "watch" ? watch : store[method] && counted(method)),
  });
  return view;
}

describe("on the default store", () => {
  test("lookups, disconnects and removals count against maxWaitingCalls together", async () => {
    const ann = (await startNode({ maxWaitingCalls: 2 })).hub.to("ann");
    const outcomes = await Promise.allSettled([ann.isOnline(), ann.remove(), ann.disconnect(), ann.remove()]);
    expect(outcomes.map(({ value, reason }) => reason?.code ?? value)).toEqual([
      false,
      0,
      "OUTBOX_FULL",
      "OUTBOX_FULL",
    ]);
    await until(async () => (await ann.isOnline().catch(() => undefined)) === false);
  });

  test("online and offline take turns through a second tab, disconnect() and close()", async () => {
    let identified = 0;
    const node = await startNode({ ...PATIENT, identify: () => (identified++, "ann") });
    const log = presenceOn(node);
    expect(await node.hub.to("ann").isOnline()).toBe(false);
    await connected(node, "ann");
    const second = await connected(node, "ann");
    expect([log, await node.hub.to("ann").isOnline()]).toEqual([["ann online"], true]);
    await node.hub.to("ann").disconnect();
    expect(log).toEqual(["ann online", "ann offline"]);
    await second.gd.emitWithAck("echo");
    expect(identified).toBe(3);
    await node.hub.close();
    expect(log).toEqual(["ann online", "ann offline", "ann online", "ann offline"]);
    await expect(node.hub.to("ann").isOnline()).rejects.toMatchObject({ code: "CLOSED" });
  });

  test("a listener that disconnects the peer does not turn the order round for the next listener", async () => {
    const node = await startNode(PATIENT);
    node.hub.once("online", (peer) => peer.socket().disconnect());
    const log = presenceOn(node);
    connected(node, "ann").catch(() => {});
    await until(() => log.length === 2);
    expect(log).toEqual(["ann online", "ann offline"]);
  });
});

onEachStore("presence across nodes", (sharedStore) => {
  test("a worker sees a peer come and go, and disconnects it", async () => {
    const open = sharedStore();
    const [one, two] = [await startNode({ ...PATIENT, store: open() }), await startNode({ ...PATIENT, store: open() })];
    const [logOne, logTwo] = [presenceOn(one), presenceOn(two)];
    const ann = startWorker({ ...PATIENT, store: open() }).hub.to("ann");
    await connected(one, "ann");
    const client = await connected(two, "ann");
    await until(() => logOne.length === 2);
    expect(await ann.isOnline()).toBe(true);
    await ann.disconnect();
    await client.gd.emitWithAck("echo");
    expect([client.connects, two.seen.superseded]).toEqual([2, []]);
    await client.gd.close();
    await until(() => logTwo.length === 4);
    expect(await ann.isOnline()).toBe(false);
    expect([...logOne, ...logTwo]).toEqual(range(3).flatMap(() => ["ann online", "ann offline"]));
  });

  test("an offline listener can ask isOnline() and then send, while its hub closes", async () => {
    const open = sharedStore();
    const node = await startNode({ ...PATIENT, store: open() });
    const { hub, seen } = node;
    hub.on("offline", async ({ name }) => {
      if (!(await hub.to(name).isOnline())) await hub.to("absent").enqueue("left", name);
    });
    await connected(node, "ann");
    await hub.close();
    expect([seen.error, await backlogOf(hub.store, "absent")]).toEqual([[], 1]);
  });
});

test("a node that does not answer is waited for once, counts again when it is back, and can lose a name", async () => {
  const store = new MemoryStore();
  const [nodeView, workerView] = [viewOf(store), viewOf(store)];
  const node = await startNode({ ...PATIENT, store: nodeView.store });
  const client = await connected(node, "ann");
  const ann = startWorker({ store: workerView.store, probeTimeoutMs: 50 }).hub.to("ann");
  nodeView.isDeaf = true;
  expect(await ann.isOnline()).toBe(false);
  workerView.calls.length = 0;
  expect(await ann.isOnline()).toBe(false);
  expect(workerView.calls).toEqual(["describe", "getRows", "notify"]);
  nodeView.isDeaf = false;
  await until(() => ann.isOnline());

  nodeView.isDeaf = true;
  await ann.disconnect();
  nodeView.isDeaf = false;
  await client.gd.emitWithAck("echo");
  expect([client.connects, node.seen.superseded.length]).toEqual([2, 1]);
});

test("online() asks each node once, however many members it has", async () => {
  const store = new MemoryStore();
  const node = await startNode({ ...PATIENT, store });
  const names = range(20).map((n) => `user ${n}`);
  await Promise.all(names.map((name) => connected(node, name)));
  const view = viewOf(store);
  const { hub } = startWorker({ ...PATIENT, store: view.store });
  expect((await hub.all().online().members()).sort()).toEqual(names.sort());
  // One writes the request, and one deletes the answer.
  expect(view.calls.filter((method) => method === "writeRows")).toHaveLength(2);
});

test("a node that is slow to answer holds up only the sends to its own peers, which keep their order", async () => {
  const store = new MemoryStore();
  const slowView = viewOf(store);
  const slow = await startNode({ ...PATIENT, store: slowView.store });
  const healthy = await startNode({ ...PATIENT, store });
  const [ann, bob] = [await connected(slow, "ann"), await connected(healthy, "bob")];
  const { hub } = startWorker({ ...PATIENT, store });
  for (const name of ["ann", "bob"]) await hub.in("room").add(name);
  slowView.isDeaf = true;
  const calls = [
    hub.in("room").online().emitWithAck("note", 1),
    hub.to("ann").emitWithAck("note", 2),
    hub.all().emitWithAck("note", 3),
    hub.all().online().emitWithAck("note", 4),
  ];
  void hub.to("bob").enqueue("note", 5);
  await until(() => bob.notes.length === 4);
  expect(ann.notes).toEqual([]);
  slowView.isDeaf = false;
  const [first] = await Promise.all(calls);
  expect(first.map(({ value }) => value).sort()).toEqual(["ann got 1", "bob got 1"]);
  expect(ann.notes).toEqual([1, 2, 3, 4]);
  expect(bob.notes).toEqual([1, 3, 4, 5]);
});

test("a send that waits for a slow node can be aborted, comes before a later removal, and outlasts close()", async () => {
  const store = new MemoryStore();
  const slowView = viewOf(store);
  const slow = await startNode({ ...PATIENT, store: slowView.store });
  const [ann] = [await connected(slow, "ann"), await connected(slow, "bob")];
  const { hub } = startWorker({ ...PATIENT, store });
  const controller = new AbortController();
  slowView.isDeaf = true;
  const calls = [hub.all().online().enqueue("note", 1), hub.to("ann").enqueue("note", 2)];
  const aborted = hub.to("ann").enqueue("note", 3, { signal: controller.signal });
  calls.push(hub.to("bob").enqueue("note", 4));
  await hub.to("absent").enqueue("note");
  controller.abort();
  await expect(aborted).rejects.toMatchObject({ code: "ABORTED", delivered: "no" });
  const ended = Promise.allSettled([...calls, hub.to("bob").remove(), hub.close()]);
  slowView.isDeaf = false;
  await ended;
  await slow.hub.to("ann").emitWithAck("note", 5);
  expect([ann.notes, await backlogOf(store, "bob")]).toEqual([[1, 2, 5], 0]);
  expect(hub.stats().memoryBytes).toBe(0);
});
