// A durable client that logs every job to an HTTP endpoint, and says how far its log is stored.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { createEventLog } from "socketgd/event-log";
import { FileStore } from "socketgd/file";

const [url, directory, logUrl] = process.argv.slice(2);
const socket = io(url, { auth: { name: "worker" }, transports: ["websocket"] });
const gd = new SocketGD(socket, { store: new FileStore(directory) });
const limits = { maxAttempts: Infinity, maxRetryDelayMs: 500, concurrency: 50 };
const log = createEventLog(gd, {
  environment: String(process.pid),
  sinks: [{ destination: { url: logUrl }, content: true, limits }],
  onError: ({ code, message }) => process.send({ type: "error", code, message }),
});

let handled = 0;
gd.handle("job", () => void handled++);
process.on("message", async (command) => {
  const before = handled;
  await log[command]();
  process.send({ type: command, handled: before, stats: await log.queue("internal").stats() });
});
