// One node of a deployment. It reports each delivery, and shuts down in order on SIGTERM.
import { existsSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";

const [url, prefix] = process.argv.slice(2);
const http = createServer();
const io = new Server(http);
const store = new RedisStore(url, { prefix });
const hub = createHub(io, { store, identify: (socket) => socket.handshake.auth.user });
const tell = (message) => process.connected && process.send(message);

hub.on("superseded", (_, name) => tell({ type: "superseded", name }));
hub.on("undeliverable", ({ code }, { data }) => tell({ type: "undeliverable", code, data }));
hub.on("peer", (peer) => {
  peer.handle("echo", (data) => data);
  peer.handle("hang", (_, info) => new Promise(() => tell({ type: "hanging", ...info })));
  peer.handle("push", async (notes) => void (await Promise.all(notes.map((note) => peer.enqueue("note", note)))));
  peer.handle("block", ({ blocked, released }) => {
    writeFileSync(blocked, "");
    while (!existsSync(released)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    peer.emit("note", "from the old owner");
    return "old owner";
  });
  peer.handle("later", (n) => void tell({ type: "later", n }));
});

process.once("SIGTERM", async () => {
  await hub.close();
  await io.close();
  await store.close();
  process.disconnect();
});

// Leaves timers of each kind behind for close() to clear.
await hub.to("absent").enqueue("note", 1, { ttlMs: 3_600_000 });
hub
  .to("absent")
  .emitWithAck("note", 2)
  .catch(({ code }) => tell({ type: "call failed", code }));
http.listen(0, "127.0.0.1", () => tell({ type: "ready", port: http.address().port }));
