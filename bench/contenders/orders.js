// The application's side of the PostgreSQL contenders: one pool, one table and one insert, the same for each.
import pg from "pg";

const POOL_SIZE = 10;

export async function openOrders(postgresUrl) {
  const pool = new pg.Pool({ connectionString: postgresUrl, max: POOL_SIZE, idleTimeoutMillis: 0 });
  const table = `orders_${process.pid}`;
  await pool.query(`create table ${table} (id serial primary key, n integer not null, note text not null)`);
  const insert = `insert into ${table} (n, note) values ($1, $2) returning id`;
  return {
    pool,
    insert: async (client, { n, note }) => (await client.query(insert, [n, note])).rows[0].id,
    countRows: async () => Number((await pool.query(`select count(*) from ${table}`)).rows[0].count),
  };
}

/** A caller's `done`, which takes nothing but a row's id for an ack. */
export const withId = (done) => (id) => {
  if (!Number.isInteger(id)) throw new Error(`The reply is ${JSON.stringify(id)}, and not a row's id.`);
  done();
};
