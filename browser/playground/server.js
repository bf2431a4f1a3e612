// The process that "Kill and restart" kills. Both lanes have the same handler, which reports each of its runs.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { FileStore } from "socketgd/file";
import { createHub } from "socketgd/server";

const MAX_RUN_LENGTH = 36;
const [directory, ...origins] = process.argv.slice(2);

/** Resolves once the report has left this process, so that no kill can hide a run that was acked. */
function handle(lane, note, redelivered = false) {
  const { run, number } = note ?? {};
  if (typeof run !== "string" || run.length > MAX_RUN_LENGTH || !Number.isSafeInteger(number)) {
    return Promise.resolve("ignored");
  }
  return new Promise((resolve) => process.send({ handled: { run, lane, number, redelivered } }, () => resolve("ok")));
}

const http = createServer();
const io = new Server(http, {
  transports: ["websocket"],
  serveClient: false,
  allowRequest: (request, answer) => answer(null, origins.includes(request.headers.origin)),
});

io.of("/plain").on("connection", (socket) => {
  socket.on("note", (note, ack) => handle("plain", note).then(ack));
});

const hub = createHub(io.of("/socketgd"), { store: new FileStore(directory), protocol: 2 });
hub.on("peer", (peer) => peer.handle("note", (note, info) => handle("socketgd", note, info.redelivered)));
hub.on("error", (error) => console.error(error.message));

process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
http.listen(0, "127.0.0.1", () => process.send({ port: http.address().port }));
