import { MemoryStore, SocketGD } from "socketgd";
import { describe, expect, it, onTestFinished } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { until } from "../support/wait.js";
import { codesOf, connected, failureOf, gate, onEachStore, openSocket, range } from "./rig.js";
import { startClient, startNode, startOldClient, startWorker } from "./rig.js";

/** A view of the store in which `intercept(method, args)` runs before each call, and may throw or delay it. */
function intercepted(store, intercept) {
  return new Proxy(store, {
    get: (target, method) => {
      if (typeof target[method] !== "function") return target[method];
      if (method === "watch") return target.watch.bind(target);
      return async (...args) => (await intercept(method, args), target[method](...args));
    },
  });
}

onEachStore("departures", (sharedStore) => {
  it.each([
    ["without identify", undefined],
    ["named after its clientId", (_, clientId) => `ann/${clientId}`],
  ])("expires a 1.x peer %s once its socket and handlers are gone", async (_, identify) => {
    const node = await startNode({ store: sharedStore()(), identify });
    const [started, finish] = [gate(), gate()];
    node.hub.on("peer", (peer) => peer.handle("slow", () => (started.open(), finish.opened)).join("all"));
    const ann = startOldClient(node, "ann");
    ann.emit("slow");
    ann.emit("unheard", 7);
    await started.opened;
    const [peer] = node.hub.peers();
    await until(() => peer.stats().unanswered === 2);
    const call = failureOf(node.hub.to(peer.name).emitWithAck("ignored"));
    ann.socket.disconnect();
    await until(() => !peer.stats().connected);
    expect(node.seen.expired).toEqual([]);
    finish.open();

    expect(await call).toMatchObject({ code: "PEER_EXPIRED" });
    await until(async () => node.seen.expired.length === 1 && (await node.hub.deadLetters.count()) === 1);
    expect(codesOf(node.seen.undeliverable).sort()).toEqual(["NO_LISTENER", "PEER_EXPIRED"]);
    expect(await failureOf(peer.enqueue("late"))).toMatchObject({ code: "PEER_EXPIRED", delivered: "no" });
    expect([await node.hub.in("all").members(), await node.hub.store.describe(peer.name)]).toEqual([[], undefined]);
  });

  it("leaves no second member behind a client that wraps its socket late", async () => {
    const node = await startNode({ store: sharedStore()(), identify: undefined, handshakeTimeoutMs: 20 });
    node.hub.on("peer", (peer) => peer.join("all"));
    const socket = openSocket(node);
    await until(() => node.seen.peer.length === 1);
    const gd = new SocketGD(socket).handle("who", () => "me");
    onTestFinished(() => gd.close());
    await gd.emitWithAck("echo");
    await until(() => node.seen.expired.length === 1);
    expect(await node.hub.in("all").emitWithAck("who")).toMatchObject([{ value: "me" }]);
  });

  it("keeps a held 1.x message as a dead letter when its peer goes idle", async () => {
    const node = await startNode({ store: sharedStore()(), stallWarningMs: 50, idleMs: 50 });
    const ann = startOldClient(node, "ann");
    ann.emit("unheard", { n: 1 });
    ann.emit("echo");
    await until(() => ann.acks.length === 1);
    ann.socket.disconnect();
    const letter = await until(async () => (await node.hub.deadLetters.list())[0]);
    expect(letter).toMatchObject({ name: "ann", event: "unheard", data: { n: 1 }, code: "NO_LISTENER" });
    expect(codesOf(node.seen.undeliverable)).toEqual(["NO_LISTENER"]);
    expect(await failureOf(node.hub.deadLetters.resend(letter.id))).toMatchObject({ code: "INVALID_ARGUMENT" });
  });

  it("mails what a departed peer object emits behind earlier room sends", async () => {
    const node = await startNode({ store: sharedStore()(), idleMs: 20 });
    const ann = await connected(node, "ann");
    const peer = await node.peer("ann");
    await peer.join("all");
    ann.socket.disconnect();
    await until(() => node.hub.peers().length === 0);
    void node.hub.in("all").enqueue("note", 0);
    peer.emit("note", 1);
    ann.socket.connect();
    await until(() => ann.notes.length === 2);
    expect(ann.notes).toEqual([0, 1]);
  });

  it("does not deliver what another node gave up while this one was cut off", async () => {
    const store = sharedStore();
    let cutOff;
    const flaky = intercepted(store(), (method, args) => {
      if (method === "commit" && args[1].takeMail.length > 0) cutOff ??= true;
      if (cutOff) throw new Error("down");
    });
    const a = await startNode({ store: flaky });
    const ann = await connected(a, "ann");
    await startWorker({ store: store() }).hub.to("ann").enqueue("note", 1);
    await until(() => cutOff);
    const b = await startNode({ store: store(), retentionMs: 100 });
    await until(() => b.seen.expired.length === 1);
    expect(b.seen.undeliverable[0][0]).toMatchObject({ code: "PEER_EXPIRED", delivered: "no" });
    cutOff = false;
    await until(() => a.seen.superseded.length + ann.notes.length > 0);
    expect(ann.notes).toEqual([]);
  });

  it("sends the ack that comes just before peer.disconnect()", async () => {
    const node = await startNode({ store: sharedStore()() });
    node.hub.on("peer", (peer) => peer.on("logout", (_, ack) => (ack("bye"), peer.disconnect())));
    const ann = startClient(node, "ann");
    expect(await ann.gd.emitWithAck("logout", undefined, { ttlMs: 10_000 })).toBe("bye");
    await until(() => !ann.socket.active);
  });

  it("closes while mail keeps coming", async () => {
    const store = sharedStore();
    const worker = startWorker({ store: store() });
    let floods = 0;
    // Each of the node's reads and commits is overtaken by more mail.
    const flooded = intercepted(store(), async (method) => {
      if (floods === 0 || (method !== "commit" && method !== "readMail")) return;
      floods--;
      await worker.hub.to("ann").enqueue("note");
      await new Promise((resolve) => setTimeout(resolve, 10));
    });
    const node = await startNode({ store: flooded });
    const ann = await connected(node, "ann");
    floods = 200;
    await worker.hub.to("ann").enqueue("note");
    await until(() => ann.notes.length >= 3);
    const before = floods;
    await node.hub.close();
    expect(before - floods).toBeLessThan(10);
  });
});

it("writes nothing back when it was out of touch for longer than the store remembers an expiry", async () => {
  let [skippedMs, store] = [0, new MemoryStore()];
  const clock = { ...systemClock, now: () => Date.now() + skippedMs };
  const node = await startNode({ store: new Proxy({}, { get: (_, key) => store[key]?.bind(store) }), clock });
  const ann = await connected(node, "ann");
  const peer = await node.peer("ann");
  [skippedMs, store] = [8 * 24 * 3_600_000, new MemoryStore()];
  expect(await failureOf(peer.enqueue("note", 1))).toMatchObject({ code: "SUPERSEDED" });
  expect(ann.notes).toEqual([]);
});

describe("the hub's own store", () => {
  it("expires the longest absent at maxAbsentPeers, and never a connected peer", async () => {
    const node = await startNode({ maxAbsentPeers: 2, idleMs: 20 });
    await connected(node, "stays");
    await (await connected(node, "left")).gd.close();
    await until(() => node.hub.peers().length === 1);
    for (const name of ["left", "a", "b", "c"]) await node.hub.to(name).enqueue("note", name);
    await until(() => node.seen.expired.length === 2);
    expect(node.seen.expired).toEqual([
      ["left", 1],
      ["a", 1],
    ]);
    expect((await node.hub.deadLetters.list()).map(({ data }) => data).sort()).toEqual(["a", "left"]);
    expect((await node.hub.store.list()).names.map(({ name }) => name).sort()).toEqual(["b", "c", "stays"]);
  });

  it("stays within maxAbsentBytes under room sends, and reports every copy that it lets go", async () => {
    const { hub, seen } = await startNode({ maxAbsentBytes: 100_000 });
    const held = (unit) => hub.store.list().names.reduce((sum, { mailbox }) => sum + mailbox[unit], 0);
    for (const n of range(50)) await hub.in("all").add(`user ${n}`);
    let copies = 0;
    for (const _ of range(5)) {
      copies += (await hub.in("all").enqueue("note", new Uint8Array(10_000))).length;
      // The limit, one append, and what the peer that is being expired holds. One send alone is 500 kB.
      expect(held("bytes")).toBeLessThan(200_000);
    }
    await until(() => held("bytes") <= 100_000 && held("messages") + seen.undeliverable.length === copies);
    expect(seen.expired.length).toBeGreaterThan(0);
  });
});
