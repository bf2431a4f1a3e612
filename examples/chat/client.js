// Sends each line that you type, and prints everyone's: node client.js <user> <url> [<url> ...]
import { createInterface } from "node:readline";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const REMEMBERED_LINES = 10_000;

const [user, ...urls] = process.argv.slice(2);
if (urls.length === 0) {
  console.error("Usage: node client.js <user> <url> [<url> ...]");
  process.exit(2);
}

const gd = new SocketGD();
const shown = new Set();

gd.handle("line", ({ id, from, text }) => {
  if (shown.has(id)) return;
  shown.add(id);
  if (shown.size > REMEMBERED_LINES) shown.delete(shown.values().next().value);
  // Other users' control characters must not reach the terminal.
  console.log(`${from}: ${text}`.replace(/\p{Cc}/gu, " "));
});
gd.events.on("undeliverable", (error) => console.error(error.message));
gd.events.on("superseded", () => quit(`${user} has signed in elsewhere.`));
gd.events.on("error", (error) => quit(error.message));

function quit(reason) {
  console.error(reason);
  process.exit(1);
}

// Stands in for a load balancer: each attempt goes to the next node.
const socket = io(urls[0], { transports: ["websocket"], auth: { user }, reconnectionDelay: 200 });
let attempts = 0;
socket.io.on("reconnect_attempt", () => (socket.io.uri = urls[++attempts % urls.length]));
gd.setSocket(socket);

await gd.emitWithAck("join");
console.log(`Joined as ${user}.`);
for await (const text of createInterface({ input: process.stdin })) await gd.enqueue("say", text);
await gd.drained();
await gd.close();
