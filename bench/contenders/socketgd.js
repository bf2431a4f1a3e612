// The built package, through its public API, with default options.
import { tempDir } from "../../test/support/cleanup.js";
import { until } from "../../test/support/wait.js";
import { createHub, FileStore, RedisStore, SocketGD } from "./build.js";
import { connectSocket, startSocketServer } from "./sockets.js";

function withCallbacks(gd, receive) {
  gd.on("message", (data, ack) => {
    receive(data);
    ack();
  });
  return (data, done) => gd.emit("message", data, done);
}

function withPromises(gd, receive) {
  gd.handle("message", async (data) => {
    receive(data);
    return { ok: true, n: data.n };
  });
  return (data, done) => gd.emitWithAck("message", data).then(done);
}

function pair(join, clientOptions = () => undefined) {
  return {
    async serve({ receive, connected }) {
      const server = await startSocketServer();
      server.io.on("connection", (socket) => connected(join(new SocketGD(socket), receive)));
      return server;
    },
    connect: async ({ port, receive }) => join(new SocketGD(await connectSocket(port), clientOptions()), receive),
  };
}

function hub(storeFor) {
  return {
    async serve({ receive, connected, redisUrl }) {
      const server = await startSocketServer();
      const hub = createHub(server.io, { store: storeFor(redisUrl) });
      hub.on("peer", (peer) => {
        withCallbacks(peer, receive);
        connected((data, done) => hub.to(peer.name).enqueue("message", data).then(done));
      });
      // `enqueue` resolves once a message is stored, so the clock runs on until the last one is acked.
      const isDrained = async ({ name }) => {
        const { mailbox, outbox } = await hub.store.describe(name);
        return mailbox.messages + outbox.messages === 0;
      };
      const drained = () => Promise.all(hub.peers().map((peer) => until(() => isDrained(peer), { intervalMs: 2 })));
      return { ...server, hub, drained };
    },
    connect: pair(withCallbacks).connect,
  };
}

export const socketgd = {
  socketgd: pair(withCallbacks),
  "socketgd emitWithAck": pair(withPromises),
  "socketgd hub": hub(() => undefined),
  "socketgd hub, Redis": hub((url) => new RedisStore(url, { prefix: `bench-${process.pid}` })),
  "socketgd, client on FileStore": pair(withCallbacks, () => ({ store: new FileStore(tempDir("bench")) })),
};
