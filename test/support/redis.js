// Real redis-server processes on loopback, each in a folder of its own.
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { startProgram } from "./child.js";
import { tempDir } from "./cleanup.js";
import { freePort } from "./ports.js";
import { until } from "./wait.js";

const host = "127.0.0.1";
const slowly = { intervalMs: 50, timeoutMs: 50_000 };

async function commandAt(port, name, ...args) {
  const client = new Redis({ host, port, retryStrategy: null, enableReadyCheck: false });
  client.on("error", () => {}); // the command rejects too
  try {
    return await client.call(name, ...args);
  } finally {
    client.disconnect();
  }
}

/**
 * Saves nothing unless `args` say so, as in `["--appendonly", "yes", "--appendfsync", "always"]`.
 * `config` is the text of a configuration file, which Sentinel needs.
 */
export async function startRedis({ args = [], port: givenPort, dir: givenDir, config } = {}) {
  const dir = givenDir ?? tempDir("redis");
  const port = givenPort ?? (await freePort());
  const configFile = config ? [join(dir, "redis.conf")] : [];
  if (config) writeFileSync(configFile[0], config);
  const settings = [...configFile, "--bind", host, "--port", port, "--dir", dir, "--save", "", ...args];
  let child;

  const server = {
    host,
    port,
    dir,
    url: `redis://${host}:${port}`,
    /** Runs one command on a connection of its own. */
    command: (...words) => commandAt(port, ...words),
    signal: (name) => child.signal(name),
    /** SIGKILL. The folder stays. */
    kill: () => child.kill(),
    /** Kills the server if it is running, then starts it on the same port and folder. */
    async restart() {
      await child?.kill();
      child = startProgram("redis-server", settings);
      await child.output(/ready to accept connections|\+monitor/i);
    },
    async stop() {
      await child.kill();
      if (!givenDir) rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
    },
  };

  try {
    await server.restart();
    return server;
  } catch (error) {
    await server.stop();
    const lostThePort = !givenPort && /already in use/i.test(child.stdout);
    if (lostThePort) return startRedis({ args, dir: givenDir, config });
    throw error;
  }
}

const stopAll = (servers) => async () => void (await Promise.all(servers.map((server) => server.stop())));
const startMany = (count, options) => Promise.all(Array.from({ length: count }, () => startRedis(options)));

/** A master, a replica and one Sentinel, ready to fail over. Connect with `new Redis(set.options)`. */
export async function startSentinelSet({ args = [], downAfterMs = 1000 } = {}) {
  const name = "main";
  const shared = ["--repl-diskless-sync-delay", "0", ...args];
  const master = await startRedis({ args: shared });
  const replica = await startRedis({ args: [...shared, "--replicaof", host, master.port] });
  await until(async () => (await replica.command("INFO", "replication")).includes("master_link_status:up"), slowly);
  const sentinel = await startRedis({
    args: ["--sentinel"],
    config: [
      `sentinel monitor ${name} ${host} ${master.port} 1`,
      `sentinel down-after-milliseconds ${name} ${downAfterMs}`,
      `sentinel failover-timeout ${name} 5000`,
    ].join("\n"),
  });
  const knownReplicas = async () => (await sentinel.command("SENTINEL", "REPLICAS", name)).flat(2).join(" ");
  await until(async () => (await knownReplicas()).includes("master-link-status ok"), slowly);

  const sentinels = [{ host, port: sentinel.port }];
  return {
    name,
    master,
    replica,
    sentinel,
    sentinels,
    options: { name, sentinels },
    /** The server that Sentinel names as master now. */
    async currentMaster() {
      const [, port] = await sentinel.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name);
      return [master, replica].find((server) => server.port === Number(port));
    },
    stop: stopAll([sentinel, master, replica]),
  };
}

/** Three masters that share the slots. Connect with `new Cluster(cluster.addresses)`. */
export async function startCluster({ args = [] } = {}) {
  const SLOTS = 16_384;
  const nodes = await startMany(3, { args: ["--cluster-enabled", "yes", "--cluster-announce-ip", host, ...args] });
  for (const [index, node] of nodes.entries()) {
    const slots = Array.from({ length: SLOTS }, (_, slot) => slot);
    const share = slots.filter((slot) => Math.floor((slot * nodes.length) / SLOTS) === index);
    await node.command("CLUSTER", "ADDSLOTS", share);
    await node.command("CLUSTER", "SET-CONFIG-EPOCH", index + 1);
  }
  for (const [index, node] of nodes.entries()) {
    await node.command("CLUSTER", "MEET", host, nodes[(index + 1) % nodes.length].port);
  }
  for (const node of nodes) {
    await until(async () => (await node.command("CLUSTER", "INFO")).includes("cluster_state:ok"), slowly);
  }
  return { nodes, addresses: nodes.map(({ port }) => ({ host, port })), stop: stopAll(nodes) };
}
