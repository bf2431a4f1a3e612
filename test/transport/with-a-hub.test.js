// What a SocketGD does because of something that only a hub says or does.
import { MemoryStore } from "socketgd";
import { describe, expect, test } from "vitest";
import { outboxAsMail } from "../../src/transport/persistence/records.js";
import { codesOf, connected, startClient, startNode } from "../hub/rig.js";
import { until } from "../support/wait.js";

describe.each(["websocket", "polling"])("a refused client over %s", (transport) => {
  async function refusedClient() {
    const identify = ({ handshake }) => handshake.auth.user ?? Promise.reject(new Error("no"));
    const node = await startNode({ identify });
    const client = startClient(node, undefined, { socketOptions: { transports: [transport] } });
    const renew = () => Object.assign(client.socket, { auth: { user: "ann" } }).connect();
    return Object.assign(client, { renew });
  }

  test("hears REFUSED before the disconnect, and can connect from that", async () => {
    const { gd, socket, renew } = await refusedClient();
    gd.events.once("error", () => socket.once("disconnect", renew));
    expect(await gd.emitWithAck("echo", 1)).toBe(1);
  });

  test("connects once if it asks in both listeners", async () => {
    const client = await refusedClient();
    client.gd.events.once("error", client.renew);
    client.socket.once("disconnect", client.renew);
    expect(await client.gd.emitWithAck("echo", 1)).toBe(1);
    expect([client.connects, codesOf(client.seen.error)]).toEqual([2, ["REFUSED"]]);
  });

  test("stays away if it does not ask", async () => {
    const { socket, seen } = await refusedClient();
    await until(() => seen.error.length && !socket.connected);
    expect(socket.active).toBe(false);
  });
});

test("removing a peer raises the disconnect that its connect is owed", async () => {
  const node = await startNode();
  const log = [];
  node.hub.on("peer", (peer) => ["connect", "disconnect"].forEach((event) => peer.on(event, () => log.push(event))));
  await connected(node, "ann", { socketOptions: { reconnection: false } });
  await node.hub.to("ann").remove();
  await node.hub.close();
  expect(log).toEqual(["connect", "disconnect"]);
});

test("what another user's tab left is no dead letter of this user's", async () => {
  const node = await startNode();
  const store = new MemoryStore();
  const ann = await connected(node, "ann", { store, name: "closed tab" });
  await ann.gd.enqueue("unheard", "private");
  await ann.gd.close();
  const { gd, seen } = await connected(node, "bob", { store });
  const mail = outboxAsMail(store.peek("closed tab").records);
  store.append("default", { writer: "tab", sequence: 1, mail, maxMessages: 10, maxBytes: 10_000 });
  await until(() => seen.undeliverable.length);
  expect([await gd.deadLetters.list(), store.countRows("dead-letters")]).toEqual([[], 1]);
});

test.each(["close", "disconnect"])("a newer socket is served though the disconnect listener calls %s", async (call) => {
  const node = await startNode();
  const log = [];
  node.hub.on("peer", (peer) => {
    peer.on("connect", () => log.push("connect")).on("disconnect", () => log.push("disconnect"));
    peer.once("disconnect", () => peer[call]());
  });
  await connected(node, "ann", { socketOptions: { reconnection: false } });
  await connected(node, "ann");
  expect(log).toEqual(log.map((_, index) => (index % 2 ? "disconnect" : "connect")));
  expect([log.at(-1), node.seen.error]).toEqual(["connect", []]);
});
