// Closing, disconnecting and being replaced, with acks and handlers under way.
import { MemoryStore } from "socketgd";
import { expect } from "vitest";
import { codes, collect, echo, failureOf, test, until } from "./fixture.js";

/** A MemoryStore that answers later, as a real one does. `hold()` stops commits until the function it returns is called. */
function slowStore() {
  const store = new MemoryStore();
  let gate = Promise.resolve();
  for (const method of ["claim", "commit", "readMail"]) {
    const call = store[method].bind(store);
    store[method] = async (...args) => (await new Promise(setImmediate), await gate, call(...args));
  }
  store.hold = () => {
    let open;
    gate = new Promise((resolve) => (open = resolve));
    return open;
  };
  return store;
}

test("an ack made just before socket.disconnect() still goes out, as in 1.x", async ({ rig }) => {
  const { client, server } = await rig.connected();
  server.on("bye", (_data, ack) => {
    ack("goodbye");
    server.socket().disconnect();
  });
  expect(await client.emitWithAck("bye")).toBe("goodbye");
});

test("with a store, disconnect() waits until its acks are stored and sent", async ({ rig }) => {
  const { client, server, socket } = await rig.connected({ server: { store: slowStore() } });
  server.on("bye", (_data, ack) => {
    ack("goodbye");
    server.disconnect();
  });
  expect(await client.emitWithAck("bye")).toBe("goodbye");
  await until(() => !socket.connected && !server.socket());
});

test("a second SocketGD on a socket takes it from the first, which says so", async ({ rig }) => {
  const { client: first, server, socket } = await rig.connected();
  echo(server, "n");
  expect(await rig.wrap(socket).emitWithAck("n", 1)).toBe(1);
  expect([first.socket(), codes(first.heard.warning)]).toEqual([null, ["NO_SOCKET"]]);
});

test("a handler that fails because its SocketGD is closing does not reject its message", async ({ rig }) => {
  const store = slowStore();
  const { io, dial } = await rig.network();
  let closed;
  io.on("connection", (socket) => {
    const gd = rig.wrap(socket, { store });
    gd.handle("order", async () => {
      if (closed) return "done";
      const open = store.hold();
      gd.emit("keeps the store busy");
      closed = gd.close().then(() => true);
      setImmediate(open);
      await gd.enqueue("receipt");
    });
  });
  const client = rig.wrap(dial());
  const reply = client.emitWithAck("order");
  await until(() => closed);
  client.setSocket(dial());
  expect(await reply).toBe("done");
});

test("a client whose old connection is wrapped last reconnects, and is served", async ({ rig }) => {
  const store = new MemoryStore();
  const { io, dial, proxy } = await rig.network();
  const sockets = [];
  io.on("connection", (socket) => sockets.push(socket) > 1 && echo(rig.wrap(socket, { store }), "n"));
  const client = rig.wrap(dial());
  await until(() => sockets.length === 1 && Date.now() > sockets[0].handshake.issued);
  proxy.cut();
  await client.emitWithAck("n");
  const prices = echo(client, "price");
  await rig.wrap(sockets[0], { store }).enqueue("price", 499);
  await until(() => prices.length === 1);
  expect([prices, sockets.length]).toEqual([[499], 3]);
});

test.for(["before", "after"])("close() %s being superseded disconnects the socket", async (when, { rig }) => {
  const store = slowStore();
  const { client, socket } = await rig.connected({ client: { store } });
  const superseded = new Promise((resolve) => client.events.on("superseded", resolve));
  const call = failureOf(client.emitWithAck("unanswered"));
  rig.wrap(null, { store });
  if (when === "after") await superseded;
  await client.close();
  expect([socket.connected, (await call).code]).toEqual([false, expect.stringMatching(/CLOSED|SUPERSEDED/)]);
});

test("close() is not held up by mail that keeps coming", async ({ rig }) => {
  const store = slowStore();
  const { server } = await rig.connected({ server: { store } });
  const readMail = store.readMail;
  store.readMail = (name, ...args) => (store.notify(name), readMail(name, ...args));
  store.notify("default");
  await server.close();
  expect(store.describe("default").owner).toBeUndefined();
});

test("clearPending() before the store has loaded clears what it holds", async ({ rig }) => {
  const store = slowStore();
  await rig.wrap(null, { store }).enqueue("old");
  const gd = rig.wrap(null, { store }).clearPending();
  await gd.enqueue("new");
  await until(() => gd.heard.undeliverable.length > 0);
  expect([gd.heard.undeliverable, gd.stats().pending]).toMatchObject([[{ code: "CLEARED", event: "old" }], 1]);
});

test("a handler's ack is cumulative too", async ({ rig }) => {
  const { client, server } = await rig.pair({ server: { ackMode: "cumulative" } });
  collect(server, "status");
  echo(server, "order");
  await client.emit("status").emitWithAck("order");
  expect(client.stats().pending).toBe(0);
});
