// What was accepted just before a disconnect is sent, or reported.
import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { codes, collect, echo, range, test, until } from "./fixture.js";
import { OldPeer } from "./old-peer.js";

const QUICK = { handshakeTimeoutMs: 100 };
const WAYS = {
  "gd.disconnect()": (gd) => gd.disconnect(),
  "gd.close()": (gd) => gd.close(),
  "socket.disconnect()": (gd) => gd.socket().disconnect(),
};

/** The side in `role` emits and leaves as soon as it is connected. Resolves when the other side has seen it go. */
async function emitAndLeave(rig, { role, leave, receiver, options, version }) {
  const { io, dial } = await rig.network({ version });
  const got = [];
  let gd;
  let gone = false;
  const send = (socket) => {
    gd = rig.wrap(socket, { ...(receiver === "1.x" && QUICK), ...options });
    gd.emit("bye", "first").emit("bye", "second");
    leave(gd);
  };
  const receive = (socket) => {
    const peer = receiver === "1.x" ? new OldPeer(socket) : rig.wrap(socket, { protocol: receiver });
    peer.on("bye", (text, ack) => (got.push(text), ack()));
    socket.on("disconnect", () => (gone = true));
  };
  io.on("connection", role === "server" ? send : receive);
  const socket = dial({ reconnection: false });
  if (role === "server") receive(socket);
  else socket.once("connect", () => send(socket));
  await until(() => gone);
  return { got, gd };
}

describe.concurrent.for(["auto", 2, "1.x"])("before the handshake, to a receiver that speaks %s", (receiver) => {
  test.for(Object.keys(WAYS))("a server's messages precede %s", async (way, { rig }) => {
    const { got } = await emitAndLeave(rig, { role: "server", leave: WAYS[way], receiver });
    expect(got).toEqual(["first", "second"]);
  });

  // socket.io itself drops what a client sends to a 1.x server together with its disconnect.
  const clientWays = receiver === "1.x" ? ["gd.disconnect()"] : Object.keys(WAYS);
  test.for(clientWays)("a client's messages precede %s", async (way, { rig }) => {
    const { got } = await emitAndLeave(rig, { role: "client", leave: WAYS[way], receiver });
    expect(got).toEqual(["first", "second"]);
  });

  test.for(["gd.disconnect()", "gd.close()"])("a server's stored messages precede %s", async (way, { rig }) => {
    const options = { store: new MemoryStore() };
    const { got } = await emitAndLeave(rig, { role: "server", leave: WAYS[way], receiver, options });
    expect(got).toEqual(["first", "second"]);
  });
});

describe.concurrent("leaving", () => {
  test("a server with no store disconnects in the call, so that whoever it turns away cannot stay", async ({ rig }) => {
    let connected;
    const leave = (gd, socket = gd.socket()) => (gd.disconnect(), (connected = socket.connected));
    const { gd } = await emitAndLeave(rig, { role: "server", leave, receiver: "auto", version: 2 });
    expect([connected, codes(gd.heard.warning), gd.stats().pending]).toEqual([false, ["NOT_SENT"], 2]);
  });

  test("stored messages that socket.disconnect() cuts off are reported, and stay pending", async ({ rig }) => {
    const options = { store: new MemoryStore() };
    const leave = WAYS["socket.disconnect()"];
    const { got, gd } = await emitAndLeave(rig, { role: "server", leave, receiver: "auto", options });
    expect([got, codes(gd.heard.warning), gd.stats().pending]).toEqual([[], ["NOT_SENT"], 2]);
  });

  test.for(Object.keys(WAYS))("a client in a session is heard before %s", async (way, { rig }) => {
    const { client, server } = await rig.connected();
    const got = collect(server, "bye");
    WAYS[way](client.emit("bye"));
    await until(() => !server.stats().connected);
    expect(got).toHaveLength(1);
  });

  test("a client's last frame does not slip past the server's middleware, and the client is warned", async ({
    rig,
  }) => {
    let open = true;
    const prepare = (socket) => socket.use((_, next) => open && next());
    const { client, server } = await rig.connected({ prepare });
    const got = collect(server, "bye");
    open = false;
    client.emit("bye").disconnect();
    await until(() => !server.stats().connected);
    expect([got, codes(client.heard.warning), client.stats().pending]).toEqual([[], ["NOT_SENT"], 1]);
  });

  test("a client does not wait for ever for a server that never answers", async ({ rig }) => {
    const { dial } = await rig.network();
    const socket = dial();
    const gd = rig.wrap(socket, { protocol: 2, handshakeTimeoutMs: 20 });
    await until(() => socket.connected);
    gd.emit("bye").disconnect();
    await until(() => !socket.connected);
    expect(codes(gd.heard.warning)).toEqual(["NOT_SENT"]);
  });

  test("a message that left with no handshake is not delivered again by the next one", async ({ rig }) => {
    const { io, dial } = await rig.network();
    const server = rig.wrap(null);
    let reply;
    io.once("connection", (socket) => {
      server.setSocket(socket).emit("n", 1, (value) => (reply = value));
      server.disconnect();
      io.on("connection", (next) => server.setSocket(next));
    });
    const socket = dial();
    const client = rig.wrap(socket);
    const got = echo(client, "n");
    socket.once("disconnect", () => setImmediate(() => socket.connect()));
    await until(() => reply);
    expect([got, reply, client.heard.reset, server.heard.reset]).toEqual([[1], 1, [], []]);
  });

  test.for(["whose store is loading", "whose check takes time"])(
    "a client %s still gets it",
    async (which, { rig }) => {
      const { io, dial } = await rig.network();
      io.on("connection", (socket) => rig.wrap(socket).emit("kicked", "full").disconnect());
      const socket = dial();
      const gone = new Promise((resolve) => socket.once("disconnect", resolve));
      const store = new MemoryStore();
      const claim = store.claim.bind(store);
      if (which === "whose store is loading") store.claim = (...args) => gone.then(() => claim(...args));
      const client = rig.wrap(socket, { store }).use((_, next) => void gone.then(() => next()));
      const got = echo(client, "kicked");
      await until(() => got.length > 0);
      expect(got).toEqual(["full"]);
    },
  );

  test.for(["disconnect", "close"])(
    "connect() cuts short a %s that waits, so new credentials count",
    async (method, { rig }) => {
      const { io, dial } = await rig.network();
      const users = [];
      io.on(
        "connection",
        (socket) => rig.wrap(socket).handle("who", () => users.at(-1)) && users.push(socket.handshake.auth.user),
      );
      const socket = dial({ auth: { user: "ann" } });
      const store = new MemoryStore();
      const commit = store.commit.bind(store);
      store.commit = async (...args) => commit(...args);
      const anns = rig.wrap(socket, { store });
      await anns.emitWithAck("who");
      const left = anns.emit("bye")[method]();
      socket.auth = { user: "bob" };
      socket.connect();
      await left;
      await until(() => users.length === 2);
      expect(await rig.wrap(socket).emitWithAck("who")).toBe("bob");
    },
  );

  test("a listener that disconnects in answer to the warning is called once", async ({ rig }) => {
    const { client, socket } = await rig.connected();
    client.events.on("warning", () => client.disconnect());
    client.emit("bye").disconnect();
    expect([codes(client.heard.warning), socket.connected]).toEqual([["NOT_SENT"], false]);
  });

  test("a socket that a disconnect listener sets during close() is kept", async ({ rig }) => {
    const { client, server, dial } = await rig.connected();
    echo(server, "n");
    client.once("disconnect", () => client.setSocket(dial()));
    await client.close();
    expect(await client.emitWithAck("n", 1)).toBe(1);
  });

  test.for([2, 4])("a server's message precedes io.close() on socket.io %i", async (version, { rig }) => {
    const { client, server, io, socket } = await rig.connected({ version });
    const got = collect(client, "bye");
    echo(server, "n");
    await client.emitWithAck("n");
    server.emit("bye");
    void io.server.close();
    await until(() => !socket.connected);
    expect(got).toHaveLength(1);
  });

  test("a client's message precedes close() on a socket.io 2.5 socket", async ({ rig }) => {
    const { client, server, socket } = await rig.connected({ version: 2 });
    const got = collect(server, "bye");
    client.emit("bye");
    socket.close();
    await until(() => !server.stats().connected);
    expect(got).toHaveLength(1);
  });

  test("a large message is not cut short by the pacing of frames", async ({ rig }) => {
    const { client, server, socket } = await rig.connected();
    const got = collect(client, "file");
    server.emit("file", "x".repeat(3e6)).disconnect();
    await until(() => !socket.connected);
    expect([got.map(({ data }) => data.length), server.heard.warning]).toEqual([[3e6], []]);
  });

  test("messages beyond the receiver's window are reported", async ({ rig }) => {
    const { client, server, socket } = await rig.connected({ client: { windowMessages: 2 } });
    const got = collect(client, "n");
    for (const n of range(5)) server.emit("n", n);
    server.disconnect();
    await until(() => !socket.connected);
    expect(got.map(({ data }) => data)).toEqual([0, 1]);
    expect(server.heard.warning).toMatchObject([{ code: "NOT_SENT", message: expect.stringContaining("3 messages") }]);
  });
});

test.for([4, 2])(
  "a last message arrives though the server has renamed its socket, on socket.io %i",
  async (version, { rig }) => {
    const { io, dial } = await rig.network({ version, namespace: "/chat" });
    io.on("connection", (socket) => {
      socket.id = "ann";
      rig.wrap(socket).emit("kicked", "bye").disconnect();
    });
    const socket = dial();
    const got = collect(rig.wrap(socket), "kicked");
    await new Promise((resolve) => socket.once("disconnect", resolve));
    expect(got.map(({ data }) => data)).toEqual(["bye"]);
  },
);
