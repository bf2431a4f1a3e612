// Makes three deposits. The server dies after it has committed the second, and before it has acked it.
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { Client } from "pg";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const AMOUNTS = [10, 20, 40];

if (!process.env.DATABASE_URL) {
  console.error("Set DATABASE_URL to the postgres:// URL of a database in which this example may create a schema.");
  process.exit(1);
}

const database = new Client(process.env.DATABASE_URL);
await database.connect();
const schema = `socketgd_once_${randomBytes(6).toString("hex")}`;
// No unique index: nothing in the table would stop a second booking.
await database.query(`create schema ${schema}; create table ${schema}.deposits (account text, amount bigint)`);

const startServer = (...args) => fork(new URL("server.js", import.meta.url), [schema, ...args]);
let server = startServer(0, 30);
const [port] = await once(server, "message");
server.once("exit", (_, signal) => {
  console.log(`The server died of ${signal}. Starting it again.`);
  server = startServer(port);
});

const gd = new SocketGD(io(`http://127.0.0.1:${port}`, { transports: ["websocket"], reconnectionDelay: 100 }));
const receipts = [];
const lastReceipt = new Promise((resolve) => {
  gd.handle("receipt", (amount) => {
    receipts.push(amount);
    if (amount === AMOUNTS.at(-1)) resolve();
  });
});

try {
  for (const amount of AMOUNTS) {
    console.log(`client: deposited ${amount}, balance ${await gd.emitWithAck("deposit", amount)}`);
  }
  await lastReceipt;
  const { rows } = await database.query(`select amount from ${schema}.deposits order by amount`);
  console.log(`Rows: ${rows.map(({ amount }) => amount).join(", ")}. Receipts: ${receipts.join(", ")}.`);
} finally {
  await gd.close();
  server.removeAllListeners("exit").kill();
  await once(server, "exit");
  await database.query(`drop schema ${schema} cascade`);
  await database.end();
}
