import { Cluster, Redis } from "ioredis";
import { Cluster as Cluster5, Redis as Redis5 } from "ioredis-v5";
import { describe, expect, test } from "vitest";
import { hasRedis } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { startCluster, startRedis, startSentinelSet } from "../support/redis.js";
import { until } from "../support/wait.js";
import {
  appendOf,
  bytes,
  claim,
  commitOf,
  forTest,
  infoNumber,
  listNames,
  mailIds,
  openStore,
  retried,
  unavailable,
  watchLive,
} from "./redis-helpers.js";

const syncAtOnce = ["--repl-diskless-sync-delay", "0"];
const slowly = { intervalMs: 50 };
const unconfirmed = { ...unavailable, message: expect.stringMatching(/0 of 1 replicas|no answer/) };
const replicating = (replica) =>
  until(async () => (await replica.command("INFO", "replication")).includes("master_link_status:up"), slowly);

async function startPair() {
  const master = await forTest(startRedis({ args: syncAtOnce }));
  const replica = await forTest(startRedis({ args: ["--replicaof", master.host, master.port] }));
  await replicating(replica);
  return { master, replica };
}

/** The slot of a name's key, the node that has it, and the other nodes. */
async function placeOf(cluster, name) {
  const [first] = cluster.nodes;
  const slot = await first.command("CLUSTER", "KEYSLOT", `socketgd:name:${name}`);
  const ranges = await first.command("CLUSTER", "SLOTS");
  const [, , [, port]] = ranges.find(([from, to]) => from <= slot && slot <= to);
  const home = cluster.nodes.find((node) => node.port === port);
  return { slot, home, others: cluster.nodes.filter((node) => node !== home) };
}

describe.skipIf(!hasRedis)("waiting for replicas", () => {
  test("a write that no replica confirmed fails, and so does its repeat on a new connection", async () => {
    const { master, replica } = await startPair();
    const open = () => openStore(master.url, { waitForReplicas: 1, timeoutMs: 600 });
    const first = open();
    const { token } = await retried(() => claim(first, "a"));
    const writes = [
      (store) => store.commit("a", commitOf(token, 1, { chunk: "x" })),
      (store) => store.append("a", appendOf(1, ["m"])),
      (store) => store.writeRows("gone", [{ key: "k", value: null }]),
    ];
    replica.signal("SIGSTOP");
    for (const write of writes) {
      await expect(write(first)).rejects.toMatchObject(unconfirmed);
      await expect(write(open())).rejects.toMatchObject(unconfirmed);
    }
    expect(await retried(() => first.describe("a"))).toMatchObject({ owner: "test" });

    replica.signal("SIGCONT");
    for (const write of writes) await retried(() => write(first));
    expect(await mailIds(openStore(replica.url), "a")).toEqual(["m"]);
    expect(await master.command("KEYS", "*")).toEqual(["socketgd:name:a"]);
    expect(await master.command("PTTL", "socketgd:name:a")).toBe(-1);
  });

  test("a WAIT that is sent again on a new connection confirms nothing", async () => {
    const { master, replica } = await startPair();
    const proxy = await forTest(startProxy(master.port));
    const store = openStore(`redis://127.0.0.1:${proxy.port}`, { waitForReplicas: 1, timeoutMs: 45_000 });
    const { token } = await claim(store, "a");
    replica.signal("SIGSTOP");
    const refused = expect(store.commit("a", commitOf(token, 1))).rejects.toThrow(/connection changed/);
    await until(() => infoNumber(master, /blocked_clients:(\d+)/));
    proxy.cut();
    replica.signal("SIGCONT");
    await refused;
  });

  test("a replica refuses writes as unavailable", async () => {
    const { replica } = await startPair();
    const store = openStore(await forTest(new Redis(replica.url)));
    await expect(claim(store, "a")).rejects.toMatchObject({ ...unavailable, message: expect.stringMatching("master") });
  });
});

describe.skipIf(!hasRedis).each([
  ["ioredis 6", Redis, Cluster],
  ["ioredis 5", Redis5, Cluster5],
])("%s", (_, RedisClass, ClusterClass) => {
  test("a Sentinel failover under load loses nothing that was confirmed", async () => {
    const set = await forTest(startSentinelSet());
    const store = openStore(await forTest(new RedisClass(set.options)), { waitForReplicas: 1, timeoutMs: 1500 });
    const { token } = await retried(() => claim(store, "a"));
    const watcher = await watchLive(store, "idle");

    const ids = Array.from({ length: 200 }, (_, index) => `m${index}`);
    const failOver = async () => {
      await set.master.kill();
      await until(async () => (await set.currentMaster()) === set.replica, slowly);
      await set.replica.command("CONFIG", "SET", "repl-diskless-sync-delay", "0");
      await forTest(startRedis({ args: ["--replicaof", set.replica.host, set.replica.port] }));
    };
    let failover;
    await watcher.after(async () => {
      for (const [index, id] of ids.entries()) {
        if (index === 100) failover = failOver();
        await retried(() => store.append("a", appendOf(index + 1, [id])));
        expect(await retried(() => store.commit("a", commitOf(token, index + 1, { [id]: "x" })))).toBe("mail");
      }
      await failover;
    });
    expect(await retried(() => mailIds(store, "a"))).toEqual(ids);
    await watcher.after(() => retried(() => store.notify("idle")));
  });

  test("on Cluster, names spread over the masters whatever braces they hold, and follow a moved slot", async () => {
    const cluster = await forTest(startCluster());
    const store = openStore(await forTest(new ClusterClass(cluster.addresses)));
    const names = Array.from({ length: 30 }, (_, index) => `{same}${index}`).sort();
    await Promise.all(names.map((name) => store.append(name, appendOf(1, ["m"]))));
    for (const node of cluster.nodes) expect(await node.command("DBSIZE")).toBeGreaterThan(0);
    expect(await listNames(store)).toEqual(names);
    await cluster.nodes[2].command("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu");
    expect(await store.warnings()).toMatchObject([{ code: "STORE_UNSAFE" }]);

    const { token } = await claim(store, "a");
    const watcher = await watchLive(store, "a");
    const { slot, home, others } = await placeOf(cluster, "a");
    const [target] = others;
    const [homeId, targetId] = await Promise.all([home, target].map((node) => node.command("CLUSTER", "MYID")));
    await target.command("CLUSTER", "SETSLOT", slot, "IMPORTING", homeId);
    await home.command("CLUSTER", "SETSLOT", slot, "MIGRATING", targetId);
    const keys = await home.command("CLUSTER", "GETKEYSINSLOT", slot, 100);
    await home.command("MIGRATE", target.host, target.port, "", 0, 10_000, "KEYS", ...keys);
    expect(await store.commit("a", commitOf(token, 1, { chunk: "x" }))).toBe("committed");
    expect(await store.append("a", appendOf(1, ["m"]))).toBe("appended");

    await watcher.after(async () => {
      for (const node of [...others, home]) await node.command("CLUSTER", "SETSLOT", slot, "NODE", targetId);
    });
    await until(async () => (await target.command("PUBSUB", "SHARDCHANNELS")).length === 1, slowly);
    await watcher.after(() => store.notify("a"));
    expect(await mailIds(store, "a")).toEqual(["m"]);
  });

  test("on Cluster, a write waits for its own master's replica, which takes over when that master hangs", async () => {
    const args = [...syncAtOnce, "--cluster-node-timeout", "2000"];
    const cluster = await forTest(startCluster({ args }));
    const { home } = await placeOf(cluster, "a");
    expect((await placeOf(cluster, "b")).home).not.toBe(home);
    const replica = await forTest(startRedis({ args: [...args, "--cluster-enabled", "yes"] }));
    const homeId = await home.command("CLUSTER", "MYID");
    await replica.command("CLUSTER", "MEET", home.host, home.port);
    await until(() => replica.command("CLUSTER", "REPLICATE", homeId).catch(() => false), slowly);
    await replicating(replica);
    for (const node of cluster.nodes) {
      await until(async () => (await node.command("CLUSTER", "REPLICAS", homeId)).length === 1, slowly);
    }

    const client = await forTest(new ClusterClass(cluster.addresses));
    const waiting = openStore(client, { waitForReplicas: 1, timeoutMs: 1000 });
    const { token } = await retried(() => claim(waiting, "a"));
    await retried(() => waiting.commit("a", commitOf(token, 1, { chunk: "x" })));
    await expect(claim(waiting, "b")).rejects.toMatchObject(unconfirmed);

    const store = openStore(client, { timeoutMs: 1000 });
    const watcher = await watchLive(store, "a");
    await watcher.after(() => home.signal("SIGSTOP"));
    expect(await retried(() => store.commit("a", commitOf(token, 2)))).toBe("committed");
    expect((await retried(() => waiting.peek("a"))).records).toEqual(new Map([["chunk", bytes("x")]]));
    await watcher.after(() => retried(() => store.notify("a")));
  });
});
