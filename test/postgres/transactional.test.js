import { inspect } from "node:util";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { commitOf, own } from "../../src/stores/testing/kit.js";
import { codesOf, connected, failureOf, gate, range, startNode } from "../hub/rig.js";
import { hasPostgres } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { infoOf, usePostgres } from "./rig.js";

describe.skipIf(!hasPostgres)("a transactional handler", () => {
  const rig = usePostgres();
  const placeOrder = (sku, { transaction }) => rig.order(transaction, sku);
  const refusal = (message) => Object.assign(new Error(message), { code: "REFUSED_ORDER" });

  async function startShop(handler, { store = rig.openStore(), handleOptions, ...options } = {}) {
    const node = await startNode({ store, ...options });
    node.hub.on("peer", (peer) => peer.handle("order", store.transactional(handler), handleOptions));
    return node;
  }

  describe("and repeats", () => {
    test.each([false, true])("a repeat on another node gets the first reply (flagged: %s)", async (redelivered) => {
      const reply = async (sku, info) => ({ id: await placeOrder(sku, info), at: new Date(5), raw: Uint8Array.of(1) });
      const first = await rig.openStore().transactional(reply)("tea", infoOf("k"));
      const again = await rig.openStore().transactional(reply)("tea", infoOf("k", { redelivered }));
      expect({ ...again, raw: [...again.raw] }).toEqual({ ...first, raw: [1] });
      expect(await rig.stored()).toEqual([{ id: first.id, sku: "tea" }]);
    });

    test("a repeat gets the first reply on a pool in pg's pipeline mode too", async () => {
      const handler = rig.openStore(rig.openPool({ pipeline: true })).transactional(placeOrder);
      const ids = [await handler("tea", infoOf("k")), await handler("tea", infoOf("k"))];
      expect(await rig.stored()).toEqual([{ id: ids[0], sku: "tea" }]);
      expect(ids[1]).toBe(ids[0]);
    });

    test("a flagged repeat does not run the handler, even if the first reply was empty", async () => {
      let runs = 0;
      const handler = rig.openStore().transactional(() => void runs++);
      await handler("tea", infoOf("k"));
      expect([await handler("tea", infoOf("k", { redelivered: true })), runs]).toEqual([undefined, 1]);
    });

    test.each(["read committed", "repeatable read", "serializable"])(
      "of runs at one moment one commits, in %s",
      async (level) => {
        const { open, opened } = gate();
        let arrived = 0;
        const together = async (sku, info) => {
          await info.transaction.query(`set transaction isolation level ${level}`);
          const id = await placeOrder(sku, info);
          if (++arrived === 4) open();
          return opened.then(() => id);
        };
        const ids = await Promise.all(range(4).map(() => rig.openStore().transactional(together)("tea", infoOf("k"))));
        expect(new Set(ids).size).toBe(1);
        expect(await rig.stored()).toEqual([{ id: ids[0], sku: "tea" }]);
      },
    );

    test("a repeat that throws because the work is done gets the first reply", async () => {
      const store = rig.openStore();
      const id = await store.transactional(placeOrder)("tea", infoOf("k"));
      const soldOut = store.transactional(() => Promise.reject(refusal("sold out")));
      expect(await soldOut("tea", infoOf("k"))).toBe(id);
    });

    test("a run that is under way cannot commit once another has rejected, but a later one can", async () => {
      const { open, opened } = gate();
      const begun = gate();
      const slow = rig
        .openStore()
        .transactional((sku, info) => (begun.open(), opened.then(() => placeOrder(sku, info))));
      const stale = failureOf(slow("tea", infoOf("k")));
      await begun.opened;
      await failureOf(rig.openStore().transactional(() => Promise.reject(refusal("sold out")))("tea", infoOf("k")));
      open();
      expect(await stale).toMatchObject({ message: "sold out", code: "REFUSED_ORDER" });
      expect(await rig.stored()).toEqual([]);
      expect(await slow("tea", infoOf("k", { redelivered: true }))).toBe((await rig.stored())[0].id);
    });

    test("one key means different messages for different peers, and one message within a scope", async () => {
      const store = rig.openStore();
      const [byPeer, byUser] = [{}, { scope: ({ name }) => name.split("/")[0] }].map((each) =>
        store.transactional(placeOrder, each),
      );
      const ids = [
        await byPeer("tea", infoOf("k", { name: "ann" })),
        await byPeer("tea", infoOf("k", { name: "bob" })),
        await byPeer("tea", infoOf("nk", { name: "an" })),
        await byUser("tea", infoOf("k", { name: "ann/1" })),
        await byUser("tea", infoOf("k", { name: "bob/1" })),
      ];
      expect(new Set(ids).size).toBe(5);
      expect(await byUser("tea", infoOf("k", { name: "ann/2" }))).toBe(ids[3]);
      expect(await rig.stored()).toHaveLength(5);
    });

    test("keys are cleared after keepKeysMs, and no sooner", async () => {
      const store = rig.openStore(undefined, { keepKeysMs: 1 });
      await Promise.all(range(20).map((key) => store.transactional(placeOrder)("tea", infoOf(`${key}`))));
      const lasting = rig.openStore().transactional(placeOrder);
      const id = await lasting("tea", infoOf("k"));
      store.watch("anything", () => {});
      await until(async () => (await rig.count("gd_keys")) === 1, { intervalMs: 100 });
      expect(await lasting("tea", infoOf("k"))).toBe(id);
    });
  });

  describe("and failures", () => {
    test.each([
      ["throws", () => Promise.reject(refusal("sold out")), { code: "REFUSED_ORDER" }],
      ["has a query fail", (client) => client.query("select 1 / 0"), { code: "22012" }],
      ["swallows a failed query", (client) => client.query("select 1 / 0").catch(() => {}), { code: "25P02" }],
      ["returns what cannot be carried", () => () => {}, { code: "UNENCODABLE" }],
      ["rolls back itself", (client) => client.query("rollback"), { message: /must not begin, commit or roll back/ }],
      ["commits, as an ORM would", (client) => client.query({ text: " COMMIT" }), { message: /must not begin/ }],
      ["hides a rollback", (client) => client.query("select; rollback"), { message: /This one did/ }],
      [
        "takes a role that cannot store the key",
        async (client) => void (await client.query("set local role pg_monitor")),
        { code: "42501" },
      ],
      ["releases the client", (client) => client.release(), { message: /Do not release/ }],
    ])("one that %s rolls back and rejects, with no second run", async (_, then, { code, message = /./ }) => {
      let runs = 0;
      const handler = async (sku, info) => (runs++, await placeOrder(sku, info), then(info.transaction));
      const error = await failureOf(rig.openStore().transactional(handler)("tea", infoOf("k")));
      expect(error).toMatchObject({ code: code ?? "INVALID_ARGUMENT", message: expect.stringMatching(message) });
      expect([runs, await rig.stored()]).toEqual([1, []]);
    });

    test("a savepoint lets a handler go on after a failed query", async () => {
      const handler = rig.openStore().transactional(async (sku, info) => {
        await info.transaction.query("savepoint risky");
        await info.transaction.query("select 1 / 0").catch(() => info.transaction.query("rollback to risky"));
        return placeOrder(sku, info);
      });
      expect([await handler("tea", infoOf("k")), await rig.stored()]).toEqual([1, [{ id: 1, sku: "tea" }]]);
    });

    test("bad SQL is reported once, a broken constraint never, and no report quotes a handler's error", async () => {
      const store = rig.openStore();
      const problems = [];
      store.onProblem((error) => problems.push(error));
      const wrap = (cause) => Promise.reject(new Error("Failed with the card 4111", { cause }));
      const handler = store.transactional((text, { transaction }) => transaction.query(text).catch(wrap), {
        attempts: 1,
      });
      const statements = [
        "selekt",
        "selekt 2",
        `insert into ${rig.orders} values (null)`,
        "select pg_terminate_backend(pg_backend_pid())",
      ];
      for (const text of statements) await failureOf(handler(text, infoOf(text)));
      expect(problems.map(({ code }) => code)).toEqual(["HANDLER_FAILED", "STORE_UNAVAILABLE"]);
      expect(inspect(problems, { depth: 9 })).not.toContain("card 4111");
    });

    test("a deferred constraint that fails at the commit rejects", async () => {
      await rig.server.query(`alter table ${rig.orders} add unique (sku) deferrable initially deferred`);
      const handler = rig.openStore().transactional(placeOrder);
      await handler("tea", infoOf("first"));
      expect(await failureOf(handler("tea", infoOf("second")))).toMatchObject({ code: "23505" });
    });

    test("a query after the handler's end is refused", async () => {
      let kept;
      await rig.openStore().transactional((_, { transaction }) => void (kept = transaction))("tea", infoOf("k"));
      expect((await failureOf(rig.order(kept, "late"))).message).toMatch(/transaction is over/);
      expect(await new Promise((resolve) => kept.query("select", resolve))).toMatchObject({ code: "INVALID_ARGUMENT" });
    });

    test("a deadlock is tried again, also if the handler wraps the error", async () => {
      const { open, opened } = gate();
      let runs = 0;
      const handler = rig.openStore().transactional(async ([first, second], info) => {
        await info.transaction.query("select pg_advisory_xact_lock($1)", [first]);
        if (++runs === 2) open();
        await opened;
        const wrap = (cause) => Promise.reject(new Error("The query failed", { cause }));
        await info.transaction.query("select pg_advisory_xact_lock($1)", [second]).catch(wrap);
        return placeOrder(`${first}`, info);
      });
      await Promise.all([handler([1, 2], infoOf("a")), handler([2, 1], infoOf("b"))]);
      expect(runs).toBeGreaterThan(2);
      expect((await rig.stored()).map(({ sku }) => sku).sort()).toEqual(["1", "2"]);
    });

    test.each([
      ["conflicts", "do $$ begin raise exception using errcode = '40001'; end $$", "40001"],
      ["loses its connection", "select pg_terminate_backend(pg_backend_pid())", "57P01"],
    ])("one that always %s is rejected after its attempts", async (_, statement, code) => {
      let runs = 0;
      const handler = rig
        .openStore()
        .transactional((_, { transaction }) => (runs++, transaction.query(statement)), { attempts: 3 });
      expect([(await failureOf(handler("tea", infoOf("k")))).code, runs]).toEqual([code, 3]);
    });

    test.each([30, 1])("a commit whose answer is lost is settled by the key, with %i attempts", async (attempts) => {
      await rig.server.query(`
        create function ${rig.orders}_wait() returns trigger language plpgsql as
          $$ begin perform pg_advisory_xact_lock_shared(7); return null; end $$;
        create constraint trigger wait after insert on ${rig.orders} deferrable initially deferred
          for each row execute function ${rig.orders}_wait()`);
      const holder = await rig.begin();
      await holder.query("select pg_advisory_xact_lock(7)");
      const proxy = await startProxy(rig.server.port);
      onTestFinished(() => proxy.close());
      const store = rig.openStore(rig.server.url.replace(rig.server.port, proxy.port));
      const reply = store.transactional(placeOrder, { attempts })("tea", infoOf("k"));
      await rig.untilWaitingForLocks(1);
      proxy.cut();
      // The first commit is still under way when the next attempt asks.
      await rig.untilWaitingForLocks(2);
      await holder.query("commit");
      expect(await reply).toBe(1);
      expect(await rig.stored()).toEqual([{ id: 1, sku: "tea" }]);
    });

    test("while PostgreSQL is down it waits and says so, and closing ends the wait", async () => {
      const [store, closing] = [rig.openStore(), rig.openStore()];
      const problems = [];
      store.onProblem((error) => problems.push(error));
      await rig.server.kill();
      const reply = store.transactional(placeOrder, { attempts: 1 })("tea", infoOf("k"));
      const abandoned = failureOf(closing.transactional(placeOrder)("tea", infoOf("other")));
      try {
        await until(() => problems.length > 0);
        await closing.close();
      } finally {
        await rig.server.restart();
      }
      expect(problems[0]).toMatchObject({ code: "STORE_UNAVAILABLE", message: expect.stringMatching(/ECONNREFUSED/) });
      expect((await abandoned).message).toMatch(/is closed/);
      expect([await reply]).toEqual((await rig.stored()).map(({ id }) => id));
    });

    test.each([
      [() => rig.openStore().transactional("handler"), /handler/],
      [() => rig.openStore().transactional(placeOrder, { scope: "ann" }), /scope/],
      [() => rig.openStore().transactional(placeOrder, { attempts: 0 }), /attempts/],
      [() => rig.openStore().transactional(placeOrder, { retries: 1 }), /Unknown option/],
      [() => rig.openStore().transactional(placeOrder)("tea", () => {}), /handle\(\)/],
      [() => rig.openStore().transactional(placeOrder, { scope: () => undefined })("tea", infoOf("k")), /from scope/],
    ])("a mistake gets a clear error: %#", async (mistake, message) => {
      await expect(async () => mistake()).rejects.toMatchObject({
        code: "INVALID_ARGUMENT",
        message: expect.stringMatching(message),
      });
    });
  });

  describe("on a hub", () => {
    test("replies and rejects, and `retry` may run it again after a rejection", async () => {
      const handler = async (sku, info) => {
        const id = await placeOrder(sku, info);
        if (sku === "never" || info.attempt === 1) throw refusal("not now");
        return [id, info.name];
      };
      const node = await startShop(handler, { handleOptions: { retry: { attempts: 2, minDelayMs: 0 } } });
      const { gd } = await connected(node, "ann");
      expect(await gd.emitWithAck("order", "tea")).toEqual([2, "ann"]);
      expect((await failureOf(gd.emitWithAck("order", "never"))).cause.code).toBe("REFUSED_ORDER");
      expect(await rig.stored()).toEqual([{ id: 2, sku: "tea" }]);
      expect(codesOf([...node.seen.error, ...node.seen.warning])).toEqual([]);
    });

    test("a reply that the hub could not carry rolls back, also through a wrapper", async () => {
      const store = rig.openStore();
      const node = await startNode({ store, maxMessageBytes: 100_000 });
      const handler = store.transactional(async (sku, info) => (await placeOrder(sku, info), "x".repeat(200_000)));
      node.hub.on("peer", (peer) => peer.handle("order", async (sku, info) => handler(await sku, info)));
      const { gd } = await connected(node, "ann");
      expect((await failureOf(gd.emitWithAck("order", "tea"))).cause.code).toBe("MESSAGE_TOO_LARGE");
      expect(await rig.stored()).toEqual([]);
    });

    test("a second transaction for one message is an error", async () => {
      const store = rig.openStore();
      const node = await startNode({ store });
      const step = store.transactional(placeOrder);
      node.hub.on("peer", (peer) =>
        peer.handle("order", async (_, info) => [await step("charge", info), await step("ship", info)]),
      );
      const { gd } = await connected(node, "ann");
      expect((await failureOf(gd.emitWithAck("order"))).message).toMatch(/one transaction/);
    });

    test("with its pool ended, a message is not rejected, and goes to the next node", async () => {
      const pool = rig.openPool();
      const oldNode = await startShop(placeOrder, { store: rig.openStore(pool), closeGraceMs: 1 });
      const newNode = await startShop(placeOrder);
      const proxy = await startProxy(oldNode.port);
      onTestFinished(() => proxy.close());
      const { gd } = await connected(proxy, "ann");
      await pool.end();
      const reply = gd.emitWithAck("order", "tea");
      await until(() => oldNode.seen.error.some(([{ message }]) => message.includes("pool is closed")));
      proxy.retarget(newNode.port);
      await oldNode.hub.close();
      expect(await reply).toBe(1);
    });

    test("one peer's stuck handlers leave a connection for the others", async () => {
      const { open, opened } = gate();
      const node = await startShop(async (sku, info) => (sku === "stuck" && (await opened), placeOrder(sku, info)));
      const [ann, bob] = [await connected(node, "ann"), await connected(node, "bob")];
      const stuck = range(20).map(() => ann.gd.emitWithAck("order", "stuck"));
      await ann.gd.emitWithAck("echo");
      expect(await bob.gd.emitWithAck("order", "tea")).toBe(1);
      open();
      await Promise.all(stuck);
    });

    test("behind a long backlog, a commit waits a moment for others, and any other call ends the wait", async () => {
      const store = rig.openStore(rig.openPool({ max: 2 }));
      const { token } = await own(store, "ann");
      await store.describe("ann"); // behind the sweep that the first write begins
      const held = gate();
      const handler = store.transactional(() => held.opened);
      const calls = range(250).map((n) => handler(n, infoOf(`${n}`)));
      vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
      onTestFinished(() => vi.useRealTimers());
      const commit = (sequence) => store.commit("ann", commitOf(token, sequence, { [sequence]: "stored" }));

      const first = commit(1);
      for (const _ of range(5)) expect(await rig.count("gd_records")).toBe(0);
      await store.describe("ann");
      expect(await first).toBe("committed");
      const second = commit(2);
      await vi.advanceTimersByTimeAsync(25);
      expect(await second).toBe("committed");
      vi.useRealTimers();
      held.open();
      await Promise.all(calls);
    });

    test("a backlog takes neither the store's connection nor another peer's turn", async () => {
      const pool = rig.openPool({ max: 2 });
      const waiting = [];
      const handler = (sku, info) => new Promise((resolve) => waiting.push(resolve)).then(() => placeOrder(sku, info));
      const store = rig.openStore(pool);
      const node = await startShop(handler, { store });
      const [ann, bob] = [await connected(node, "ann"), await connected(node, "bob")];
      const orders = range(50).map(() => ann.gd.emitWithAck("order", "ann's"));
      await ann.gd.emitWithAck("echo");
      orders.push(bob.gd.emitWithAck("order", "bob's"));
      await bob.gd.emitWithAck("echo");
      expect((await pool.query("select 1 as one")).rows).toEqual([{ one: 1 }]);
      for (const _ of orders) (await until(() => waiting.shift(), { intervalMs: 1 }))();
      await Promise.all(orders);
      expect((await rig.stored()).findIndex(({ sku }) => sku === "bob's")).toBeLessThanOrEqual(2);
    });

    test("a node that has closed drops its backlog, and its failures do not reject the next node's runs", async () => {
      const [oldRun, newRun] = [gate(), gate()];
      const runs = { old: 0, new: 0 };
      const oldStore = rig.openStore(rig.openPool({ max: 1 }));
      const failing = () => (runs.old++, oldRun.opened.then(() => Promise.reject(refusal("shutting down"))));
      const oldNode = await startShop(failing, { store: oldStore, closeGraceMs: 1 });
      const newNode = await startShop((sku, info) => (runs.new++, newRun.opened.then(() => placeOrder(sku, info))));
      const proxy = await startProxy(oldNode.port);
      onTestFinished(() => proxy.close());
      const { gd } = await connected(proxy, "ann");
      const orders = range(3).map((sku) => gd.emitWithAck("order", `${sku}`));
      await until(() => runs.old === 1);
      proxy.retarget(newNode.port);
      await oldNode.hub.close();
      await until(() => runs.new === 3);
      oldRun.open();
      // This waits behind the old node's backlog.
      await oldStore.transactional(() => {})("", infoOf("last"));
      newRun.open();
      expect((await Promise.all(orders)).sort()).toEqual([1, 2, 3]);
      expect(runs).toEqual({ old: 1, new: 3 });
    });
  });
});
