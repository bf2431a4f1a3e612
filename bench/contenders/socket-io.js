import { Redis } from "ioredis";
import { connectSocket, startSocketServer } from "./sockets.js";

const RAISED_LIMIT = { maxHttpBufferSize: 64 * 1024 * 1024 };

function acks({ reply = false, clientOptions, redis = false } = {}) {
  const join = (socket, receive, store) => {
    socket.on("message", (data, ack) => {
      receive(data);
      if (store) store.set(`last:${socket.id}`, data.n).then(() => ack());
      else if (reply) ack({ ok: true, n: data.n });
      else ack();
    });
    return reply
      ? (data, done) => socket.emitWithAck("message", data).then(done)
      : (data, done) => socket.emit("message", data, done);
  };
  return {
    async serve({ receive, connected, redisUrl }) {
      const server = await startSocketServer(RAISED_LIMIT);
      const store = redis && new Redis(redisUrl, { enableAutoPipelining: true });
      server.io.on("connection", (socket) => connected(join(socket, receive, store)));
      return { ...server, sendToAll: (data) => server.io.timeout(60_000).emitWithAck("message", data) };
    },
    connect: async ({ port, receive }) => join(await connectSocket(port, clientOptions), receive),
  };
}

export const socketIo = {
  "socket.io acks": acks(),
  "socket.io emitWithAck": acks({ reply: true }),
  "socket.io retries": acks({ clientOptions: { retries: 3, ackTimeout: 10_000 } }),
  "socket.io acks, one Redis write each": acks({ redis: true }),
};
