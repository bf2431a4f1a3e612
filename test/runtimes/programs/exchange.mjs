// A hub and a client exchange text, binary and a date. It prints what came back, and leaves nothing running.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { createHub } from "socketgd/server";

export async function exchange(store) {
  const http = createServer();
  const server = new Server(http);
  const hub = createHub(server, { store, identify: () => "ann" });
  hub.on("peer", (peer) => peer.handle("echo", (data) => data));
  await new Promise((resolve) => http.listen(0, "127.0.0.1", resolve));
  await hub.to("ann").enqueue("mail", "welcome");

  const socket = io(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"] });
  const client = new SocketGD(socket);
  const mailed = new Promise((resolve) => client.handle("mail", resolve));
  const { text, small, large, date } = await client.emitWithAck("echo", {
    text: "grüße 🙂",
    small: new Uint8Array([1, 2, 3]),
    large: new Uint8Array(100_000).fill(7),
    date: new Date(86_400_000),
  });
  const largeSum = large.reduce((sum, byte) => sum + byte, 0);
  console.log(JSON.stringify({ text, small: [...small], largeSum, time: date.getTime(), mail: await mailed }));

  await client.close();
  socket.disconnect();
  await hub.close();
  await server.close();
  await store?.close();
}
