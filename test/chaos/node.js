// One node of the chaos run.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { openLog } from "./log.js";
import { openStore } from "./store.js";

const [port, target, logPath] = process.argv.slice(2);
const log = openLog(logPath);
const http = createServer();
const hub = createHub(new Server(http), {
  store: openStore(target).store,
  identify: (socket) => socket.handshake.auth.user,
});

hub.on("peer", (peer) => {
  peer.handle("up", ({ n }, info) => {
    log.delivered(`up:${peer.name}`, n, info);
    return n;
  });
});
for (const kind of ["reset", "undeliverable", "error"]) {
  hub.on(
    kind,
    ({ code, message }) =>
      code === "STORE_UNAVAILABLE" || process.send({ type: "problem", text: `${kind}: ${message}` }),
  );
}
http.listen(Number(port), "127.0.0.1", () => process.send("ready"));
