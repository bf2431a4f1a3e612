import { randomUUID } from "node:crypto";
import { Cluster, Redis } from "ioredis";
import { Cluster as Cluster5, Redis as Redis5 } from "ioredis-v5";
import { RedisStore } from "socketgd/redis";
import { testStore } from "socketgd/testing";
import { afterAll, beforeAll, describe, test } from "vitest";
import { hasRedis } from "../support/needs.js";
import { startCluster, startRedis, startSentinelSet } from "../support/redis.js";

const unusual = { keyPrefix: "app:", enableAutoPipelining: true, lazyConnect: true, enableOfflineQueue: false };

const topologies = {
  standalone: {
    start: startRedis,
    clients: {
      "a URL": (server) => server.url,
      "ioredis 6": (server) => new Redis(server.url),
      "ioredis 5": (server) => new Redis5(server.url),
      "ioredis 6 with unusual options": (server) =>
        new Redis(server.url, { ...unusual, stringNumbers: true, replyMapping: "resp3", db: 3 }),
      "ioredis 5 with unusual options": (server) => new Redis5(server.url, { ...unusual, stringNumbers: true }),
    },
  },
  "Sentinel, waiting for its replica": {
    start: () => startSentinelSet({ downAfterMs: 30_000 }),
    options: { waitForReplicas: 1 },
    clients: { "ioredis 6": (set) => new Redis(set.options) },
  },
  Cluster: {
    start: startCluster,
    clients: {
      "ioredis 6": (cluster) => new Cluster(cluster.addresses),
      "ioredis 5 with unusual options": (cluster) => new Cluster5(cluster.addresses, { ...unusual, scaleReads: "all" }),
    },
  },
};

describe.skipIf(!hasRedis).each(Object.entries(topologies))("RedisStore on %s", (_, { start, options, clients }) => {
  let servers;
  beforeAll(async () => void (servers = await start()));
  afterAll(() => servers.stop());

  describe.each(Object.entries(clients))("with %s", (_, connect) => {
    let client;
    beforeAll(() => void (client = connect(servers)));
    afterAll(() => client.disconnect?.());

    let prefix;
    const reopen = () => new RedisStore(client, { ...options, prefix });
    const open = () => {
      prefix = randomUUID();
      return reopen();
    };
    testStore({ test, open, reopen });
  });
});
