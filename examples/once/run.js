// Makes three deposits. The server dies after it has booked the second, and before it has acked it.
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const folder = mkdtempSync(join(tmpdir(), "socketgd-once-"));
const startServer = (...args) => fork(new URL("server.js", import.meta.url), [folder, ...args]);

let server = startServer(0, 30);
const [port] = await once(server, "message");
server.once("exit", (_, signal) => {
  console.log(`The server died of ${signal}. Starting it again.`);
  server = startServer(port);
});

const gd = new SocketGD(io(`http://127.0.0.1:${port}`, { transports: ["websocket"], reconnectionDelay: 100 }));
for (const amount of [10, 20, 40]) {
  console.log(`client: deposited ${amount}, balance ${await gd.emitWithAck("deposit", amount)}`);
}
console.log(`The ledger has ${readFileSync(join(folder, "ledger.jsonl"), "utf8").split("\n").length - 1} entries.`);

await gd.close();
server.kill();
await once(server, "exit");
rmSync(folder, { recursive: true });
