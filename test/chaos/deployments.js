// The Redis that a chaos run uses. `fault(turn)` does it one harm, and `summary()` says what those were.
import { startCluster, startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";

const slowly = { intervalMs: 50, timeoutMs: 60_000 };
const KEYS_PER_MIGRATE = 100;

export async function startStandalone() {
  const server = await startRedis({ args: ["--appendonly", "yes", "--appendfsync", "always"] });
  let kills = 0;
  return {
    target: server.url,
    masters: () => [server],
    fault: () => (kills++, server.restart()),
    summary: () => `${kills} Redis kills`,
    stop: server.stop,
  };
}

/** Three masters with a replica each. Nothing is saved, so only replication keeps what a killed master had. */
export async function startReplicatedCluster() {
  const settings = {
    "cluster-node-timeout": 3000,
    "cluster-replica-validity-factor": 0,
    "cluster-allow-replica-migration": "no",
    "repl-diskless-sync-delay": 0,
  };
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, value]);
  const cluster = await startCluster({ args });
  const pairs = await Promise.all(cluster.nodes.map((master) => withReplica(master, args)));
  const everyNode = pairs.flatMap(({ master, replica }) => [master, replica]);
  const masters = () => pairs.map(({ master }) => master);
  const done = { failovers: 0, migrations: 0, slots: 0 };

  /** A replica can be elected only once every node knows of it. */
  async function settled() {
    for (const { master, replica } of pairs) {
      await until(async () => (await replica.command("INFO", "replication")).includes("master_link_status:up"), slowly);
      const id = await idOf(master);
      for (const node of everyNode) {
        const replicas = () => node.command("CLUSTER", "REPLICAS", id).catch(() => []);
        await until(async () => (await replicas()).some((line) => !line.includes("fail")), slowly);
      }
    }
  }

  async function failOver(pair) {
    const { master, replica } = pair;
    await master.kill();
    await until(async () => (await replica.command("ROLE"))[0] === "master", slowly);
    Object.assign(pair, { master: replica, replica: master });
    await master.restart();
    done.failovers++;
  }

  /** Moves every second slot that is in use, one at a time as `redis-cli --cluster reshard` does. */
  async function migrate(from, to) {
    const [fromId, toId] = await Promise.all([from, to].map(idOf));
    const used = new Set();
    for (const key of await from.command("KEYS", "*")) used.add(await from.command("CLUSTER", "KEYSLOT", key));
    for (const slot of [...used].filter((_, index) => index % 2 === 0)) {
      await to.command("CLUSTER", "SETSLOT", slot, "IMPORTING", fromId);
      await from.command("CLUSTER", "SETSLOT", slot, "MIGRATING", toId);
      for (let keys; (keys = await from.command("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_MIGRATE)).length > 0;) {
        await from.command("MIGRATE", to.host, to.port, "", 0, 30_000, "KEYS", ...keys);
      }
      for (const node of new Set([to, from, ...masters()]))
        await node.command("CLUSTER", "SETSLOT", slot, "NODE", toId);
      done.slots++;
    }
    done.migrations++;
  }

  await settled();
  return {
    target: JSON.stringify(everyNode.map(({ host, port }) => ({ host, port }))),
    masters,
    async fault(turn) {
      const sizes = await Promise.all(masters().map((master) => master.command("DBSIZE")));
      const busiest = sizes.indexOf(Math.max(...sizes));
      if (turn % 2 === 0) await failOver(pairs[busiest]);
      else await migrate(pairs[busiest].master, pairs[(busiest + 1) % pairs.length].master);
      await settled();
    },
    summary: () => `${done.failovers} failovers, ${done.migrations} migrations of ${done.slots} slots in all`,
    stop: () => Promise.all(everyNode.map((node) => node.stop())),
  };
}

const idOf = (node) => node.command("CLUSTER", "MYID");

async function withReplica(master, args) {
  const replica = await startRedis({
    args: [...args, "--cluster-enabled", "yes", "--cluster-announce-ip", master.host],
  });
  const id = await idOf(master);
  await replica.command("CLUSTER", "MEET", master.host, master.port);
  // The command fails until the replica has heard of the master.
  await until(() => replica.command("CLUSTER", "REPLICATE", id).catch(() => false), slowly);
  return { master, replica };
}
