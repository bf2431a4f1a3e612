import { MemoryStore } from "socketgd";
import { describe, expect, it, onTestFinished } from "vitest";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { backlogOf, codesOf, connected, failureOf, gate, onEachStore, openSocket, range } from "./rig.js";
import { startClient, startNode, startOldClient, startWorker } from "./rig.js";

onEachStore("a peer's lifetime", (sharedStore) => {
  it("takes an idle peer out of memory, and resumes it from the store", async () => {
    const node = await startNode({ store: sharedStore()(), idleMs: 50 });
    const ann = await connected(node, "ann");
    const peer = await node.peer("ann");
    ann.socket.disconnect();
    await peer.enqueue("note", 0);
    await until(async () => node.hub.stats().peers === 0 && !(await node.hub.store.describe("ann")).owner);
    await peer.enqueue("note", 1);
    ann.socket.connect();
    await node.hub.to("ann").emitWithAck("note", 2);
    expect([ann.notes, ann.seen.reset, node.seen.peer.length]).toEqual([[0, 1, 2], [], 2]);
  });

  it.each(["left memory", "is held by a caller"])("expires a peer that stays away and %s", async (kind) => {
    const node = await startNode({ store: sharedStore()(), retentionMs: 1200 });
    const { hub, seen } = node;
    const [ann, bob] = [await connected(node, "ann"), await connected(node, "bob")];
    const peer = await node.peer("ann");
    await Promise.all([peer.join("team"), hub.in("team").add("bob")]);
    ann.socket.disconnect();
    await until(() => hub.stats().connected === 1);
    const own = kind === "left memory" ? peer.enqueue("note", 0) : failureOf(peer.emitWithAck("note", 0));
    await hub.to("ann").enqueue("note", 1);
    const call = await failureOf(hub.to("ann").emitWithAck("note", 2));
    expect(call).toMatchObject({ code: "PEER_EXPIRED", delivered: "no" });
    await Promise.all([own, until(() => seen.expired.length > 0)]);
    expect(seen.expired).toEqual([["ann", 3]]);
    expect(seen.undeliverable.map(([{ code }, { data }]) => [code, data])).toEqual(
      range(3).map((n) => ["PEER_EXPIRED", n]),
    );
    const kept = (await hub.deadLetters.list()).map(({ data }) => data).sort();
    expect(kept).toEqual(kind === "left memory" ? [0, 1] : [1]);
    expect([await hub.store.describe("ann"), await hub.in("team").members()]).toEqual([undefined, ["bob"]]);
    ann.socket.connect();
    await hub.to("ann").emitWithAck("note", 3);
    expect([ann.notes, ann.seen.reset.length, bob.seen.reset, bob.connects]).toEqual([[3], 1, [], 1]);
  });

  it("expires the mail of a name that never connected, and tells a caller on another node", async () => {
    const store = sharedStore();
    await startNode({ store: store(), retentionMs: 200 });
    const error = await failureOf(startWorker({ store: store() }).hub.to("nobody").emitWithAck("note", 1));
    expect(error).toMatchObject({ code: "PEER_EXPIRED", delivered: "unknown" });
  });

  it("lets a closing node's handler get a reply from another node", async () => {
    const store = sharedStore();
    const [a, b] = [await startNode({ store: store(), closeGraceMs: 50_000 }), await startNode({ store: store() })];
    const [ann, started, closing] = [await connected(a, "ann"), gate(), gate()];
    await connected(b, "bob");
    (await a.peer("ann")).handle("job", async () => {
      started.open();
      await closing.opened;
      return a.hub.to("bob").emitWithAck("note", 1);
    });
    const reply = ann.gd.emitWithAck("job");
    await started.opened;
    const closed = a.hub.close();
    closing.open();
    expect(await reply).toBe("bob got 1");
    await closed;
  });

  it("does not reject a message because close() failed its handler's call", async () => {
    const store = sharedStore();
    const [a, b] = [await startNode({ store: store(), closeGraceMs: 50 }), await startNode({ store: store() })];
    const proxy = await startProxy(a.port);
    onTestFinished(() => proxy.close());
    const [ann, started] = [await connected(proxy, "ann"), gate()];
    (await a.peer("ann")).handle("job", () => (started.open(), a.hub.to("offline").emitWithAck("note")));
    b.hub.on("peer", (peer) => peer.handle("job", (_, { redelivered }) => redelivered));
    const reply = ann.gd.emitWithAck("job");
    await started.opened;
    proxy.retarget(b.port);
    await a.hub.close();
    expect(await reply).toBe(true);
  });

  it("does not reject a message whose handler sends after the grace has run out", async () => {
    const store = sharedStore();
    const slowStore = store();
    const [a, b] = [await startNode({ store: slowStore, closeGraceMs: 1 }), await startNode({ store: store() })];
    const proxy = await startProxy(a.port);
    onTestFinished(() => proxy.close());
    const [ann, started, failed] = [await connected(proxy, "ann"), gate(), gate()];
    // An append that is still out keeps the hub in the last stage of its close.
    const append = slowStore.append.bind(slowStore);
    slowStore.append = (...args) => failed.opened.then(() => append(...args));
    void a.hub.to("bob").enqueue("note");
    (await a.peer("ann")).handle("job", async () => {
      started.open();
      await until(() =>
        a.hub
          .in("team")
          .add("ann")
          .then(
            () => false,
            () => true,
          ),
      );
      setTimeout(failed.open, 50);
      await a.hub.to("bob").enqueue("note");
    });
    b.hub.on("peer", (peer) => peer.handle("job", () => "done on the next node"));
    const reply = ann.gd.emitWithAck("job");
    await started.opened;
    proxy.retarget(b.port);
    const closed = a.hub.close();
    expect(await reply).toBe("done on the next node");
    await closed;
  });

  it("hands peers over on close, after running handlers have finished", async () => {
    const store = sharedStore();
    const nodes = [await startNode({ store: store(), closeGraceMs: 50_000 }), await startNode({ store: store() })];
    const [finish, runs] = [gate(), []];
    for (const [index, { hub }] of nodes.entries()) {
      const work = async (n) => {
        runs.push([index, n]);
        await finish.opened;
        await hub.to("ann").enqueue("note", n);
        return n;
      };
      hub.on("peer", (peer) => peer.handle("job", work, { concurrency: 2 }));
    }
    const proxy = await startProxy(nodes[0].port);
    onTestFinished(() => proxy.close());
    const ann = await connected(proxy, "ann");
    const calls = Promise.all(range(4).map((n) => ann.gd.emitWithAck("job", n)));
    await until(() => runs.length === 2);
    proxy.retarget(nodes[1].port);
    const closed = nodes[0].hub.close();
    finish.open();
    await closed;
    expect(await calls).toEqual(range(4));
    expect(runs).toEqual(range(4).map((n) => [n >> 1, n]));
    await until(() => ann.notes.length === 4);
    expect([ann.seen.reset, ann.seen.superseded, nodes[0].seen.undeliverable]).toEqual([[], [], []]);
    expect(await failureOf(nodes[0].hub.to("ann").enqueue("note"))).toMatchObject({ code: "CLOSED", delivered: "no" });
  });
});

describe("close", () => {
  it.each(["close", "disconnect"])("keeps a peer's messages when the application calls peer.%s()", async (method) => {
    const node = await startNode();
    const ann = await connected(node, "ann");
    const peer = await node.peer("ann");
    expect(() => peer.setSocket(ann.socket)).toThrow(expect.objectContaining({ code: "INVALID_ARGUMENT" }));
    await peer[method]();
    await until(() => !ann.socket.active);
    await peer.enqueue("note", 1);
    ann.socket.connect();
    await node.hub.to("ann").emitWithAck("note", 2);
    expect([ann.notes, ann.seen.reset]).toEqual([[1, 2], []]);
  });

  it("lets a handler get the client's reply during the grace", async () => {
    const node = await startNode({ closeGraceMs: 50_000 });
    const [ann, started, closing] = [await connected(node, "ann"), gate(), gate()];
    (await node.peer("ann")).handle("job", async () => {
      started.open();
      await closing.opened;
      return node.hub.to("ann").emitWithAck("note", 1);
    });
    const reply = ann.gd.emitWithAck("job");
    await started.opened;
    const closed = node.hub.close();
    closing.open();
    expect(await reply).toBe("ann got 1");
    await closed;
  });

  it("reports what its own MemoryStore holds", async () => {
    const node = await startNode();
    const ann = await connected(node, "ann");
    ann.socket.disconnect();
    await (await node.peer("ann")).enqueue("note", 0);
    await node.hub.to("bob").enqueue("note", 1);
    const call = failureOf(node.hub.to("bob").emitWithAck("note", 2));
    expect(node.hub.signal.aborted).toBe(false);
    await node.hub.close();
    expect(node.hub.signal.reason).toMatchObject({ code: "CLOSED" });
    expect(await call).toMatchObject({ code: "CLOSED", delivered: "no" });
    expect(node.seen.undeliverable.map(([, { data }]) => data).sort()).toEqual([0, 1, 2]);
  });

  it("gives up on a handler at closeGraceMs, and leaves its message unacked", async () => {
    const node = await startNode({ closeGraceMs: 50 });
    const [ann, started] = [await connected(node, "ann"), gate()];
    (await node.peer("ann")).handle("job", () => (started.open(), new Promise(() => {})));
    ann.gd.emit("job");
    await started.opened;
    await node.hub.close();
    expect([ann.gd.stats().pending, ann.socket.active]).toEqual([1, true]);
  });

  it("ends while the store is down", async () => {
    const store = new MemoryStore();
    const node = await startNode({ store });
    await connected(node, "ann");
    for (const method of ["commit", "append", "release", "writeRows"])
      store[method] = () => Promise.reject(new Error("down"));
    const sends = [node.hub.to("ann").enqueue("note"), (await node.peer("ann")).enqueue("note")].map(failureOf);
    await until(() => node.seen.error.length > 0);
    await node.hub.close();
    expect(await Promise.all(sends)).toMatchObject([{ code: "CLOSED" }, { code: "CLOSED" }]);
  });
});

describe("limits", () => {
  it("turns a client away at maxPeers, until an idle peer can make room", async () => {
    const node = await startNode({ maxPeers: 1 });
    const ann = await connected(node, "ann");
    const reply = startClient(node, "bob").gd.emitWithAck("echo", 1);
    await until(() => node.seen.warning.length > 0);
    expect(node.seen.warning[0][0].message).toContain("maxPeers");
    ann.socket.disconnect();
    expect(await reply).toBe(1);
    expect(node.hub.peers().map(({ name }) => name)).toEqual(["bob"]);
  });

  it.each([
    ["maxWaitingSockets", 1],
    ["identifyTimeoutMs", 50],
  ])("turns clients away at %s, and serves them later", async (limit, value) => {
    const ready = gate();
    const node = await startNode({
      [limit]: value,
      identify: ({ handshake }) => ready.opened.then(() => handshake.auth.user),
    });
    const replies = ["ann", "bob"].map((name) => startClient(node, name).gd.emitWithAck("echo", name));
    await until(() => node.seen.warning.length > 0);
    expect(node.seen.warning[0][0].message).toContain(limit);
    ready.open();
    expect(await Promise.all(replies)).toEqual(["ann", "bob"]);
    expect(node.hub.stats().waitingSockets).toBe(0);
  });

  it("closes a 1.x socket that sends over its share of maxUnidentifiedBytes", async () => {
    const node = await startNode({ maxUnidentifiedBytes: 16_000, identify: () => new Promise(() => {}) });
    const old = startOldClient(node, "ann");
    for (const _ of range(3)) old.emit("echo", "x".repeat(600));
    await until(() => old.connects === 2);
    expect(codesOf(node.seen.error)).toEqual(["BAD_FRAME"]);
  });

  it("closes only the connection that sent a malformed frame", async () => {
    const node = await startNode();
    const ann = await connected(node, "ann");
    for (const junk of [7, "!", Buffer.from([0xc1]), null])
      openSocket(node, "ann", { reconnection: false }).emit("socketgd", junk);
    await until(() => node.seen.error.length === 4);
    expect([await ann.gd.emitWithAck("echo", 1), ann.connects]).toEqual([1, 1]);
  });

  it("refuses calls past maxWaitingCalls, and messages past maxMessageBytes or maxPendingBytes", async () => {
    const { hub } = await startNode({ maxWaitingCalls: 2, maxMessageBytes: 2000, maxPendingBytes: 1000 });
    const refusal = (size) => failureOf(hub.to("bob").enqueue("note", "x".repeat(size)));
    expect(await refusal(3000)).toMatchObject({ code: "MESSAGE_TOO_LARGE", delivered: "no" });
    expect(await refusal(1500)).toMatchObject({ code: "OUTBOX_FULL", delivered: "no" });
    const waiting = range(2).map((n) => failureOf(hub.to("ann").emitWithAck("note", n)));
    await until(async () => (await backlogOf(hub.store, "ann")) === 2);
    expect(await refusal(1)).toMatchObject({ code: "OUTBOX_FULL", delivered: "no" });
    await hub.close();
    await Promise.all(waiting);
  });

  it("lets a burst overfill a mailbox by less than maxPendingMessages", async () => {
    const { hub } = await startNode({ maxPendingMessages: 10 });
    await hub.in("team").add("ann");
    await hub.to("ann").enqueue("note");
    await Promise.all(range(50).map((n) => hub.in("team").enqueue("note", n)));
    expect(await backlogOf(hub.store, "ann")).toBeLessThan(20);
    await until(async () => (await hub.deadLetters.count()) + (await backlogOf(hub.store, "ann")) === 51);
  });
});
