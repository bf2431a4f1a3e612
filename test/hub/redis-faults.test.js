import { Cluster, Redis } from "ioredis";
import { describe, expect, it, onTestFinished } from "vitest";
import { hasRedis } from "../support/needs.js";
import { startCluster, startRedis, startSentinelSet } from "../support/redis.js";
import { until } from "../support/wait.js";
import {
  backlogOf,
  codesOf,
  connected,
  failureOf,
  openRedisStore,
  range,
  startClient,
  startNode,
  startWorker,
} from "./rig.js";

const DURABLE = { args: ["--appendonly", "yes", "--appendfsync", "always"] };

async function forTest(starting) {
  const servers = await starting;
  onTestFinished(() => servers.stop());
  return servers;
}

function storeOn(client) {
  client.on("error", () => {}); // the tests break connections on purpose
  onTestFinished(() => client.disconnect());
  return openRedisStore(client);
}

/** Four clients on two nodes call and are called without a pause, before, during and after `fault`. */
async function underLoad(openStore, fault) {
  const nodes = [await startNode({ store: openStore() }), await startNode({ store: openStore() })];
  const { hub } = startWorker({ store: openStore() });
  const names = ["ann", "bob", "cat", "dan"];
  const clients = await Promise.all(names.map((name, index) => connected(nodes[index % 2], name)));
  const rounds = names.map(() => 0);
  const failures = [];
  let target = Infinity;
  const traffic = names.map(async (name, index) => {
    for (; rounds[index] < target; rounds[index]++) {
      const n = rounds[index];
      const call = hub.to(name).emitWithAck("note", n);
      const [up, down] = await Promise.all([
        clients[index].gd.emitWithAck("echo", n),
        call.catch((error) => void failures.push([name, n, error.code])),
      ]);
      expect([up, down ?? `${name} got ${n}`]).toEqual([n, `${name} got ${n}`]);
    }
  });
  await until(() => Math.min(...rounds) >= 20);
  await fault();
  target = Math.max(...rounds) + 20;
  await Promise.all(traffic);
  for (const name of names) await until(async () => (await backlogOf(hub.store, name)) === 0);
  return { clients, names, failures, hub, sent: range(target) };
}

function expectNoTrace({ clients, failures, sent }) {
  expect(failures).toEqual([]);
  for (const { notes, seen } of clients) expect([notes, seen.reset]).toEqual([sent, []]);
}

describe.skipIf(!hasRedis)("a hub whose Redis fails", () => {
  it("resumes after a restart under load", async () => {
    const redis = await forTest(startRedis(DURABLE));
    expectNoTrace(await underLoad(() => openRedisStore(redis.url), redis.restart));
  });

  it("resumes on Cluster after each master has restarted", { timeout: 120_000 }, async () => {
    const cluster = await forTest(startCluster(DURABLE));
    const restartAll = async () => {
      for (const node of cluster.nodes) await node.restart();
    };
    const run = await underLoad(() => storeOn(new Cluster(cluster.addresses)), restartAll);
    expectNoTrace(run);
    for (const name of run.names) await run.hub.in("all").add(name);
    const outcomes = await run.hub.in("all").emitWithAck("note", "x");
    expect(outcomes.map(({ value }) => value)).toEqual(run.names.map((name) => `${name} got x`));
  });

  // The replica may lack the last writes, so a call may fail and a message may repeat. Neither may go unmarked.
  it("resumes after a Sentinel failover under load", { timeout: 120_000 }, async () => {
    const set = await forTest(startSentinelSet());
    const { clients, names, failures, sent } = await underLoad(() => storeOn(new Redis(set.options)), set.master.kill);
    expect(failures.filter(([, , code]) => code !== "STATE_LOST")).toEqual([]);
    for (const [index, { notes, infos }] of clients.entries()) {
      const reported = failures.filter(([name]) => name === names[index]).map(([, n]) => n);
      expect(sent.filter((n) => !notes.includes(n) && !reported.includes(n))).toEqual([]);
      expect(notes.filter((n, at) => notes.indexOf(n) < at && !infos[at].redelivered)).toEqual([]);
    }
  });

  it("acks nothing while Redis is down, and admits a new client when it is back", async () => {
    const redis = await forTest(startRedis(DURABLE));
    const node = await startNode({ store: openRedisStore(redis.url, { timeoutMs: 1000 }) });
    const ann = await connected(node, "ann");
    await redis.kill();
    const waiting = [ann.gd.emitWithAck("echo", 1), node.hub.to("ann").emitWithAck("note", 2), connected(node, "bob")];
    await until(() => node.seen.error.some(([{ message }]) => message.includes("call failed")));
    expect([codesOf(node.seen.error)[0], ann.gd.stats().pending, ann.notes]).toEqual(["STORE_UNAVAILABLE", 1, []]);
    await redis.restart();
    expect((await Promise.all(waiting)).slice(0, 2)).toEqual([1, "ann got 2"]);
  });

  it("raises an error at start when Redis cannot be reached", async () => {
    const redis = await forTest(startRedis());
    await redis.kill();
    const { seen } = startWorker({ store: openRedisStore(redis.url, { timeoutMs: 3_600_000 }) });
    await until(() => seen.error.length > 0);
    expect(seen.error[0][0]).toMatchObject({ code: "STORE_UNAVAILABLE", message: expect.stringMatching("connect") });
  });

  it("delivers mail with no subscriber, and says why it is slow", async () => {
    const redis = await forTest(startRedis());
    await redis.command("ACL", "SETUSER", "default", "-subscribe");
    const node = await startNode({ store: openRedisStore(redis.url) });
    const { hub } = startWorker({ store: openRedisStore(redis.url) });
    await connected(node, "ann");
    for (const n of range(2)) expect(await hub.to("ann").emitWithAck("note", n)).toBe(`ann got ${n}`);
    await until(() => node.seen.error.some(([{ message }]) => /Cannot subscribe.*NOPERM/.test(message)));
  });

  it("drains a full Redis, with replies and dead letters, and stores what waited once there is room", async () => {
    const redis = await forTest(startRedis());
    const node = await startNode({ store: openRedisStore(redis.url) });
    const { hub, seen } = startWorker({ store: openRedisStore(redis.url) });
    const call = hub.to("ann").emitWithAck("note", "call");
    await hub.to("ann").enqueue("refused");
    await Promise.all(range(2000).map((n) => hub.to("ann").enqueue("note", n)));
    await redis.command("CONFIG", "SET", "maxmemory", "1");
    const waiting = hub.to("bob").enqueue("note", "later");
    await until(() => seen.error.some(([{ message }]) => message.includes("OOM")));

    const ann = startClient(node, "ann");
    ann.gd.handle("refused", () => Promise.reject(new Error("No.")));
    expect(await call).toBe("ann got call");
    await until(async () => (await backlogOf(hub.store, "ann")) === 0);
    expect(ann.notes).toEqual(["call", ...range(2000)]);
    expect([await hub.store.countRows("dead-letters"), await backlogOf(hub.store, "bob")]).toEqual([1, 0]);
    await redis.command("CONFIG", "SET", "maxmemory", "0");
    await waiting;
  });

  it("delivers mail over proto-max-bulk-len, and what follows it", async () => {
    const redis = await forTest(startRedis({ args: ["--proto-max-bulk-len", "1mb"] }));
    const node = await startNode({ store: openRedisStore(redis.url) });
    const notes = ["x".repeat(2_000_000), "next"];
    for (const note of notes) await node.hub.to("ann").enqueue("note", note);
    const ann = await connected(node, "ann");
    await until(() => ann.notes.length === 2);
    expect(ann.notes.map((note, index) => note === notes[index])).toEqual([true, true]);
  });

  it("warns of an evicting policy, and raises reset when a peer's key goes", async () => {
    const redis = await forTest(startRedis({ args: ["--maxmemory-policy", "allkeys-lru"] }));
    const node = await startNode({ store: openRedisStore(redis.url), idleMs: 50 });
    const evictAll = async () => {
      await redis.command("CONFIG", "SET", "maxmemory", "1");
      await until(async () => (await redis.command("DBSIZE")) === 0);
      await redis.command("CONFIG", "SET", "maxmemory", "0");
    };
    await until(() => codesOf(node.seen.warning).includes("STORE_UNSAFE"));
    const ann = await connected(node, "ann");
    await node.hub.to("ann").emitWithAck("note", 0);
    await until(async () => (await backlogOf(node.hub.store, "ann")) === 0);
    await evictAll();
    expect(await node.hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
    expect(node.seen.reset).toMatchObject([[{ reason: "store-lost-state" }, "ann"]]);

    ann.socket.disconnect();
    await until(async () => node.hub.stats().peers === 0 && !(await node.hub.store.describe("ann")).owner);
    const evicted = failureOf(node.hub.to("ann").emitWithAck("note", "evicted"));
    await node.hub.to("ann").enqueue("note", "evicted too");
    await evictAll();
    ann.socket.connect();
    await node.hub.to("ann").emitWithAck("note", 2);
    expect([ann.notes, ann.seen.reset.length]).toEqual([[0, 1, 2], 1]);
    expect(await evicted).toMatchObject({ code: "STATE_LOST", delivered: "unknown" });
  });
});
