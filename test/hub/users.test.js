// Nothing of one user reaches another.
import { AsyncLocalStorage } from "node:async_hooks";
import { MemoryStore } from "socketgd";
import { describe, expect, it, onTestFinished } from "vitest";
import { hasReleased, loadReleased } from "../support/released.js";
import { until } from "../support/wait.js";
import { codesOf, connected, failureOf, openSocket, range, startClient, startNode, startServer } from "./rig.js";

describe("the async context of a handler", () => {
  async function chat(prepare, options) {
    const als = new AsyncLocalStorage();
    const node = await startNode();
    const seen = [];
    let batch;
    // As a data loader does, it answers everybody in one go.
    const lookUp = () => (batch ??= new Promise(setImmediate).then(() => (batch = undefined)));
    node.hub.on("peer", (peer) => {
      prepare(peer, als, lookUp);
      const say = async (n) => {
        seen.push({ name: peer.name, n, context: als.getStore() });
        await lookUp();
        als.run(`handler of ${peer.name}`, () => node.hub.peers().forEach((other) => other.emit("note", n)));
        await lookUp();
      };
      peer.handle("say", say, options);
    });
    const clients = await Promise.all(["ann", "bob"].map((user) => connected(node, user)));
    await Promise.all(clients.flatMap(({ gd }) => range(50).map((n) => gd.emitWithAck("say", n))));
    expect(seen).toHaveLength(100);
    return seen;
  }

  it.each([
    ["an asynchronous check", true, undefined],
    ["an asynchronous check, when it waited for its turn", true, { concurrency: 1 }],
    ["a synchronous check, when it waited for its turn", false, { concurrency: 1 }],
  ])("is that of %s", async (_, waits, options) => {
    const prepare = (peer, als, lookUp) =>
      peer.use(([, n], next) => {
        const pass = () => als.run(`${peer.name} ${n}`, next);
        return waits ? lookUp().then(pass) : pass();
      });
    const seen = await chat(prepare, options);
    expect(seen.filter(({ name, n, context }) => context !== `${name} ${n}`)).toEqual([]);
  });

  it("is never another peer's when there is no check", async () => {
    const seen = await chat(() => {}, { concurrency: 1 });
    expect(seen.filter(({ context }) => context !== undefined)).toEqual([]);
  });
});

describe("a client that comes back as another user", () => {
  const identify = (socket, clientId) => `${socket.handshake.auth.user}/${clientId}`;

  function serve(hub) {
    const orders = [];
    hub.on("peer", (peer) => {
      const [user] = peer.name.split("/");
      peer.handle("order", (order) => void orders.push(`${order} for ${user}`));
      peer.emit("note", `hello ${user}`);
    });
    return orders;
  }

  async function loggedIn(user, hubOptions, options) {
    const node = await startNode({ identify, ...hubOptions });
    const orders = serve(node.hub);
    const client = await connected(node, user, options);
    await until(() => client.notes.length === 1);
    await client.gd.drained();
    client.socket.disconnect();
    return { node, orders, client };
  }

  function logIn(socket, user) {
    socket.auth = { user };
    socket.connect();
  }

  it("stops, and its stored messages wait for their owner", async () => {
    const store = new MemoryStore();
    const { node, orders, client } = await loggedIn("ann", {}, { store });
    await client.gd.enqueue("order", "tea");
    const waiting = failureOf(client.gd.emitWithAck("order", "cake"));
    logIn(client.socket, "bob");
    expect(await waiting).toMatchObject({ code: "IDENTITY_CHANGED", delivered: "unknown" });
    expect([codesOf(client.seen.error), client.socket.connected]).toEqual([["IDENTITY_CHANGED"], false]);
    expect(await failureOf(client.gd.enqueue("order", "more"))).toMatchObject({ code: "IDENTITY_CHANGED" });

    const reloadedAsBob = startClient(node, "bob", { store });
    await until(() => reloadedAsBob.seen.error.length > 0);
    expect([orders, client.notes, reloadedAsBob.notes]).toEqual([[], ["hello ann"], []]);

    await startClient(node, "ann", { store }).gd.drained();
    expect(orders).toEqual(["tea for ann", "cake for ann"]);
  });

  it("goes on with nothing pending, and its store is then the new user's", async () => {
    const { orders, client } = await loggedIn("ann", {}, { store: new MemoryStore() });
    logIn(client.socket, "bob");
    await until(() => client.notes.length === 2);
    await client.gd.emitWithAck("order", "tea");
    expect([orders, client.seen.reset]).toMatchObject([["tea for bob"], [[{ reason: "identity-changed" }]]]);

    client.socket.disconnect();
    await client.gd.enqueue("order", "cake");
    logIn(client.socket, "ann");
    await until(() => client.seen.error.length > 0);
    expect([orders, codesOf(client.seen.error)]).toEqual([["tea for bob"], ["IDENTITY_CHANGED"]]);
  });

  it("sends what the next user's page emits as it loads as that user's", async () => {
    const store = new MemoryStore();
    const { node, orders, client } = await loggedIn("ann", {}, { store });
    await client.gd.close();
    await startClient(node, "bob", { store }).gd.emitWithAck("order", "beer");
    expect(orders).toEqual(["beer for bob"]);
  });

  it("does not leave the next user's messages among those that wait for their owner", async () => {
    const store = new MemoryStore();
    const { node, orders, client } = await loggedIn("ann", {}, { store });
    await client.gd.enqueue("order", "tea");
    await client.gd.close();
    const bob = startClient(node, "bob", { store });
    expect(await failureOf(bob.gd.emitWithAck("order", "beer"))).toMatchObject({ code: "IDENTITY_CHANGED" });
    await until(() => bob.seen.error.length > 0);
    await startClient(node, "ann", { store }).gd.drained();
    expect(orders).toEqual(["tea for ann"]);
  });

  it("keeps for their owner the messages of a page that loaded offline", async () => {
    const store = new MemoryStore();
    const { node, orders, client } = await loggedIn("ann", {}, { store });
    await client.gd.close();
    let isDown = true;
    node.io.use((_, next) => next(isDown ? new Error("down") : undefined));
    const reloaded = startClient(node, "ann", { store });
    await Promise.all([
      reloaded.gd.enqueue("order", "tea"),
      new Promise((resolve) => reloaded.socket.once("connect_error", resolve)),
    ]);
    isDown = false;
    logIn(reloaded.socket, "bob");
    await until(() => reloaded.seen.error.length > 0);
    await startClient(node, "ann", { store }).gd.drained();
    expect(orders).toEqual(["tea for ann"]);
  });

  it("goes on with no store, and says so", async () => {
    const { orders, client } = await loggedIn("ann");
    const sent = client.gd.emitWithAck("order", "tea");
    logIn(client.socket, "bob");
    await sent;
    expect([orders, client.seen.reset]).toMatchObject([["tea for bob"], [[{ reason: "identity-changed" }]]]);
  });

  it("takes a guest's messages into a login, and no user's out of one", async () => {
    const isGuest = (name) => name.startsWith("guest/");
    const { orders, client } = await loggedIn("guest", { isGuest }, { store: new MemoryStore() });
    const sent = client.gd.emitWithAck("order", "tea");
    logIn(client.socket, "ann");
    await sent;
    await client.gd.drained();
    client.socket.disconnect();
    const kept = failureOf(client.gd.emitWithAck("order", "cake"));
    logIn(client.socket, "guest");
    expect([(await kept).code, orders]).toEqual(["IDENTITY_CHANGED", ["tea for ann"]]);
  });

  it.runIf(hasReleased).each(["client", "hub"])(
    "goes on as it always did if the %s is the released one",
    async (old) => {
      const released = await loadReleased();
      const current = { ...(await import("socketgd")), ...(await import("socketgd/server")) };
      const server = await startServer();
      const hub = (old === "hub" ? released : current).createHub(server.io, { identify });
      const { SocketGD } = old === "client" ? released : current;
      const orders = serve(hub.on("undeliverable", () => {}));
      const socket = openSocket(server, "ann");
      const gd = new SocketGD(socket, { store: new MemoryStore() }).handle("note", () => {});
      onTestFinished(() => gd.close().then(() => hub.close()));
      await gd.emitWithAck("order", "tea");
      socket.disconnect();
      const sent = gd.emitWithAck("order", "cake");
      logIn(socket, "bob");
      await sent;
      expect(orders).toEqual(["tea for ann", "cake for bob"]);
    },
  );
});

describe("leaving a hub", () => {
  it.each(["disconnect", "close"])("peer.%s() in the peer event sends what came before it", async (method) => {
    const node = await startNode();
    node.hub.on("peer", (peer) => peer.emit("note", "room is full")[method]());
    const client = startClient(node, "ann");
    await until(() => client.connects === 1 && !client.socket.connected);
    expect(client.notes).toEqual(["room is full"]);
  });

  it("a client that leaves at once waits for identify, and is heard", async () => {
    const node = await startNode({ identify: () => new Promise((resolve) => setImmediate(resolve, "ann")) });
    const got = [];
    node.hub.on("peer", (peer) => peer.handle("bye", (data) => void got.push(data)));
    const client = startClient(node, "ann");
    client.socket.once("connect", () => client.gd.emit("bye", "for now").disconnect());
    await until(() => got.length > 0 && !client.socket.connected);
    expect([got, client.seen.warning]).toEqual([["for now"], []]);
  });

  it("a 1.x client that leaves before it is identified is reported", async () => {
    const node = await startNode({ identify: () => new Promise(() => {}) });
    const socket = openSocket(node, "ann");
    socket.emit("bye", { socketgd: 0, msg: "for now" });
    await until(() => node.hub.stats().waitingSockets === 1);
    socket.disconnect();
    await until(() => node.seen.warning.length > 0);
    expect(codesOf(node.seen.warning)).toEqual(["NOT_SENT"]);
  });
});
