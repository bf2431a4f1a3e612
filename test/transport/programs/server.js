// A server that reports each message. "fatal" kills it, and the payload named by its argument is never answered.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { SocketGD } from "socketgd";

const http = createServer();
const gd = new SocketGD();
new Server(http).on("connection", (socket) => gd.setSocket(socket));
gd.handle("work", (data, info) => {
  if (data === "fatal") process.kill(process.pid, "SIGKILL");
  process.send({ type: "work", data, info });
  return data === process.argv[2] ? new Promise(() => {}) : `did ${data}`;
});
http.listen(0, "127.0.0.1", () => process.send({ type: "listening", port: http.address().port }));
