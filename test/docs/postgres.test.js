// Runs the samples of docs/postgres.md, and checks what the text beside them says.
import pg from "pg";
import { PostgresStore } from "socketgd/postgres";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { hasPostgres } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { until } from "../support/wait.js";
import { startSite, verify } from "./fragments.js";
import { samplesOf } from "./samples.js";

const samples = samplesOf("docs/postgres.md");
const sample = (heading) => samples.under(heading)[0];

const FRESH_TABLES = `
  drop schema if exists socketgd cascade;
  drop table if exists orders, seats, prices;
  create table orders (id serial, sku integer check (sku > 0));
  create table seats (show text);
  create table prices as select 12 as sku, 450 as cents`;

async function saveOrder({ sku }, { transaction }) {
  return (await transaction.query("insert into orders (sku) values ($1) returning id", [sku])).rows[0].id;
}

const infoOf = (name, key) => ({ id: 0, key, name, redelivered: false, attempt: 1 });

describe.skipIf(!hasPostgres)("docs/postgres.md", () => {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());
  beforeEach(async () => void (await postgres.query(FRESH_TABLES)));

  const skus = async () => (await postgres.query("select sku from orders order by id")).map(({ sku }) => sku);

  /** Call it before `startSite`, so that the store is closed after its hub. */
  function open(poolOptions, storeOptions) {
    const pool = new pg.Pool({ connectionString: postgres.url, ...poolOptions });
    const store = new PostgresStore(pool, storeOptions);
    onTestFinished(() => store.close().then(() => pool.end()));
    return { pool, store };
  }

  async function runFirstSample() {
    const made = {};
    onTestFinished(() => made.store?.close().then(() => made.pool.end()));
    const site = await startSite();
    const createHub = (_, options) => site.hub(options);
    const modules = { pg, "socketgd/postgres": { PostgresStore }, "socketgd/server": { createHub } };
    const process = { env: { DATABASE_URL: postgres.url } };
    return Object.assign(made, { site }, await site.run(sample("PostgreSQL"), { modules, process }));
  }

  test("an order is saved and cooked once, and its repeat gets the first reply", async () => {
    const { site, hub, placeOrder } = await runFirstSample();
    const keys = [];
    hub.observe({ received: ({ key }) => keys.push(key) });
    const { gd } = site.client("ann");
    expect(await gd.emitWithAck("order", { sku: 12 })).toBe(1);
    expect(await placeOrder({ sku: 12 }, infoOf("ann", keys[0]))).toBe(1);
    const id = await gd.emitWithAck("order", { sku: 12 });
    const kitchen = site.client("kitchen", ["cook"]);
    await until(() => kitchen.got.length >= 2);
    expect(kitchen.got.map(([, order]) => order.id)).toEqual([1, id]);
    expect(await skus()).toEqual([12, 12]);
  });

  test("a client reads PostgreSQL's error, and the hub does not warn of it", async () => {
    const { site } = await runFirstSample();
    await expect(site.client("ann").gd.emitWithAck("order", { sku: -1 })).rejects.toMatchObject({
      code: "REJECTED",
      cause: { code: "23514", message: expect.stringContaining("orders_sku_check") },
    });
    expect([site.warnings, await skus()]).toEqual([[], []]);
  });

  test("a run that the retry option starts can commit after a rejection", async () => {
    const { store } = open();
    const site = await startSite();
    const handler = store.transactional((_, info) => saveOrder({ sku: info.attempt - 1 }, info));
    site.hub({ store }).on("peer", (peer) => peer.handle("order", handler, { retry: { attempts: 2 } }));
    await site.client("ann").gd.emitWithAck("order");
    expect(await skus()).toEqual([1]);
  });

  test("a second transactional call for one message commits nothing", async () => {
    const { store } = open();
    const info = infoOf("ann", "key");
    const first = await store.transactional(saveOrder)({ sku: 1 }, info);
    expect(await store.transactional(saveOrder)({ sku: 2 }, info)).toBe(first);
    expect(await skus()).toEqual([1]);
  });

  test("serializable handlers sell three seats to eight callers", async () => {
    const { store } = open();
    const site = await startSite();
    const { takeSeat } = await site.run(sample("Isolation levels"), { store });
    site.hub({ store }).on("peer", (peer) => peer.handle("seat", takeSeat));
    const { gd } = site.client("ann");
    const outcomes = await Promise.allSettled(Array.from({ length: 8 }, () => gd.emitWithAck("seat", "late")));
    expect(outcomes.flatMap(({ reason }) => reason?.cause.code ?? [])).toEqual(Array(5).fill("SOLD_OUT"));
    expect(await postgres.query("select * from seats")).toHaveLength(3);
  });

  test("a price commits with its message, and a full mailbox is an outcome with no dead letter", async () => {
    const { pool, store } = open();
    const site = await startSite();
    const hub = site.hub({ store, maxPendingMessages: 1 });
    const reported = [];
    hub.on("undeliverable", ({ code }, { name }) => reported.push([name, code]));
    await Promise.all([hub.in("shops").add("till-7"), hub.in("shops").add("full"), hub.to("full").enqueue("notice")]);
    await site.run(sample("Sending from your own transaction"), { pool, hub });
    const till = site.client("till-7", ["price"]);
    await until(() => till.got.length > 0);
    expect(till.got).toEqual([["price", { sku: 12, cents: 499 }]]);
    expect(await postgres.query("select cents from prices")).toEqual([{ cents: 499 }]);
    expect([reported, await hub.deadLetters.count()]).toEqual([[["full", "OUTBOX_FULL"]], 0]);
  });

  test("a message that expires after its commit is reported when its peer comes, and is not sent", async () => {
    const { store } = open();
    const site = await startSite();
    const hub = site.hub({ store });
    const reported = [];
    hub.on("undeliverable", ({ code }) => reported.push(code));
    const send = (_, { transaction }) => hub.to("till-7").enqueue("price", "old", { transaction, ttlMs: 1 });
    await store.transactional(send)(undefined, infoOf("ann", "key"));
    await hub.to("till-7").enqueue("price", "new");
    expect(reported).toEqual([]);
    const till = site.client("till-7", ["price"]);
    await until(() => till.got.length > 0 && reported.length > 0);
    expect([till.got, reported]).toEqual([[["price", "new"]], ["EXPIRED"]]);
  });

  test("one user's tabs share their keys, and other users and the default scope do not", async () => {
    const { store } = open();
    const site = await startSite();
    const identify = (socket, clientId) => `${(socket.data.user = verify(socket.handshake.auth.token))}/${clientId}`;
    const hub = site.hub({ store, identify });
    const made = [];
    const transactional = (...args) => made[made.push(store.transactional(...args)) - 1];
    await site.run(sample("Whose key it is"), { hub, store: { transactional }, saveOrder });
    const keys = [];
    hub.observe({ received: ({ key }) => keys.push(key) });
    const id = await site.client("ann").gd.emitWithAck("order", { sku: 1 });
    for (const user of ["ann", "bob"]) await site.client(user).gd.emitWithAck("order", { sku: 2 });

    const [, annsOtherTab, bobsTab] = made;
    expect(await annsOtherTab({ sku: 1 }, infoOf("ann/other", keys[0]))).toBe(id);
    await bobsTab({ sku: 3 }, infoOf("bob/tab", keys[0]));
    await store.transactional(saveOrder)({ sku: 4 }, infoOf("ann", keys[0]));
    expect(await skus()).toEqual([1, 2, 2, 3, 4]);
  });

  test("the store's own connections get onConnect, and not the pool's listeners", async () => {
    const calls = [];
    const { pool, store } = open({ onConnect: () => void calls.push("option") });
    pool.on("connect", () => calls.push("listener"));
    await store.countRows("any");
    expect(calls).toEqual(["option"]);
  });

  test("the listed rights are enough for a schema that a migration made", async () => {
    await postgres.query(PostgresStore.schemaSql());
    await postgres.query(`create role app login; ${sample("Migrations and rights")()}`);
    const connectionString = postgres.url.replace(/\/\/\w+@/, "//app@");
    const { store } = open({ connectionString }, { createSchema: false });
    const site = await startSite();
    const hub = site.hub({ store });
    const errors = [];
    hub.on("error", (error) => errors.push(error));
    const echo = store.transactional(async (text, { transaction }) => {
      await hub.in("all").enqueue("echo", text, { transaction });
      return (await transaction.query("select current_user")).rows[0].current_user;
    });
    hub.on("peer", (peer) => peer.handle("say", echo));
    await Promise.all(["ann", "bob"].map((name) => hub.in("all").add(name)));
    const ann = site.client("ann", ["echo"]);
    expect(await ann.gd.emitWithAck("say", "x".repeat(2000))).toBe("app");
    await until(() => ann.got.length > 0);
    expect([await hub.to("bob").remove(), errors]).toEqual([1, []]);
  });

  test("a role that may fill a schema needs no right on the database", async () => {
    await postgres.query("create role filler login; create schema socketgd");
    await postgres.query("grant usage, create on schema socketgd to filler");
    const { store } = open({ connectionString: postgres.url.replace(/\/\/\w+@/, "//filler@") });
    expect(await store.countRows("any")).toBe(0);
  });

  test("the tests above have run every sample", () => expect(samples.unused()).toEqual([]));
});
