// `npm start`: plain socket.io and socketgd share one connection, through a proxy that keeps cutting it.
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "socket.io";
import { Manager } from "socket.io-client";
import { SocketGD } from "socketgd";
import { listen } from "../../test/support/ports.js";
import { startProxy } from "../../test/support/proxy.js";
import { until } from "../../test/support/wait.js";
import { Tally } from "./tally.js";

const ROUNDS = 400;
const ROUND_MS = 10;
const MESSAGES_PER_ROUND = 25;
const ROUNDS_PER_CUT = 20;
const LINK_DELAY_MS = 5;
const PATIENCE = { timeoutMs: 10_000 };

const http = createServer();
const io = new Server(http);
const proxy = await startProxy(await listen(http));
proxy.delay(LINK_DELAY_MS);
const manager = new Manager(proxy.url, { transports: ["websocket"], reconnectionDelay: 10, reconnectionDelayMax: 50 });

// Plain socket.io: the server talks to whichever socket connected last.
const plain = { up: new Tally(), down: new Tally() };
let plainServer;
io.of("/plain").on("connection", (socket) => {
  plainServer = socket;
  socket.on("order", (number) => plain.up.receive(number));
  socket.on("done", (answer) => answer());
});
const plainClient = manager.socket("/plain");
plainClient.on("order", (number) => plain.down.receive(number));

// socketgd: one SocketGD on each side outlives the sockets. A server with many clients uses the hub instead.
const guaranteed = { up: new Tally(), down: new Tally() };
const server = new SocketGD();
server.handle("order", (number) => guaranteed.up.receive(number));
io.of("/socketgd").on("connection", (socket) => server.setSocket(socket));
const clientSocket = manager.socket("/socketgd");
const client = new SocketGD(clientSocket);
client.handle("order", (number) => guaranteed.down.receive(number));

const connected = () => until(() => plainClient.connected && clientSocket.connected, PATIENCE);

async function sendThroughCuts() {
  for (let round = 0; round < ROUNDS; round++) {
    const cutting = round % ROUNDS_PER_CUT === ROUNDS_PER_CUT / 2;
    if (cutting) await connected();
    for (let count = 0; count < MESSAGES_PER_ROUND; count++) {
      plainClient.emit("order", plain.up.nextNumber());
      plainServer.emit("order", plain.down.nextNumber());
      await client.enqueue("order", guaranteed.up.nextNumber());
      await server.enqueue("order", guaranteed.down.nextNumber());
    }
    if (cutting) proxy.cut();
    await sleep(ROUND_MS);
  }
}

async function waitForStragglers() {
  await connected();
  // The answer travels behind every plain message that is still on its way, in either direction.
  await plainClient.timeout(PATIENCE.timeoutMs).emitWithAck("done");
  await until(() => client.stats().pending + server.stats().pending === 0, PATIENCE);
}

function printRow(label, cells) {
  console.log(label.padEnd(30) + cells.map((cell) => cell.toLocaleString("en-US").padStart(14)).join(""));
}

function printResults() {
  console.log(`The link was cut ${proxy.cuts} times.\n`);
  printRow("", ["sent", "delivered", "lost", "duplicated", "out of order"]);
  for (const [name, { up, down }] of Object.entries({ "socket.io": plain, socketgd: guaranteed })) {
    for (const [direction, tally] of Object.entries({ "client to server": up, "server to client": down })) {
      const { sent, delivered, lost, duplicated, outOfOrder } = tally;
      printRow(name.padEnd(12) + direction, [sent, delivered, lost, duplicated, outOfOrder]);
    }
  }
}

console.log(
  `Sending ${(ROUNDS * MESSAGES_PER_ROUND).toLocaleString("en-US")} messages each way over a failing link...`,
);
try {
  await connected();
  await sendThroughCuts();
  await waitForStragglers();
} catch (error) {
  console.error(`The run did not finish: ${error.message}`);
  process.exitCode = 1;
}

printResults();
if (!guaranteed.up.flawless || !guaranteed.down.flawless) {
  console.error("\nsocketgd lost, repeated or reordered messages.");
  process.exitCode = 1;
}

await Promise.all([client.close(), server.close()]);
plainClient.disconnect();
clientSocket.disconnect();
await Promise.all([proxy.close(), io.close()]);
