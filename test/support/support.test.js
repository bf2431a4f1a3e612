// Other tests prove nothing unless these faults really happen.
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect, createServer } from "node:net";
import { Cluster, Redis } from "ioredis";
import { describe, expect, it, onTestFinished } from "vitest";
import { startProgram } from "./child.js";
import { hasRedis } from "./needs.js";
import { listen } from "./ports.js";
import { startProxy } from "./proxy.js";
import { startCluster, startRedis, startSentinelSet } from "./redis.js";
import { until } from "./wait.js";

async function echoServer(prefix = "") {
  const server = createServer((socket) => socket.on("error", () => {}).on("data", (d) => socket.write(prefix + d)));
  onTestFinished(() => void server.close());
  return listen(server);
}

async function proxied() {
  const proxy = await startProxy(await echoServer());
  onTestFinished(() => proxy.close());
  return proxy;
}

function dial(port, text) {
  const socket = Object.assign(connect(port, "127.0.0.1"), { heard: "" });
  socket.on("error", () => {}).on("data", (data) => (socket.heard += data));
  socket.write(text);
  return socket;
}

describe("proxy", () => {
  it("cuts, refuses, accepts and retargets", async () => {
    const proxy = await proxied();
    const first = dial(proxy.port, "a");
    await until(() => first.heard === "a");
    proxy.refuse();
    expect(proxy.cut()).toBe(1);
    const refused = dial(proxy.port, "b");
    await until(() => first.destroyed && refused.destroyed);
    proxy.accept();
    proxy.retarget(await echoServer("other:"));
    const third = dial(proxy.port, "c");
    await until(() => third.heard === "other:c");
    expect(proxy).toMatchObject({ connections: 2, cuts: 1, links: 1, bytes: { up: 2, down: 8 } });
  });

  it("cuts at an exact byte", async () => {
    const proxy = await proxied();
    const cut = proxy.cutAfter(4, "down");
    const client = dial(proxy.port, "0123456789");
    await cut;
    await until(() => client.destroyed);
    expect(client.heard).toBe("0123");
  });

  it("silences open links and passes new ones", async () => {
    const proxy = await proxied();
    const old = dial(proxy.port, "a");
    await until(() => old.heard === "a");
    proxy.blackhole();
    old.write("lost");
    const fresh = dial(proxy.port, "b");
    await until(() => fresh.heard === "b");
    expect([old.heard, old.destroyed, proxy.bytes.up]).toEqual(["a", false, 2]);
  });

  it("delays and throttles without changing the bytes", async () => {
    const proxy = await proxied();
    proxy.delay(25);
    proxy.throttle(1_000_000);
    const text = Array.from({ length: 20_000 }, (_, n) => String(n).padStart(5)).join("");
    const start = performance.now();
    const client = dial(proxy.port, text);
    await until(() => client.heard.length === text.length);
    expect(performance.now() - start).toBeGreaterThanOrEqual(2 * 25 + 100);
    expect(client.heard).toBe(text);
  });
});

it("ends a killed process's children and removes its folders", async () => {
  const listener = `const s = require("net").createServer().listen(0, "127.0.0.1", () => console.log(s.address().port))`;
  const parent = startProgram(process.execPath, [
    "--input-type=module",
    "--eval",
    `import { spawnOwned, tempDir } from ${JSON.stringify(new URL("cleanup.js", import.meta.url))};
     const child = spawnOwned(process.execPath, ["--eval", ${JSON.stringify(listener)}]);
     child.stdout.on("data", (port) => console.log(JSON.stringify([Number(port), tempDir()])));`,
  ]);
  const [port, folder] = JSON.parse((await parent.output(/.*\n/))[0]);
  const link = dial(port, "");
  await once(link, "connect");
  expect(existsSync(folder)).toBe(true);
  await parent.kill();
  await until(() => link.destroyed && !existsSync(folder));
});

describe.skipIf(!hasRedis)("redis", () => {
  it.each([
    [[], null],
    [["--appendonly", "yes", "--appendfsync", "always"], "1"],
  ])("restarts with the arguments %j", async (args, kept) => {
    const redis = await startRedis({ args });
    onTestFinished(redis.stop);
    await redis.command("SET", "a", "1");
    await redis.restart();
    expect(await redis.command("GET", "a")).toBe(kept);
  });

  it("fails over", async () => {
    const set = await startSentinelSet();
    onTestFinished(set.stop);
    await set.master.kill();
    await until(async () => (await set.currentMaster()) === set.replica, { intervalMs: 50 });
    const client = new Redis(set.options);
    onTestFinished(() => client.disconnect());
    expect(await client.set("a", "1")).toBe("OK");
  });

  it("spreads keys over a cluster", async () => {
    const cluster = await startCluster();
    onTestFinished(cluster.stop);
    const client = new Cluster(cluster.addresses);
    onTestFinished(() => client.disconnect());
    for (const key of ["a", "b", "c"]) await client.set(key, "1");
    expect(await Promise.all(cluster.nodes.map((node) => node.command("DBSIZE")))).toEqual([1, 1, 1]);
  });
});
