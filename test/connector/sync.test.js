import { ConnectorBackend } from "socketgd/connector";
import { PostgresStore } from "socketgd/postgres";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";
import { expect, onTestFinished, test } from "vitest";
import { hasPostgres, hasRedis } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { failureOf, gate, ID, makeBl, record, startBackend, startController, startPair, stored } from "./rig.js";

const idsOf = (approvals) => approvals.map((approval) => approval.private.id);

test("a sync sends what is new, changed or gone, with the backend's id and syncver", async () => {
  const bl = makeBl(4);
  const { sync } = await startPair(bl);
  const first = await sync();
  const hash = expect.stringMatching(/^[0-9a-f]{64}$/);
  expect(first.approvals[0]).toStrictEqual({
    ...record("E-0"),
    sourceUserId: hash,
    signature: { sync: hash, action: hash },
  });
  const known = stored(first.approvals);
  expect(await sync(known)).toMatchObject({ bulks: [], unchanged: 4 });

  bl.source.set("E-1", record("E-1", 99)).set("E-9", record("E-9")).delete("E-2");
  const { approvals, ...counts } = await sync(known);
  expect(counts).toMatchObject({ added: 1, changed: 1, deleted: 1, unchanged: 2 });
  expect(approvals[0]).toMatchObject({ id: "uuid-1", syncver: 7, public: { amount: 99 } });
  expect(approvals[1]).not.toHaveProperty("id");
  expect(approvals[2]).toStrictEqual({ ...known[2], deleted: true });
});

test("hashes follow a fixed recipe that ignores key order", async () => {
  const bl = makeBl(0, { fetch: () => [{ private: { id: 1, approver: "a" }, public: { b: [{ y: 1, x: 2 }], a: 1 } }] });
  const { createHash } = await import("node:crypto");
  const sha = (text) => createHash("sha256").update(text).digest("hex");
  const [approval] = (await (await startPair(bl)).sync()).approvals;
  expect(approval.signature.sync).toBe(sha('{"private":{"approver":"a","id":1},"public":{"a":1,"b":[{"x":2,"y":1}]}}'));
  expect(approval.sourceUserId).toBe(sha('"a"'));
});

test("bulks stay within bulkSize, and fetch is read no faster than they are taken", async () => {
  let pages = 0;
  const bl = makeBl(0, {
    async *fetch() {
      for (; pages < 100; pages++) yield [record(`A${pages}`), record(`B${pages}`)];
    },
  });
  const { backend } = await startPair(bl, { settings: { bulkSize: 1500 } });
  let taken = 0;
  const leads = [];
  await backend.sync(ID, {
    async onBulk(bulk) {
      expect(JSON.stringify(bulk).length).toBeLessThanOrEqual(1500);
      await new Promise((resolve) => setTimeout(resolve, 2));
      leads.push(pages * 2 - taken);
      taken += bulk.length;
    },
  });
  expect(taken).toBe(200);
  expect(Math.max(...leads)).toBeLessThanOrEqual(10);
});

test.each([
  [
    "throws part-way",
    "SYSTEM_UNAVAILABLE",
    async function* () {
      yield [record("E-0", 5)];
      throw Object.assign(new Error("down"), { error: "SYSTEM_UNAVAILABLE" });
    },
  ],
  ["returns nothing", "TASK_FAILED", async () => undefined],
  ["returns an object", "TASK_FAILED", async () => ({ rows: [] })],
])("a fetch that %s deletes nothing", async (_, code, fetch) => {
  const bl = makeBl(3);
  const { sync, backend } = await startPair(bl);
  const known = stored((await sync()).approvals);
  bl.fetch = fetch;
  const got = [];
  expect((await failureOf(backend.sync(ID, { known, onBulk: (bulk) => got.push(...bulk) }))).error).toBe(code);
  expect(got.filter(({ deleted }) => deleted)).toEqual([]);
});

test("a bad record is reported, is not taken for gone, and does not stop the rest", async () => {
  let rows = [1, 2, 3, 4].map((n) => ({ no: n, sum: n }));
  const bl = makeBl(0, {
    fetch: () => rows,
    getApproval: ({ private: { key } }) => (key === 4 ? { no: 4, sum: 4 } : null),
  });
  const schemaTransformer = { public: { sum: "{{sum:number}}" }, private: { key: "{{no}}" } };
  const { sync, events } = await startPair(bl, { settings: { schemaTransformer, sourceIdPath: "private.key" } });
  const known = stored((await sync()).approvals);
  rows = [{ no: 1, sum: "many" }, { no: 2, sum: 20 }, { no: 2, sum: 21 }, { sum: 4 }, null];
  const { approvals, skippedRecords } = await sync(known);
  expect(approvals.map((each) => [each.private.key, each.deleted])).toEqual([
    [2, undefined],
    [3, true],
  ]);
  expect(skippedRecords.map(({ index, sourceId }) => [index, sourceId])).toEqual([
    [0, "1"],
    [2, "2"],
    [3, undefined],
    [4, undefined],
  ]);
  expect(events.filter(({ type }) => type === "record-skipped")).toHaveLength(4);
});

test("a record that cannot be JSON is skipped alone", async () => {
  const cyclic = record("cycle");
  cyclic.public.self = cyclic.public;
  const bl = makeBl(0, { fetch: () => [cyclic, record("map", new Map()), record("fine", 5n)] });
  const { approvals, skipped } = await (await startPair(bl)).sync();
  expect([idsOf(approvals), approvals[0].public.amount, skipped]).toEqual([["fine"], "5", 2]);
});

test("a new action template makes the next sync renew the signatures", async () => {
  const { sync, port, controller, channel } = await startPair(makeBl(2));
  const known = stored((await sync()).approvals);
  await controller.stop();
  await channel.close();
  await startController(port, makeBl(2), { settings: { actionTemplate: { amount: "{{public.amount}}" } } });
  expect((await sync(known)).changed).toBe(2);
});

test("an onBulk that throws ends the sync on both sides", async () => {
  const { backend, events } = await startPair(makeBl(50), { settings: { bulkSize: 500 } });
  const thrown = new Error("database down");
  expect(await failureOf(backend.sync(ID, { onBulk: () => Promise.reject(thrown) }))).toBe(thrown);
  await until(() => events.some(({ type }) => type === "task-failed"));
});

test("a sync that starts again in a new connector repeats no record", async () => {
  const { backend, port } = await startBackend();
  const stuck = gate();
  const bl = makeBl(30, {
    async *fetch() {
      yield [...this.source.values()].slice(0, 20);
      await stuck;
    },
  });
  const first = await startController(port, bl, { settings: { bulkSize: 1000 } });
  const got = [];
  const done = backend.sync(ID, { onBulk: (bulk) => got.push(...bulk) });
  await until(() => got.length >= 15);
  await first.channel.close();
  await startController(port, makeBl(30));
  await done;
  stuck.open();
  expect(idsOf(got)).toEqual([...bl.source.keys()]);
});

test("a new backend takes the rest of a sync by its task id", async () => {
  const bl = makeBl(40);
  const { backend, hub } = await startPair(bl, { settings: { bulkSize: 1000 } });
  const got = [];
  const call = backend.sync(ID, { onBulk: (bulk) => got.push(...bulk) > 10 && backend.close() });
  expect((await failureOf(call)).error).toBe("CLOSED");
  const { added } = await new ConnectorBackend(hub).result(call.taskId, { onBulk: (bulk) => got.push(...bulk) });
  expect([added, idsOf(got)]).toEqual([40, [...bl.source.keys()]]);
});

test.for([
  ["Redis", hasRedis, startRedis, RedisStore],
  ["PostgreSQL", hasPostgres, startPostgres, PostgresStore],
])(
  "a node without the socket syncs, acts, downloads and sees progress, on %s",
  async ([, isHere, start, Store], { skip }) => {
    skip(!isHere);
    const server = await start();
    const stores = [new Store(server.url), new Store(server.url)];
    const far = createHub(null, { store: stores[1] });
    onTestFinished(async () => {
      await far.close();
      for (const store of stores) await store.close();
      await server.stop();
    });
    const file = Buffer.alloc(2_000_000, "abc");
    const progressed = gate();
    const bl = makeBl(500, { downloadAttachment: () => progressed.then(() => file) });
    await startPair(bl, {
      backend: { hub: { store: stores[0] } },
      settings: { bulkSize: 20_000, taskProgressInterval: 20 },
    });
    const backend = new ConnectorBackend(far);
    const got = [];
    await backend.sync(ID, { onBulk: (bulk) => got.push(...bulk) });
    expect(got).toHaveLength(500);
    expect((await backend.approve(ID, { approval: got[0] })).approval.deleted).toBe(true);
    expect(file.equals(await backend.downloadAttachment(ID, {}, { onProgress: progressed.open }))).toBe(true);
  },
);
