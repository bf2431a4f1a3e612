// Every socket.io contender gets the same, best, settings: WebSocket only, no compression.
import { once } from "node:events";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { listen } from "../../test/support/ports.js";

/** `wireBytes` counts both directions at the TCP level. */
export async function startHttp() {
  const http = createServer();
  const sockets = new Set();
  http.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))));
  const wireBytes = () => [...sockets].reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
  return { http, wireBytes, port: await listen(http) };
}

export async function startSocketServer(options) {
  const { http, ...server } = await startHttp();
  // A long ping interval keeps idle contenders from disturbing the one that is being measured.
  const settings = { transports: ["websocket"], perMessageDeflate: false, pingInterval: 3_600_000, ...options };
  return { ...server, io: new Server(http, settings) };
}

export async function connectSocket(port, options) {
  const socket = io(`http://127.0.0.1:${port}`, { transports: ["websocket"], forceNew: true, ...options });
  await once(socket, "connect");
  return socket;
}
