// A node that a "fatal" job kills, at once or after a moment in which other jobs run beside it.
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "socket.io";
import { FileStore } from "socketgd/file";
import { createHub } from "socketgd/server";

const [directory, style] = process.argv.slice(2);
const http = createServer();
const identify = (socket) => socket.handshake.auth.user;
const hub = createHub(new Server(http), { store: new FileStore(directory), identify, maxAttempts: 3 });
const die = () => process.kill(process.pid, "SIGKILL");

async function work(job) {
  await sleep(job === "fatal" ? 20 : 100);
  return job === "fatal" ? die() : job;
}

hub.on("warning", ({ code }, name) => process.send({ type: "warning", code, name }));
hub.on("peer", (peer) => {
  if (style === "listener") peer.on("job", (job, ack) => work(job).then(ack));
  else peer.handle("job", style === "handler" ? work : (job) => (job === "fatal" ? die() : job));
});
http.listen(0, "127.0.0.1", () => process.send({ type: "ready", port: http.address().port }));
