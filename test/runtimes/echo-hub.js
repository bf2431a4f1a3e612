import { createServer } from "node:http";
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { onTestFinished } from "vitest";
import { listen } from "../support/ports.js";

/** Answers "echo" with the payload, and "kind" with the type of its `value`. Resolves with the URL. */
export async function startEchoHub() {
  const http = createServer();
  const io = new Server(http, { cors: { origin: true } });
  const hub = createHub(io);
  hub.on("peer", (peer) => {
    peer.handle("echo", (data) => data);
    peer.handle("kind", ({ value }) => Object.prototype.toString.call(value));
  });
  onTestFinished(async () => {
    await hub.close();
    await io.close();
  });
  return `http://127.0.0.1:${await listen(http)}`;
}
