// The default store keeps no records of a loaded peer, and hands mail to it directly. Nobody should be able to tell.
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { codesOf, connected, failureOf, range, startClient, startNode } from "./rig.js";

test("it shows a loaded peer's backlog and records", async () => {
  const node = await startNode();
  await connected(node, "ann");
  await Promise.all(range(3).map((n) => node.hub.to("ann").enqueue("unheard", n)));
  const { store } = node.hub;
  expect((await store.describe("ann")).outbox.messages).toBe(3);
  expect((await store.list()).names.map(({ outbox }) => outbox.messages)).toEqual([3]);
  expect([...(await store.peek("ann")).records.keys()]).toContain("messages:0");
});

test("a peer that has left memory comes back with its outbox and its position", async () => {
  const node = await startNode({ idleMs: 20 });
  const { gd, socket, seen } = await connected(node, "ann");
  await Promise.all(range(3).map((n) => node.hub.to("ann").enqueue("later", n)));
  socket.disconnect();
  await until(() => node.hub.stats().peers === 0);
  const got = [];
  gd.handle("later", (n) => void got.push(n));
  socket.connect();
  await until(() => got.length === 3);
  expect([got, (await node.peer("ann")).lastAcked(), seen.reset]).toEqual([range(3), 0, []]);
});

test("a second hub that shares the store takes a peer over with all that was accepted", async () => {
  const first = await startNode();
  const second = await startNode({ store: first.hub.store });
  await connected(first, "ann", { socketOptions: { reconnection: false } });
  const old = await first.peer("ann");
  await old.enqueue("later", 0);
  await first.hub.to("ann").enqueue("later", 1);
  const claim = first.hub.store.claim.bind(first.hub.store);
  let late;
  first.hub.store.claim = (name, request) => {
    const result = claim(name, request);
    late ??= failureOf(old.enqueue("later", "after the claim"));
    return result;
  };
  const got = [];
  startClient(second, "ann").gd.handle("later", (n) => void got.push(n));
  await until(() => late);
  expect(await late).toMatchObject({ code: "SUPERSEDED", delivered: "no" });
  await first.hub.to("ann").emitWithAck("later", 2);
  expect(got).toEqual(range(3));
});

test("mail that goes straight to a peer does not overtake mail that had to wait", async () => {
  const node = await startNode({ windowMessages: 4 });
  const { notes } = await connected(node, "ann");
  await node.hub.in("all").add("ann");
  const { signal } = new AbortController();
  const sends = range(300).map((n) => {
    const address = n % 50 === 49 ? node.hub.in("all") : node.hub.to("ann");
    return address.enqueue("note", n, n % 7 === 3 ? { signal } : undefined);
  });
  await Promise.all(sends);
  await until(() => notes.length === 300);
  expect([notes, codesOf(node.seen.error)]).toEqual([range(300), []]);
});

test("a send to a connected peer can still be aborted in its own tick", async () => {
  const node = await startNode();
  const { notes } = await connected(node, "ann");
  const controller = new AbortController();
  const sending = node.hub.to("ann").enqueue("note", "aborted", { signal: controller.signal });
  controller.abort();
  expect(await failureOf(sending)).toMatchObject({ code: "ABORTED", delivered: "no" });
  await node.hub.to("ann").emitWithAck("note", "next");
  expect(notes).toEqual(["next"]);
});

test("a listener that sends again whatever expired does not keep the event loop to itself", async () => {
  const node = await startNode({ retentionMs: 100 });
  const { gd } = await connected(node, "ann");
  await node.hub.to("ann").enqueue("unheard");
  let [inThisTurn, mostInOneTurn] = [0, 0];
  node.hub.on("undeliverable", (_, { name, event }) => {
    if (inThisTurn++ === 0) setImmediate(() => (inThisTurn = 0));
    mostInOneTurn = Math.max(mostInOneTurn, inThisTurn);
    if (node.seen.undeliverable.length < 3000)
      node.hub
        .to(name)
        .enqueue(event)
        .catch(() => {});
  });
  await gd.close();
  await until(() => node.seen.undeliverable.length >= 3);
  expect(mostInOneTurn).toBeLessThan(1000);
});
