// Books each deposit once: node server.js <schema> <port> [<balance at which to crash>]
import { createServer } from "node:http";
import { escapeIdentifier } from "pg";
import { Server } from "socket.io";
import { PostgresStore } from "socketgd/postgres";
import { createHub } from "socketgd/server";

const [schema, port, crashAt] = process.argv.slice(2);
const deposits = `${escapeIdentifier(schema)}.deposits`;
const http = createServer();
const store = new PostgresStore(process.env.DATABASE_URL, { schema });
const hub = createHub(new Server(http), { store });

const deposit = store.transactional(async (amount, { name, transaction }) => {
  if (!Number.isSafeInteger(amount) || amount <= 0) {
    throw Object.assign(new Error("Deposit a whole amount above 0."), { code: "BAD_AMOUNT" });
  }
  console.log(`server: booking ${amount}`);
  await transaction.query(`insert into ${deposits} (account, amount) values ($1, $2)`, [name, amount]);
  await hub.to(name).enqueue("receipt", amount, { transaction });
  const { rows } = await transaction.query(`select sum(amount) from ${deposits} where account = $1`, [name]);
  return Number(rows[0].sum);
});
hub.on("peer", (peer) => peer.handle("deposit", deposit));

// The worst moment: the transaction has committed, and the ack is neither stored nor sent.
hub.observe({
  answered(message, { reply }) {
    if (reply === Number(crashAt)) process.kill(process.pid, "SIGKILL");
  },
});

process.on("disconnect", () => process.exit()); // run.js has ended
http.listen(Number(port), "127.0.0.1", () => process.send?.(http.address().port));
