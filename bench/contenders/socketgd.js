// The built package, through its public API, with default options.
import { tempDir } from "../../test/support/cleanup.js";
import { until } from "../../test/support/wait.js";
import { createHub, FileStore, loadPostgresStore, RedisStore, SocketGD } from "./build.js";
import { openOrders, withId } from "./orders.js";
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

/** With several nodes, all run in the server's process, each with a port and a store connection of its own. */
function hub({ storeFor = () => undefined, join = withCallbacks, nodes = 1 } = {}) {
  return {
    async serve({ receive, connected, ...urls }) {
      const servers = await Promise.all(Array.from({ length: nodes }, () => startSocketServer()));
      const hubs = await Promise.all(servers.map(async ({ io }) => createHub(io, { store: await storeFor(urls) })));
      const [hub] = hubs;
      const peers = () => hubs.flatMap((each) => each.peers());
      for (const each of hubs) {
        each.on("peer", (peer) => {
          join(peer, receive);
          connected((data, done) => hub.to(peer.name).enqueue("message", data).then(done));
        });
      }
      // `enqueue` resolves once a message is stored, so the clock runs on until the last one is acked.
      const isDrained = async ({ name }) => {
        const { mailbox, outbox } = await hub.store.describe(name);
        return mailbox.messages + outbox.messages === 0;
      };
      return {
        ports: servers.map(({ port }) => port),
        wireBytes: () => servers.reduce((sum, server) => sum + server.wireBytes(), 0),
        drained: () => Promise.all(peers().map((peer) => until(() => isDrained(peer), { intervalMs: 2 }))),
        joinAll: () => Promise.all(peers().map((peer) => peer.join("all"))),
        sendToAll: (data) => hub.in("all").emitWithAck("message", data),
      };
    },
    connect: pair(join).connect,
  };
}

const onRedis = ({ redisUrl }) => new RedisStore(redisUrl, { prefix: `bench-${process.pid}` });

async function onPostgres(poolOrUrl) {
  const PostgresStore = await loadPostgresStore();
  return new PostgresStore(poolOrUrl, { schema: `bench_${process.pid}` });
}

const transactional = {
  async serve({ receive, postgresUrl }) {
    const { pool, insert, countRows } = await openOrders(postgresUrl);
    const store = await onPostgres(pool);
    const server = await startSocketServer();
    const handler = store.transactional((data, { transaction }) => {
      receive(data);
      return insert(transaction, data);
    });
    createHub(server.io, { store }).on("peer", (peer) => peer.handle("message", handler));
    return { ...server, countRows };
  },
  async connect({ port }) {
    const gd = new SocketGD(await connectSocket(port));
    return (data, done) => gd.emitWithAck("message", data).then(withId(done));
  },
};

export const socketgd = {
  socketgd: pair(withCallbacks),
  "socketgd emitWithAck": pair(withPromises),
  "socketgd hub": hub(),
  "socketgd hub, emitWithAck": hub({ join: withPromises }),
  "socketgd hub, Redis": hub({ storeFor: onRedis }),
  "socketgd hub, two nodes on Redis": hub({ storeFor: onRedis, nodes: 2 }),
  "socketgd hub, PostgreSQL": hub({ storeFor: ({ postgresUrl }) => onPostgres(postgresUrl) }),
  "socketgd hub, transactional": transactional,
  "socketgd, client on FileStore": pair(withCallbacks, () => ({ store: new FileStore(tempDir("bench")) })),
};
