// One node of the chat. Start as many as you like, on one Redis: node server.js <port>
import { createServer } from "node:http";
import { Server } from "socket.io";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";

const MAX_TEXT_LENGTH = 2000;

const http = createServer();
const io = new Server(http);
const store = new RedisStore(process.env.REDIS_URL ?? "redis://127.0.0.1:6379", { prefix: "chat" });

const hub = createHub(io, {
  store,
  // This takes the client's word. A real server checks a token here, and throws if it is bad.
  identify: (socket) => socket.handshake.auth.user,
});

hub.on("peer", (peer) => {
  peer.handle("join", () => peer.join("lobby"));
  peer.handle("say", async (text, { key }) => {
    if (typeof text !== "string" || text.length > MAX_TEXT_LENGTH) {
      throw new Error(`Send text of at most ${MAX_TEXT_LENGTH} characters.`);
    }
    // If this node dies before the ack is stored, another posts the line again, with the same id.
    await hub.in("lobby").enqueue("line", { id: key, from: peer.name, text });
  });
});

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, async () => {
    await hub.close();
    await io.close();
    await store.close();
  });
}

http.listen(Number(process.argv[2] ?? 3001), "127.0.0.1", () => {
  console.log(`Listening on http://127.0.0.1:${http.address().port}`);
});
