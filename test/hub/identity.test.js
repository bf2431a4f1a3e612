import { MemoryStore, SocketGD } from "socketgd";
import { createHub } from "socketgd/server";
import { describe, expect, it, onTestFinished } from "vitest";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { codesOf, connected, failureOf, gate, onEachStore, openSocket, range, record } from "./rig.js";
import { startClient, startNode, startOldClient, startServer, startWorker } from "./rig.js";

async function proxyTo(node) {
  const proxy = await startProxy(node.port);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** Names peers after `auth.user`, and lists the calls. */
function countingIdentify() {
  const calls = [];
  const identify = (socket, clientId) => {
    calls.push({ clientId, socket });
    return socket.handshake.auth.user;
  };
  return { calls, identify };
}

describe("identity", () => {
  it("names a peer after a hash of its clientId, which its store keeps", async () => {
    const [plain, store, { calls, identify }] = [
      await startNode({ identify: undefined }),
      new MemoryStore(),
      countingIdentify(),
    ];
    await (await connected(await startNode({ identify }), "ann", { store })).gd.close();
    await (await connected(plain, "ann", { store })).gd.close();
    await connected(plain, "ann", { store });
    await connected(plain, "ann");
    const names = plain.hub.peers().map((peer) => peer.name);
    expect(names).toHaveLength(2);
    expect(Buffer.from(calls[0].clientId, "base64url")).toHaveLength(16);
    expect(names[0]).toMatch(/^[\w-]{22}$/);
    expect(names[0]).not.toBe(calls[0].clientId);
  });

  it("identifies every connection, recovered ones too, and fires peer once", async () => {
    const { calls, identify } = countingIdentify();
    const node = await startNode({ identify, serverOptions: { connectionStateRecovery: {} } });
    const proxy = await proxyTo(node);
    const ann = await connected(proxy, "ann");
    proxy.cut();
    await until(() => ann.connects === 2);
    expect(await node.hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
    expect(calls.map(({ socket }) => socket.recovered)).toEqual([false, true]);
    expect(node.seen.peer).toHaveLength(1);
  });

  it("holds messages, in order, for a slow identify and a late handler", async () => {
    const [identified, handled] = [gate(), []];
    const node = await startNode({ identify: () => identified.opened });
    const ann = startClient(node, "ann");
    for (const n of range(20)) ann.gd.emit("job", n);
    await until(() => node.hub.stats().waitingSockets === 1);
    identified.open("ann");
    const peer = await node.peer("ann");
    await until(() => peer.stats().unanswered === 20);
    peer.handle("job", (n) => void handled.push(n));
    await ann.gd.drained();
    expect(handled).toEqual(range(20));
  });

  it.each([
    ["throws", () => JSON.parse("hunter2"), "warning", "REFUSED"],
    ["rejects", () => Promise.reject(new Error("hunter2")), "warning", "REFUSED"],
    ["returns nothing", () => undefined, "error", "INVALID_ARGUMENT"],
    ["returns too long a name", () => "x".repeat(257), "error", "INVALID_ARGUMENT"],
  ])("refuses a socket when identify %s", async (_, identify, kind, code) => {
    const node = await startNode({ identify });
    const ann = startClient(node, "ann");
    ann.gd.emit("echo");
    await until(() => ann.seen.error.length > 0 && !ann.socket.active);
    expect(codesOf(ann.seen.error)).toEqual(["REFUSED"]);
    expect(ann.seen.error[0][0].message).not.toContain("hunter2");
    expect(codesOf(node.seen[kind])).toEqual([code]);
    expect(node.hub.stats()).toMatchObject({ peers: 0, connected: 0, pending: 0, waitingSockets: 0, memoryBytes: 0 });
    expect(ann.gd.stats().pending).toBe(1);
  });

  it("serves a namespace, polling, and sockets that came before the hub", async () => {
    const { io, url } = await startServer();
    const namespace = io.of("/shop");
    const ann = startClient({ url: `${url}/shop` }, "ann", { socketOptions: { transports: ["polling"] } });
    await until(() => ann.socket.connected);
    const { hub } = startWorker({ identify: () => "ann" }, namespace);
    expect(await hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
  });

  it("refuses bad arguments", async () => {
    const { hub, io } = await startNode();
    const invalid = expect.objectContaining({ code: "INVALID_ARGUMENT" });
    for (const options of [{ retention: 1 }, { retentionMs: 0 }, { identify: "x" }, { store: {} }, null]) {
      expect(() => createHub(io, options)).toThrow(invalid);
    }
    expect(() => createHub(null)).toThrow(invalid);
    expect(() => createHub({})).toThrow(invalid);
    for (const name of ["", 7, "\ud800", "x".repeat(257)]) {
      expect(() => hub.to(name)).toThrow(invalid);
      expect(() => hub.in(name)).toThrow(invalid);
    }
    expect(await failureOf(hub.to("a").enqueue("connect"))).toMatchObject({ code: "RESERVED_EVENT" });
    expect(await failureOf(hub.in("a").enqueue("x", () => {}))).toMatchObject({ code: "UNENCODABLE" });
  });
});

onEachStore("ownership", (sharedStore) => {
  async function twoNodes(options) {
    const store = sharedStore();
    return [await startNode({ store: store(), ...options }), await startNode({ store: store(), ...options })];
  }

  it("gives a user who has another's clientId none of their messages or replies", async () => {
    const { calls, identify } = countingIdentify();
    // As guests, clients let their stored messages follow them, which is also what a hostile client would do.
    const node = await startNode({ store: sharedStore()(), identify, isGuest: () => true });
    const [browserStore, asked, answer] = [new MemoryStore(), gate(), gate()];
    node.hub.on("peer", (peer) =>
      peer.handle("balance", async () => {
        asked.open();
        await answer.opened;
        return `balance of ${peer.name}`;
      }),
    );
    const ann = await connected(node, "ann", { store: browserStore });
    await ann.gd.enqueue("balance");
    await asked.opened;
    await ann.gd.close();
    answer.open();
    await node.hub.to("ann").enqueue("note", "for ann");

    const bob = startClient(node, "bob", { store: browserStore });
    const replies = [];
    bob.gd.observe({ settled: (_, { reply }) => replies.push(reply) });
    await node.hub.to("bob").emitWithAck("note", "for bob");
    await bob.gd.drained();
    expect(calls[1].clientId).toBe(calls[0].clientId);
    expect([bob.notes, replies]).toEqual([["for bob"], ["balance of bob"]]);
    const annAgain = startClient(node, "ann");
    await until(() => annAgain.notes.includes("for ann"));
  });

  it.each(["one node", "two nodes"])("lets the newer of two clients with one name win, on %s", async (where) => {
    const [a, b] = await twoNodes();
    const older = await connected(a, "ann");
    const newer = await connected(where === "one node" ? a : b, "ann");
    await until(() => !older.socket.active);
    expect(codesOf(older.seen.superseded)).toEqual(["SUPERSEDED"]);
    expect(await a.hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
    expect([older.notes, newer.notes, older.connects, newer.connects]).toEqual([[], [1], 1, 1]);
  });

  it("moves a client whose old link still looks open, and mails what the old peer object sends", async () => {
    const [a, b] = await twoNodes();
    const proxy = await proxyTo(a);
    const ann = await connected(proxy, "ann", { probeIntervalMs: 50, probeTimeoutMs: 500 });
    const old = await a.peer("ann");
    proxy.blackhole();
    proxy.retarget(b.port);
    await old.enqueue("note", 0);
    expect(await ann.gd.emitWithAck("echo", "moved")).toBe("moved");
    await until(() => a.seen.superseded.length === 1);
    expect(await old.emitWithAck("note", 1)).toBe("ann got 1");
    expect(await new Promise((resolve) => old.emit("note", 2, resolve))).toBe("ann got 2");
    expect([ann.notes, ann.seen.superseded, ann.seen.reset, a.hub.peers()]).toEqual([[0, 1, 2], [], [], []]);
  });

  it("loses nothing and keeps order while a client hops between nodes", async () => {
    const nodes = await twoNodes();
    const proxy = await proxyTo(nodes[0]);
    proxy.retarget(() => nodes[proxy.connections % 2].port);
    const ann = await connected(proxy, "ann");
    const calls = [];
    for (const round of range(10)) {
      for (const n of range(30, round * 30)) {
        calls.push(nodes[0].hub.to("ann").emitWithAck("note", n), ann.gd.emitWithAck("echo", n));
      }
      await calls.at(round % 2 ? -60 : -59);
      proxy.cut();
    }
    expect(await Promise.all(calls)).toEqual(range(300).flatMap((n) => [`ann got ${n}`, n]));
    expect([ann.notes, ann.seen.superseded, ann.seen.reset]).toEqual([range(300), [], []]);
  });

  it("works without a hub, with a SocketGD around each connection", async () => {
    const [store, handled, wrappers] = [sharedStore(), [], []];
    const servers = [await startServer(), await startServer()];
    for (const { io } of servers) {
      const nodeStore = store();
      io.on("connection", (socket) => {
        const gd = new SocketGD(socket, { store: nodeStore, name: socket.handshake.auth.user });
        wrappers.push({ gd, seen: record(gd.events) });
        gd.handle("echo", (n) => (handled.push(n), n));
      });
    }
    onTestFinished(() => Promise.all(wrappers.map(({ gd }) => gd.close())));
    const proxy = await proxyTo(servers[0]);
    proxy.retarget(() => servers[proxy.connections % 2].port);
    const ann = startClient(proxy, "ann");
    for (const n of range(4)) {
      expect(await ann.gd.emitWithAck("echo", n)).toBe(n);
      proxy.blackhole("down");
      await wrappers.at(-1).gd.enqueue("note", n);
      proxy.cut();
    }
    await until(() => ann.notes.length === 4 && wrappers.slice(0, -1).every(({ seen }) => seen.superseded.length));
    expect([handled, ann.notes, ann.seen.reset]).toEqual([range(4), range(4), []]);
  });

  it("serves a 1.x client both ways, and drops its repeats on another node", async () => {
    const [a, b] = await twoNodes();
    const proxy = await proxyTo(a);
    const ann = startOldClient(proxy, "ann");
    ann.emit("echo", "first");
    expect(await b.hub.to("ann").emitWithAck("note", 1)).toBe("old ann got 1");
    await until(() => ann.acks.length === 1);
    proxy.retarget(b.port);
    proxy.cut();
    await until(() => ann.connects === 2);
    ann.socket.emit("echo", { socketgd: 0, msg: "first" });
    ann.emit("echo", "second");
    await until(() => ann.acks.at(-1).id === 1);
    expect([ann.acks[0].data, ann.acks.at(-1).data]).toEqual(["first", "second"]);
    expect((await b.peer("ann")).stats().delivered).toBe(1);
  });

  it("serves a 1.x client that only listens", async () => {
    const [a, b] = await twoNodes({ handshakeTimeoutMs: 50 });
    await b.hub.to("ann").enqueue("note", 0);
    const ann = startOldClient(a, "ann");
    expect(await b.hub.to("ann").emitWithAck("note", 1)).toBe("old ann got 1");
    expect(ann.notes).toEqual([0, 1]);
  });

  it("serves a 1.x listener whose name a dead node still holds", async () => {
    const store = sharedStore()();
    await store.claim("ann", { claimId: "x", owner: "hub AAAAAAAAAAA on gone process 1 client abc" });
    const node = await startNode({ store, handshakeTimeoutMs: 50, probeTimeoutMs: 500 });
    startOldClient(node, "ann");
    expect(await node.hub.to("ann").emitWithAck("note", 1)).toBe("old ann got 1");
  });

  const realClients = {
    "a version 2 client": (node) => connected(node, "ann"),
    "a 1.x listener": (node) => startOldClient(node, "ann"),
    "a client that replaced a silent socket": async (node) => {
      const first = openSocket(node, "ann");
      await node.peer("ann");
      first.disconnect();
      return connected(node, "ann");
    },
  };
  const cases = Object.keys(realClients).flatMap((kind) => [0, 1].map((index) => [kind, index]));
  it.each(cases)("never lets a silent socket evict %s, from node %i", async (kind, index) => {
    const { calls, identify } = countingIdentify();
    const nodes = await twoNodes({ identify, handshakeTimeoutMs: 30 });
    const ann = await realClients[kind](nodes[0]);
    await nodes[1].hub.to("ann").emitWithAck("note", 0);
    const silent = startOldClient(nodes[index], "ann");
    await until(() => calls.filter(({ socket }) => socket.id === silent.socket.id).length >= 2);
    await nodes[1].hub.to("ann").emitWithAck("note", 1);
    expect([ann.notes, ann.connects, ann.socket.connected, silent.notes]).toEqual([[0, 1], 1, true, []]);

    ann.socket.disconnect();
    await nodes[1].hub.to("ann").emitWithAck("note", 2);
    expect(silent.notes).toEqual([2]);
  });
});
