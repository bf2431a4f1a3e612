// Once into PostgreSQL by hand, in the fastest ordinary form: the key row comes after the work, in four round trips.
import { randomUUID } from "node:crypto";
import { openOrders, withId } from "./orders.js";
import { connectSocket, startSocketServer } from "./sockets.js";

/** Resolves with `once(key, work)`, which commits the work with its reply, or rolls back and gives the first reply. */
async function openKeyTable(pool) {
  const table = `keys_${process.pid}`;
  await pool.query(`create table ${table} (key uuid primary key, reply jsonb not null)`);
  const insert = `insert into ${table} values ($1, $2) on conflict do nothing`;
  const select = `select reply from ${table} where key = $1`;
  return async (key, work) => {
    const client = await pool.connect();
    try {
      await client.query("begin");
      const reply = await work(client);
      const isFirst = (await client.query(insert, [key, JSON.stringify(reply)])).rowCount === 1;
      await client.query(isFirst ? "commit" : "rollback");
      return isFirst ? reply : (await client.query(select, [key])).rows[0].reply;
    } catch (error) {
      await client.query("rollback");
      throw error;
    } finally {
      client.release();
    }
  };
}

export const keyTable = {
  "socket.io acks, a transaction with a key table": {
    async serve({ receive, postgresUrl }) {
      const { pool, insert, countRows } = await openOrders(postgresUrl);
      const once = await openKeyTable(pool);
      const server = await startSocketServer();
      server.io.on("connection", (socket) => {
        socket.on("message", async (key, data, ack) => {
          receive(data);
          ack(await once(key, (client) => insert(client, data)));
        });
      });
      return { ...server, countRows };
    },
    async connect({ port }) {
      const socket = await connectSocket(port);
      return (data, done) => socket.emit("message", randomUUID(), data, withId(done));
    },
  },
};
