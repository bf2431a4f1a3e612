import { inspect } from "node:util";
import pg from "pg";
import { PostgresStore } from "socketgd/postgres";
import { describe, expect, onTestFinished, test } from "vitest";
import { appendOf, commitOf, mail } from "../../src/stores/testing/kit.js";
import { failureOf, range } from "../hub/rig.js";
import { hasPostgres } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { usePostgres } from "./rig.js";

const NOWHERE = "postgres://127.0.0.1:1/none";
const row = (key) => ({ key, value: Uint8Array.of(1) });

test.each([
  ["redis://user:hunter2@127.0.0.1:1", {}, /postgres:\/\//],
  [new pg.Client(NOWHERE), {}, /Pool/],
  [undefined, {}, /Pool/],
  ...["", "x".repeat(64), "é".repeat(32), "a\0", "$user", "pg_x", 7].map((schema) => [NOWHERE, { schema }, /schema/]),
  [NOWHERE, { keepKeysMs: Infinity }, /keepKeysMs/],
  [NOWHERE, { pollMs: 60_000 }, /pollMs/],
  [NOWHERE, { prefix: "a" }, /Unknown option/],
])("PostgresStore refuses bad arguments: %#", (target, options, message) => {
  expect(() => new PostgresStore(target, options)).toThrow(message);
});

describe.skipIf(!hasPostgres)("PostgresStore", () => {
  const rig = usePostgres();

  async function throughProxy(options) {
    const proxy = await startProxy(rig.server.port);
    onTestFinished(() => proxy.close());
    return { proxy, store: rig.openStore(`postgres://socketgd:hunter2@127.0.0.1:${proxy.port}/postgres`, options) };
  }

  async function watching(store, name) {
    const heard = { count: 0 };
    store.watch(name, () => heard.count++);
    await until(() => heard.count > 0);
    return heard;
  }

  test("nodes that race to make the schema all succeed", async () => {
    const written = await Promise.all(range(8).map((key) => rig.openStore().writeRows("t", [row(`${key}`)])));
    expect([new Set(written), await rig.openStore().countRows("t")]).toEqual([new Set([true]), 8]);
  });

  test("with createSchema off it makes nothing, and says what is missing", async () => {
    const store = rig.openStore(undefined, { createSchema: false });
    expect((await failureOf(store.describe("a"))).message).toMatch(/does not exist.*schemaSql/);
    await rig.server.query(PostgresStore.schemaSql(rig.schema));
    expect(await store.describe("a")).toBeUndefined();
  });

  test("the calls of one tick are one transaction", async () => {
    const store = rig.openStore();
    await Promise.all(range(100).map((name) => store.append(`${name}`, appendOf([mail("m")]))));
    expect(await rig.server.query(`select distinct xmin::text from ${rig.schema}.gd_mail`)).toHaveLength(1);
  });

  test("batches that touch the same names in opposite orders do not deadlock", async () => {
    const names = range(50).map(String);
    const appendAll = async (store, order, label) => {
      for (const round of range(10))
        await Promise.all(order.map((name) => store.append(name, appendOf([mail(label + round)]))));
    };
    await Promise.all([appendAll(rig.openStore(), names, "a"), appendAll(rig.openStore(), names.toReversed(), "b")]);
    expect(await rig.count("gd_mail")).toBe(1000);
  });

  test("a node that stops reading holds up only its own name, and not for ever", async () => {
    const store = rig.openStore();
    const request = (claimId) => ({ claimId, owner: "node" });
    const { token } = await store.claim("ann", request("first"));
    await store.commit("ann", commitOf(token, 1, {}, { records: new Map([["large", new Uint8Array(16e6)]]) }));
    const frozen = await throughProxy({ timeoutMs: 60_000 });
    await frozen.store.countRows("t");
    frozen.proxy.throttle(2000);
    const unread = failureOf(frozen.store.claim("ann", request("frozen")));
    await until(
      async () => (await rig.server.query("select from pg_stat_activity where wait_event = 'ClientWrite'")).length,
    );
    const outcomes = await Promise.allSettled(["ann", "bob"].map((name) => store.claim(name, request("next"))));
    expect(outcomes).toMatchObject([{ reason: { code: "STORE_UNAVAILABLE" } }, { status: "fulfilled" }]);
    await until(() => store.claim("ann", request("last")).catch(() => false), { timeoutMs: 50_000 });
    frozen.proxy.cut();
    await unread;
  });

  test("a call that PostgreSQL cannot take fails alone", async () => {
    const store = rig.openStore();
    const calls = [
      store.writeRows("t", [row("a")]),
      store.readMail("a", { token: 0.5, sequence: 0 }, 1),
      store.describe("\ud800"),
      store.countRows("t"),
    ];
    const outcomes = (await Promise.allSettled(calls)).map(({ value, reason }) => reason?.code ?? value);
    expect(outcomes).toEqual([true, "STORE_UNAVAILABLE", "INVALID_ARGUMENT", 1]);
  });

  test("a silent connection fails its call and those behind it, with no password, and is replaced", async () => {
    await rig.openStore().countRows("t");
    const { proxy, store } = await throughProxy({ timeoutMs: 2000 });
    await store.countRows("t");
    proxy.blackhole();
    const errors = await Promise.all(range(300).map(() => failureOf(store.countRows("t"))));
    expect(new Set(errors.map(({ message }) => message)).size).toBe(1);
    expect(errors[0]).toMatchObject({ code: "STORE_UNAVAILABLE", message: expect.stringMatching(/no answer/) });
    expect(inspect(errors[0], { depth: 9, showHidden: true })).not.toContain("hunter2");
    expect(await store.countRows("t")).toBe(0);
  });

  test("NOTIFY brings another process's hint before the poll would", async () => {
    const store = rig.openStore(undefined, { pollMs: 10_000 });
    const heard = await watching(store, "a");
    const listeners = "select pid from pg_stat_activity where query = 'listen socketgd' and state = 'idle'";
    await until(async () => (await rig.server.query(listeners)).length === 1);
    const other = rig.openStore();
    // By polls alone, these would outlast the test.
    for (const _ of range(20)) {
      const before = heard.count;
      await other.notify("a");
      await until(() => heard.count > before);
    }
    expect(heard.count).toBe(21);
  });

  test("the poll finds a hint that commits after a later one, with no NOTIFY", async () => {
    const store = rig.openStore(undefined, { pollMs: 20 });
    const [early, late] = [await watching(store, "early"), await watching(store, "late")];
    const slow = await rig.begin();
    await slow.query(`insert into ${rig.schema}.gd_hints (sender, sent_at, names) values ('other', 9e15, '["early"]')`);
    await rig.openStore().notify("late");
    await until(() => late.count === 2);
    await slow.query("commit");
    await until(() => early.count === 2);
    expect(late.count).toBe(2);
  });

  test("a watcher hears of an outage as a problem, and of what it missed when that ends", async () => {
    const { proxy, store } = await throughProxy({ pollMs: 20 });
    const problems = [];
    store.onProblem((error) => problems.push(error));
    const heard = await watching(store, "a");
    proxy.refuse();
    proxy.cut();
    await until(() => problems.some(({ message }) => message.startsWith("PostgreSQL call failed")));
    const before = heard.count;
    await rig.openStore().notify("a");
    proxy.accept();
    await until(() => heard.count > before);
  });

  test("closing ends its own connections, and leaves the application's pool open", async () => {
    const pool = rig.openPool({ application_name: rig.schema });
    const store = rig.openStore(pool);
    await watching(store, "a");
    const last = store.writeRows("t", [row("a")]);
    await store.close();
    expect([await last, (await failureOf(store.countRows("t"))).message]).toEqual([
      true,
      expect.stringMatching(/closed/),
    ]);
    const connections = "select from pg_stat_activity where application_name = $1";
    await until(async () => (await pool.query(connections, [rig.schema])).rowCount === 1);
  });

  test("has no warning for a durable server, and one if commits do not wait for the disk", async () => {
    expect(await rig.openStore().warnings()).toEqual([]);
    const hasty = rig.openStore(rig.openPool({ options: "-c synchronous_commit=off" }));
    expect(await hasty.warnings()).toMatchObject([
      { code: "STORE_UNSAFE", message: expect.stringMatching(/synchronous_commit off/) },
    ]);
  });
});

describe.skipIf(!hasPostgres)("PostgresStore with fsync off", () => {
  const rig = usePostgres({ settings: { fsync: "off" } });

  test("warns", async () => {
    expect(await rig.openStore().warnings()).toMatchObject([
      { code: "STORE_UNSAFE", message: expect.stringMatching(/fsync off/) },
    ]);
  });
});
