import { MemoryStore, SocketGD } from "socketgd";
import { describe, expect, onTestFinished, test } from "vitest";
import { backlogOf, codesOf, connected, failureOf, gate, range, startNode, startWorker } from "../hub/rig.js";
import { hasPgBouncer, hasPostgres } from "../support/needs.js";
import { startPgBouncer } from "../support/postgres.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { infoOf, usePostgres } from "./rig.js";

describe.skipIf(!hasPostgres)("enqueue with a transaction", () => {
  const rig = usePostgres();
  const openWorker = (options) => startWorker({ store: rig.openStore(), ...options });

  test("an open transaction holds up no sender, and those that commit out of order are all delivered", async () => {
    const node = await startNode({ store: rig.openStore() });
    const { hub } = openWorker();
    const ann = await connected(node, "ann");
    const [early, dropped, late] = [await rig.begin(), await rig.begin(), await rig.begin()];
    const key = await hub.to("ann").enqueue("note", "early", { transaction: early, headers: { a: "b" } });
    await hub.to("ann").enqueue("note", "dropped", { transaction: dropped });
    await (await node.peer("ann")).enqueue("note", "late", { transaction: late });
    await hub.to("ann").emitWithAck("note", "plain");
    await late.query("commit");
    await until(() => ann.notes.length === 2);
    await dropped.query("rollback");
    await early.query("commit");
    await hub.to("ann").emitWithAck("note", "last");
    expect(ann.notes).toEqual(["plain", "late", "early", "last"]);
    expect(ann.infos[2]).toMatchObject({ key, headers: { a: "b" }, redelivered: false });
    expect(codesOf([...node.seen.error, ...node.seen.warning])).toEqual([]);
  });

  test("a handler's sends keep their order, go with its commit, and need no await", async () => {
    const store = rig.openStore();
    const node = await startNode({ store });
    const ann = await connected(node, "ann");
    await node.hub.in("kitchen").add("ann");
    const handler = store.transactional((sku, { transaction }) => {
      void node.hub.in("kitchen").enqueue("note", `${sku} 1`, { transaction });
      void node.hub.to("ann").enqueue("note", `${sku} 2`, { transaction });
      if (sku === "soup") throw new Error("sold out");
    });
    await failureOf(handler("soup", infoOf("a")));
    await handler("tea", infoOf("b"));
    await handler("tea", infoOf("b"));
    await node.hub.to("ann").emitWithAck("note", "last");
    expect(ann.notes).toEqual(["tea 1", "tea 2", "last"]);
  });

  test("what is rolled back to a savepoint is not sent", async () => {
    const { hub } = openWorker();
    const transaction = await rig.begin();
    await hub.to("ann").enqueue("note", "kept", { transaction });
    await transaction.query("savepoint before");
    await hub.to("ann").enqueue("note", "dropped", { transaction });
    await transaction.query("rollback to before; commit");
    expect(await backlogOf(hub.store, "ann")).toBe(1);
  });

  test("mail that its sender did not live to move is listed, and found by a node's poll", async () => {
    const node = await startNode({ store: rig.openStore() });
    const ann = await connected(node, "ann");
    const { hub } = openWorker();
    const transaction = await rig.begin();
    for (const name of ["ann", "bob"]) await hub.to(name).enqueue("note", "hello", { transaction });
    await hub.close();
    await hub.store.close();
    await transaction.query("commit");
    expect((await node.hub.all().members()).sort()).toEqual(["ann", "bob"]);
    expect((await node.hub.store.peek("bob")).mail).toHaveLength(1);
    await until(() => ann.notes.length === 1);
    expect(await node.hub.to("bob").remove()).toBe(1);
  });

  test("mail is delivered although the answer to its move was lost", async () => {
    const proxy = await startProxy(rig.server.port);
    onTestFinished(() => proxy.close());
    const node = await startNode({
      store: rig.openStore(rig.server.url.replace(rig.server.port, proxy.port), { pollMs: 3000 }),
    });
    const ann = await connected(node, "ann");
    const [transaction, holder] = [await rig.begin(), await rig.begin()];
    await node.hub.to("ann").enqueue("note", "hello", { transaction });
    await holder.query(`lock table ${rig.schema}.gd_mail in share mode`);
    await transaction.query("commit");
    await rig.untilWaitingForLocks(1);
    proxy.cut();
    await holder.query("commit");
    await until(() => ann.notes.length > 0);
    expect(ann.notes).toEqual(["hello"]);
  });

  test("a room's large body is stored once, and freed after its last member", async () => {
    const node = await startNode({ store: rig.openStore() });
    const names = range(3).map((index) => `user${index}`);
    for (const name of names) await node.hub.in("all").add(name);
    const [transaction, text] = [await rig.begin(), "x".repeat(100_000)];
    const outcomes = await node.hub.in("all").enqueue("note", text, { transaction });
    await transaction.query("commit");
    expect(await rig.count("gd_bodies")).toBe(1);
    for (const { name, value } of outcomes) {
      const client = await connected(node, name);
      await until(() => client.notes.length > 0);
      expect([client.notes, client.infos[0].key]).toEqual([[text], value]);
    }
    expect(new Set(outcomes.map(({ value }) => value)).size).toBe(3);
    await until(async () => (await rig.count("gd_bodies")) === 0, { intervalMs: 100 });
  });

  test("a full mailbox fails at once, and only that member", async () => {
    const { hub, seen } = openWorker({ maxPendingMessages: 1 });
    for (const name of ["ann", "bob"]) await hub.in("all").add(name);
    await hub.to("ann").enqueue("note", "first");
    const transaction = await rig.begin();
    const full = { code: "OUTBOX_FULL", delivered: "no" };
    expect(await failureOf(hub.to("ann").enqueue("note", "more", { transaction }))).toMatchObject(full);
    expect(await hub.in("all").enqueue("note", "more", { transaction })).toMatchObject([
      { name: "ann", status: "rejected", reason: full },
      { name: "bob", status: "fulfilled" },
    ]);
    expect(await failureOf(hub.to("bob").enqueue("note", "and more", { transaction }))).toMatchObject(full);
    await transaction.query("commit");
    expect([await backlogOf(hub.store, "ann"), await backlogOf(hub.store, "bob")]).toEqual([1, 1]);
    expect(codesOf(seen.undeliverable)).toEqual(range(3).map(() => "OUTBOX_FULL"));
  });

  test("a message that outlives its ttlMs becomes a dead letter", async () => {
    const node = await startNode({ store: rig.openStore() });
    const transaction = await rig.begin();
    await node.hub.to("ann").enqueue("note", "stale", { transaction, ttlMs: 1 });
    await transaction.query("commit");
    const ann = await connected(node, "ann");
    await until(() => node.hub.deadLetters.count());
    expect([await node.hub.deadLetters.list(), ann.notes]).toMatchObject([[{ code: "EXPIRED", data: "stale" }], []]);
  });

  test("observers hear that a message was rolled back", async () => {
    const { hub } = openWorker();
    const seen = [];
    hub.observe({
      accepted: ({ data }) => seen.push(data),
      settled: ({ data }, { error }) => seen.push([data, error.code]),
    });
    const transaction = await rig.begin();
    await hub.to("ann").enqueue("note", "kept", { transaction });
    await transaction.query("commit");
    await transaction.query("begin");
    await hub.to("ann").enqueue("note", "dropped", { transaction });
    await transaction.query("rollback");
    await until(() => seen.length === 3);
    expect(seen).toEqual(["kept", "dropped", ["dropped", "ABORTED"]]);
  });

  test("a send that its transaction did not wait for fails, and lands in no other", async () => {
    const { hub } = openWorker();
    const transaction = await rig.begin();
    const tooLate = failureOf(hub.to("ann").enqueue("note", "late", { transaction }));
    await transaction.query("rollback; begin");
    expect(await tooLate).toMatchObject({ delivered: "no", message: expect.stringMatching(/ended first/) });
    await transaction.query("commit");
    expect(await backlogOf(hub.store, "ann")).toBe(0);
  });

  test("is refused wherever it could not be kept", async () => {
    const node = await startNode({ store: rig.openStore() });
    await connected(node, "bob");
    const { hub } = node;
    const [transaction, idle] = [await rig.begin(), await rig.begin()];
    await idle.query("commit");
    const plain = new SocketGD(null, { store: hub.store });
    onTestFinished(() => plain.close());
    const send = (target, method, options) => () => target[method]("note", 1, { transaction, ...options });
    for (const [attempt, message] of [
      [send(hub.to("ann"), "emitWithAck"), /Only enqueue takes a transaction/],
      [send(hub.in("all"), "emitWithAck"), /Only enqueue takes a transaction/],
      [send(await node.peer("bob"), "emitWithAck"), /Only enqueue takes a transaction/],
      [send(plain, "enqueue"), /takes a transaction, on a hub/],
      [send(startWorker({ store: new MemoryStore() }).hub.to("ann"), "enqueue"), /cannot join a transaction/],
      [send((await startNode()).hub.in("all"), "enqueue"), /cannot join a transaction/],
      [send(hub.to("ann"), "enqueue", { signal: new AbortController().signal }), /Leave signal out/],
      [send(hub.to("ann"), "enqueue", { transaction: rig.openPool() }), /A pool will not do/],
      [send(hub.to("ann"), "enqueue", { transaction: null }), /a pg client/],
      [send(hub.to("ann"), "enqueue", { transaction: idle }), /Run BEGIN/],
    ]) {
      expect(await failureOf(attempt())).toMatchObject({
        code: "INVALID_ARGUMENT",
        message: expect.stringMatching(message),
      });
    }
    await transaction.query("commit");
    expect(await backlogOf(hub.store, "ann")).toBe(0);
  });

  test.skipIf(!hasPgBouncer).each([
    ["make way after a stall", () => ({ timeoutMs: 2000 }), true],
    ["leave a direct connection alone", () => ({ directUrl: rig.server.url }), false],
  ])("handlers that hold all of PgBouncer's connections %s", async (_, options, isReported) => {
    const bouncer = await startPgBouncer(rig.server, { poolSize: 2 });
    onTestFinished(() => bouncer.stop());
    const store = rig.openStore(bouncer.url, options());
    const { hub, seen, ...node } = await startNode({ store });
    await hub.in("kitchen").add("cook");
    const { open, opened } = gate();
    let runs = 0;
    const takeOrder = store.transactional(async (sku, { transaction }) => {
      if (++runs === 2) open();
      await opened;
      await hub.in("kitchen").enqueue("note", sku, { transaction });
    });
    hub.on("peer", (peer) => peer.handle("order", takeOrder));
    const { gd } = await connected(node, "ann");
    await Promise.all(range(9).map((sku) => gd.emitWithAck("order", sku)));
    expect(await backlogOf(store, "cook")).toBe(9);
    expect(seen.error.length > 0).toBe(isReported);
  });

  test.skipIf(!hasPgBouncer)("works between two nodes through PgBouncer in transaction mode", async () => {
    const bouncer = await startPgBouncer(rig.server, { poolSize: 3 });
    onTestFinished(() => bouncer.stop());
    const store = rig.openStore(bouncer.url);
    const [shop, kitchen] = [await startNode({ store }), await startNode({ store: rig.openStore(bouncer.url) })];
    const takeOrder = store.transactional(async (sku, { transaction }) => {
      await shop.hub.to("cook").enqueue("note", sku, { transaction });
      return rig.order(transaction, sku);
    });
    shop.hub.on("peer", (peer) => peer.handle("order", takeOrder));
    const [ann, cook] = [await connected(shop, "ann"), await connected(kitchen, "cook")];
    const ids = await Promise.all(range(100).map((sku) => ann.gd.emitWithAck("order", sku)));
    await until(() => cook.notes.length >= 100);
    expect(cook.notes.sort((a, b) => a - b)).toEqual(range(100));
    const skus = new Map((await rig.stored()).map(({ id, sku }) => [id, Number(sku)]));
    expect(ids.map((id) => skus.get(id))).toEqual(range(100));
    expect(codesOf([...shop.seen.error, ...kitchen.seen.error])).toEqual([]);
    expect(bouncer.log()).not.toMatch(/WARNING/);
  });
});
