// The ceiling for this shape: pack each message, send one frame per tick, ack by count. It guarantees nothing.
import { Redis } from "ioredis";
import { Packr } from "msgpackr";
import { connectSocket, startSocketServer } from "./sockets.js";

const packr = new Packr({ useRecords: false });

function prototype(redis) {
  return {
    async serve({ receive, redisUrl }) {
      const server = await startSocketServer();
      const store = redis && new Redis(redisUrl);
      server.io.on("connection", (socket) => {
        socket.on("frame", async (frame) => {
          const messages = packr.unpackMultiple(frame);
          for (const data of messages) receive(data);
          if (store) await store.set("prototype", messages.at(-1).n);
          socket.emit("acked", messages.length);
        });
      });
      return server;
    },
    async connect({ port }) {
      const socket = await connectSocket(port);
      const callbacks = [];
      let packed = [];
      const flush = () => {
        socket.emit("frame", Buffer.concat(packed));
        packed = [];
      };
      socket.on("acked", (count) => callbacks.splice(0, count).forEach((done) => done()));
      return (data, done) => {
        callbacks.push(done);
        if (packed.push(packr.pack(data)) === 1) process.nextTick(flush);
      };
    },
  };
}

export const prototypes = {
  "bare prototype": prototype(false),
  "bare prototype, one Redis call per frame": prototype(true),
};
