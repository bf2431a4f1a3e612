import { testStore } from "socketgd/testing";
import { describe, expect, test } from "vitest";
import { failureOf, range } from "../hub/rig.js";
import { loadReleased } from "../support/released.js";
import { until } from "../support/wait.js";
import { closedAfterTest, codeOf, noticesOf, proxyTo, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

/** What the released contract requires, besides `watch`. Never add to this list. */
const METHODS = [
  ...["claim", "commit", "release", "append", "readMail", "withdraw", "notify", "describe", "list", "peek"],
  ...["writeRows", "getRows", "scanRows", "countRows", "close"],
];

/** A plain object with those methods alone. The released code is behind it, so it knows no newer argument either. */
async function openUserStore() {
  const inner = new (await loadReleased()).MemoryStore();
  const methods = METHODS.map((method) => [method, async (...args) => inner[method](...args)]);
  return Object.freeze({ ...Object.fromEntries(methods), watch: (name, listener) => inner.watch(name, listener) });
}

describeWithReleased("a store written for the released contract", () => {
  describe("passes the current suite", () => testStore({ test, open: openUserStore }));

  test("keeps a client's messages for its next owner", async () => {
    const code = await codeOf("current");
    const store = await openUserStore();
    const first = new code.SocketGD(null, { store });
    await Promise.all(range(3).map((n) => first.enqueue("note", n)));
    await first.close();

    const node = await startNodeOf(code);
    const notes = [];
    node.hub.on("peer", (peer) => peer.handle("note", (n) => void notes.push(n)));
    const client = startClientOf(code, node, "ann", { store });
    await client.gd.emitWithAck("note", 3);
    expect(notes).toEqual(range(4));
    expect(noticesOf(client)).toEqual([]);
  });

  test("serves two nodes and a worker: mail, replies, rooms and a client that moves", async () => {
    const code = await codeOf("current");
    const store = await openUserStore();
    const nodes = [await startNodeOf(code, { store }), await startNodeOf(code, { store })];
    const worker = closedAfterTest(code.createHub(null, { store }));
    await worker.in("shops").add("ann");
    await worker.to("ann").enqueue("note", 0);

    const proxy = await proxyTo(nodes[0]);
    const client = startClientOf(code, proxy, "ann");
    const notes = [];
    client.gd.handle("note", (n) => notes.push(n));
    expect(await worker.to("ann").emitWithAck("note", 1)).toBe(2);
    proxy.retarget(nodes[1].port);
    proxy.cut();
    expect(await nodes[0].hub.in("shops").emitWithAck("note", 2)).toEqual([
      { name: "ann", status: "fulfilled", value: 3 },
    ]);

    const [peer] = nodes[1].hub.peers();
    expect(await peer.rooms()).toEqual(["shops"]);
    await peer.leave("shops");
    expect(await worker.in("shops").members()).toEqual([]);
    expect(notes).toEqual(range(3));
    expect([...noticesOf(client), ...noticesOf(nodes[1])]).toEqual([]);
  });

  test("withdraws expired mail, keeps its dead letter, and sends that again", async () => {
    const code = await codeOf("current");
    const node = await startNodeOf(code, { store: await openUserStore() });
    const { hub } = node;
    const failure = await failureOf(hub.to("ann").emitWithAck("note", "awaited", { ttlMs: 200 }));
    expect(failure).toMatchObject({ code: "EXPIRED", delivered: "no" });
    await hub.to("ann").enqueue("note", "enqueued", { ttlMs: 200 });
    const letter = await until(async () => (await hub.deadLetters.list()).find(({ delivered }) => delivered === "no"));
    expect(letter).toMatchObject({ name: "ann", data: "enqueued", code: "EXPIRED" });

    expect(await hub.deadLetters.resend(letter.id)).toBe(true);
    const notes = [];
    startClientOf(code, node, "ann").gd.handle("note", (text) => void notes.push(text));
    await hub.to("ann").emitWithAck("note", "last");
    expect(notes).toEqual(["enqueued", "last"]);
    expect(await hub.deadLetters.count()).toBe(0);
  });

  test("lets an absent peer expire, with its mail and its rooms", async () => {
    const store = await openUserStore();
    const { hub } = await startNodeOf(await codeOf("current"), { store, retentionMs: 400 });
    const expired = new Promise((resolve) => hub.once("expired", (...args) => resolve(args)));
    await hub.in("shops").add("ann");
    await hub.to("ann").enqueue("note", "unread");
    expect(await expired).toEqual(["ann", 1]);
    await until(async () => !(await store.describe("ann")));
    expect(await hub.in("shops").members()).toEqual([]);
    expect(await hub.deadLetters.list()).toMatchObject([{ data: "unread", code: "PEER_EXPIRED" }]);
  });
});
