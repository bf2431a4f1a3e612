// A backend that the chaos test kills. It starts the actions it is sent, and collects those of its earlier lives.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { ConnectorBackend, identifyConnector } from "socketgd/connector";
import { FileStore } from "socketgd/file";
import { createHub } from "socketgd/server";

const [port, directory] = process.argv.slice(2);
const http = createServer().listen(Number(port), "127.0.0.1");
const identify = identifyConnector(() => ({ apiKey: "key", apiSecret: "secret" }));
const backend = new ConnectorBackend(createHub(new Server(http), { store: new FileStore(directory), identify }));

process.on("message", async ({ type, taskId, request }) => {
  if (type === "sync")
    return backend.sync("acme", { onBulk: (approvals) => process.send({ type: "bulk", approvals }) });
  const start = (error) => {
    if (error.error !== "TASK_NOT_FOUND") throw error;
    return backend[type]("acme", request, { taskId });
  };
  const outcome = await backend
    .result(taskId)
    .catch(start)
    .then(
      ({ recovered }) => (recovered ? "recovered" : "done"),
      (error) => error.error,
    );
  process.send({ type: "outcome", taskId, outcome });
});
process.send("ready");
