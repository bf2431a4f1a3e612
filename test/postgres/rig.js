// One PostgreSQL for a test file, and for each test a schema and a table of orders of its own.
import { randomUUID } from "node:crypto";
import pg from "pg";
import { PostgresStore } from "socketgd/postgres";
import { afterAll, beforeAll, beforeEach, onTestFinished } from "vitest";
import { startPostgres } from "../support/postgres.js";
import { until } from "../support/wait.js";

export const infoOf = (key, more) => ({ id: 0, key, name: "ann", redelivered: false, attempt: 1, ...more });

export function usePostgres(options) {
  const rig = {
    openPool(config) {
      const pool = new pg.Pool({ connectionString: rig.server.url, ...config });
      pool.on("error", () => {}); // an idle connection that a test has cut
      onTestFinished(() => void (pool.ending || pool.end()));
      return pool;
    },
    openStore(target = rig.server.url, more) {
      const store = new PostgresStore(target, { schema: rig.schema, ...more });
      onTestFinished(() => store.close());
      return store;
    },
    /** A client of the application's own, inside BEGIN. */
    async begin(url = rig.server.url) {
      const client = new pg.Client(url);
      await client.connect();
      onTestFinished(() => client.end());
      await client.query("begin");
      return client;
    },
    /** Inserts an order, and resolves with its id. */
    order: async (client, sku) =>
      (await client.query(`insert into ${rig.orders} (sku) values ($1) returning id`, [sku])).rows[0].id,
    stored: () => rig.server.query(`select id, sku from ${rig.orders} order by id`),
    count: async (table) => Number((await rig.server.query(`select count(*) from ${rig.schema}.${table}`))[0].count),
    untilWaitingForLocks: (sessions) =>
      until(async () => (await rig.server.query("select from pg_locks where not granted")).length >= sessions),
  };
  beforeAll(async () => void (rig.server = await startPostgres(options)));
  afterAll(() => rig.server?.stop());
  beforeEach(async () => {
    rig.schema = `s${randomUUID().replaceAll("-", "")}`;
    rig.orders = `${rig.schema}_orders`;
    await rig.server.query(`create table ${rig.orders} (id serial, sku text)`);
  });
  return rig;
}
