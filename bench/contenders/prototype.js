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

/** The least that any wrapper does for a lone message: one text event there, and one back. */
function wrapper(reply) {
  const join = (socket, receive) => {
    const waiting = new Map();
    let nextId = 0;
    socket.on("wrapped", (text) => {
      const [id, event, data] = JSON.parse(text);
      if (event === null) {
        const done = waiting.get(id);
        waiting.delete(id);
        return done(data);
      }
      receive(data);
      socket.emit("wrapped", JSON.stringify(reply ? [id, null, { ok: true, n: data.n }] : [id, null]));
    });
    return (data, done) => {
      waiting.set(nextId, done);
      socket.emit("wrapped", JSON.stringify([nextId++, "message", data]));
    };
  };
  return {
    async serve({ receive, connected }) {
      const server = await startSocketServer();
      const sends = [];
      server.io.on("connection", (socket) => connected((sends[sends.length] = join(socket, receive))));
      const sendToAll = (data) => Promise.all(sends.map((send) => new Promise((done) => send(data, done))));
      return { ...server, sendToAll };
    },
    connect: async ({ port, receive }) => join(await connectSocket(port), receive),
  };
}

export const prototypes = {
  "bare wrapper": wrapper(false),
  "bare wrapper, with a reply": wrapper(true),
  "bare prototype": prototype(false),
  "bare prototype, one Redis call per frame": prototype(true),
};
