import { randomUUID } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { connected, failureOf, openRedisStore, range, startNode, startWorker } from "./rig.js";

describe.skipIf(!hasRedis)("nodes in processes of their own", () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());
  afterEach(killChildren);

  /** Ann is on a child node. Her next connection goes to `other`, in this process. */
  async function deployment(clientOptions) {
    const prefix = randomUUID();
    const start = (program) =>
      startChild(new URL(`programs/${program}`, import.meta.url), { args: [redis.url, prefix] });
    const child = start("node.js");
    const other = await startNode({ store: openRedisStore(redis.url, { prefix }) });
    const proxy = await startProxy((await child.next("ready")).port);
    onTestFinished(() => proxy.close());
    const ann = await connected(proxy, "ann", clientOptions);
    proxy.retarget(other.port);
    return { child, other, proxy, ann, start };
  }

  it("counts a killed node's peer as offline, and removes it", async () => {
    const { child, other, proxy, ann } = await deployment({ socketOptions: { reconnection: false } });
    const { hub } = startWorker({ store: other.hub.store, probeTimeoutMs: 100 });
    expect(await other.hub.to("ann").isOnline()).toBe(true);
    proxy.blackhole("down");
    const call = failureOf(other.hub.to("ann").emitWithAck("note", 1));
    await until(async () => (await hub.store.describe("ann")).outbox.messages === 1);
    await child.kill();
    expect(await hub.to("ann").isOnline()).toBe(false);
    expect(await other.hub.all().online().enqueue("note", 2)).toEqual([]);
    expect(await hub.to("ann").remove()).toBe(1);
    expect(await call).toMatchObject({ code: "PEER_REMOVED", delivered: "unknown" });
    expect([await hub.store.describe("ann"), ann.notes]).toEqual([undefined, []]);
  });

  it("goes on in both directions when a node is killed", async () => {
    const { child, other, proxy, ann } = await deployment();
    other.hub.on("peer", (peer) => peer.handle("hang", (_, info) => info));
    const hanging = ann.gd.emitWithAck("hang");
    const { key } = await child.next("hanging");
    proxy.blackhole("down");
    const pushed = ann.gd.emitWithAck("push", range(100));
    other.hub.on("peer", (peer) => peer.handle("push", () => {}));
    await until(async () => (await other.hub.store.describe("ann")).outbox.messages === 100);
    const calls = range(100, 100).flatMap((n) => [
      other.hub.to("ann").emitWithAck("note", n),
      ann.gd.emitWithAck("echo", n),
    ]);
    await child.kill();
    proxy.cut();
    expect(await hanging).toMatchObject({ key, redelivered: true });
    expect(await Promise.all(calls)).toEqual(range(100, 100).flatMap((n) => [`ann got ${n}`, n]));
    await pushed;
    expect([ann.notes, ann.seen.reset, ann.seen.superseded]).toEqual([range(200), [], []]);
  });

  it("refuses the late commit and acks of an owner whose event loop was blocked", async () => {
    const { child, other, ann } = await deployment({ probeIntervalMs: 300, probeTimeoutMs: 1500 });
    const folder = tempDir();
    const files = { blocked: join(folder, "blocked"), released: join(folder, "released") };
    other.hub.on("peer", (peer) => peer.handle("block", () => "new owner").handle("later", (n) => n));
    const reply = ann.gd.emitWithAck("block", files);
    const sameFrame = ann.gd.emitWithAck("later", 0);
    await until(() => existsSync(files.blocked));
    expect(await Promise.all([reply, sameFrame, ann.gd.emitWithAck("later", 1)])).toEqual(["new owner", 0, 1]);
    const { owner } = await other.hub.store.describe("ann");
    writeFileSync(files.released, "");
    await child.next("superseded");
    expect(await child.next("undeliverable")).toMatchObject({ code: "SUPERSEDED", data: "from the old owner" });
    await other.hub.to("ann").emitWithAck("note", "from the new owner");
    await child.kill("SIGTERM");
    expect(child.messages.filter(({ type }) => type === "later")).toEqual([]);
    expect([ann.notes, other.seen.superseded]).toEqual([["from the new owner"], []]);
    expect(await other.hub.store.describe("ann")).toMatchObject({ owner });
  });

  it("hands over under load on SIGTERM with no repeat, and then exits by itself", async () => {
    const { child, other, ann } = await deployment();
    const handled = [];
    other.hub.on("peer", (peer) => peer.handle("later", (n) => void handled.push(n)));
    let sent = 0;
    const keepSending = async () => {
      while (!child.exit) await ann.gd.emitWithAck("later", sent++);
    };
    const senders = Promise.all(range(10).map(keepSending));
    await until(() => sent > 200);
    expect(await child.kill("SIGTERM")).toEqual({ code: 0, signal: null });
    await senders;
    const before = child.messages.filter(({ type }) => type === "later").map(({ n }) => n);
    expect([...before, ...handled]).toEqual(range(sent));
    expect(await child.next("call failed")).toMatchObject({ code: "CLOSED" });
    expect(child.stderr).toBe("");
  });

  it("routes a reply to a worker process, which then exits by itself", async () => {
    const { start } = await deployment();
    const worker = start("worker.js");
    expect([(await worker.exited).code, worker.stdout, worker.stderr]).toEqual([0, "ann got work\n", ""]);
  });
});
