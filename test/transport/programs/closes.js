// Closes both sides with every kind of timer running. It never calls process.exit.
import { once } from "node:events";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { MemoryStore, SocketGD } from "socketgd";

const options = () => (process.argv[2] === "store" ? { store: new MemoryStore() } : {});
const http = createServer().listen(0, "127.0.0.1");
await once(http, "listening");
const server = new SocketGD(null, options());
const io = new Server(http);
io.on("connection", (socket) => server.setSocket(socket));
const client = new SocketGD(
  connect(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"] }),
  options(),
);
const sides = [client, server];
const arrivals = sides.map((gd) => new Promise((resolve) => gd.on("unacked", resolve)));
const calls = sides.map((gd) => gd.emitWithAck("unacked", 1, { ttlMs: 3_600_000 }).catch(({ code }) => code));
await Promise.all(arrivals);
await Promise.all(sides.map((gd) => gd.close()));
await io.close();
console.log((await Promise.all(calls)).join());
