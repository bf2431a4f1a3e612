// socket.io's own features that change how a hub's sockets and frames behave.
import { createAdapter } from "@socket.io/redis-streams-adapter";
import { Redis } from "ioredis";
import { Server } from "socket.io";
import parser from "socket.io-msgpack-parser";
import { MemoryStore } from "socketgd";
import { describe, expect, onTestFinished, test } from "vitest";
import { launchChromium, servePages } from "../support/chromium.js";
import { hasChromium, hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { codesOf, connected, openSocket, startClient, startNode, startServer, startWorker } from "./rig.js";

test("a hub on a dynamic namespace serves the children that came before it, and so does its successor", async () => {
  const { io, url } = await startServer();
  const parent = io.of(/^\/tenant-\d+$/);
  const store = new MemoryStore();
  const startHub = (label) => startWorker({ store }, parent).hub.on("peer", (peer) => peer.handle("who", () => label));
  const early = startClient({ url: `${url}/tenant-1` }, "ann");
  await until(() => early.socket.connected);

  const first = startHub("first");
  const later = startClient({ url: `${url}/tenant-2` }, "bob");
  const ask = () => Promise.all([early, later].map(({ gd }) => gd.emitWithAck("who")));
  expect(await ask()).toEqual(["first", "first"]);
  await first.close();
  expect([...parent.children].map((child) => child.listeners("connection"))).toEqual([[], []]);
  startHub("second");
  expect(await ask()).toEqual(["second", "second"]);
});

test("frames leave the application's connection state recovery as it is", async () => {
  const node = await startNode({ serverOptions: { connectionStateRecovery: {} } });
  const { gd, socket } = await connected(node, "ann");
  const news = [];
  socket.on("news", (item) => news.push(item));
  node.io.emit("news", 1);
  await gd.emitWithAck("echo");
  socket.io.engine.close();
  node.io.once("connection", () => node.io.emit("news", 2));
  await until(() => news.length === 2);
  expect([socket.recovered, news, await gd.emitWithAck("echo", 3)]).toEqual([true, [1, 2], 3]);
});

test.skipIf(!hasRedis)("with the Redis streams adapter, notices arrive and no frame is in its stream", async () => {
  const redis = await startRedis();
  const client = new Redis(redis.url).on("error", () => {});
  const serverOptions = { connectionStateRecovery: {}, adapter: createAdapter(client) };
  const identify = ({ handshake }) => handshake.auth.user ?? Promise.reject(new Error("No user"));
  const node = await startNode({ serverOptions, identify });
  onTestFinished(async () => {
    await node.io.close();
    await redis.stop();
    client.disconnect();
  });
  const refused = startClient(node, undefined);
  const replaced = await connected(node, "ann");
  await connected(node, "ann");
  await until(() => refused.seen.error.length > 0 && replaced.seen.superseded.length > 0);
  expect(codesOf(refused.seen.error)).toEqual(["REFUSED"]);

  node.io.emit("plain news");
  const streamText = async () => JSON.stringify(await client.xrange("socket.io", "-", "+"));
  await until(async () => (await streamText()).includes("plain news"));
  expect(await streamText()).not.toContain("socketgd");
});

test("a socket that sends too many event names on the 1.x wire is dropped, and that is reported", async () => {
  const node = await startNode();
  const socket = openSocket(node, "ann", { reconnection: false });
  for (let id = 0; id < 1100; id++) socket.emit(`event ${id}`, { socketgd: id, msg: id });
  const [error] = await until(() => node.seen.error[0]);
  expect(error).toMatchObject({ code: "BAD_FRAME", message: expect.stringContaining("too many event names") });
});

describe("socket.io's MessagePack parser", () => {
  const SIZES = [10, 2000, 20_000, 2_000_000];

  test("carries frames of every size in Node, also from a mailbox", async () => {
    const node = await startNode({ serverOptions: { parser }, store: new MemoryStore() });
    (await connected(node, "ann", { socketOptions: { parser } })).gd.handle("back", (text) => text);
    for (const size of SIZES) expect(await node.hub.to("ann").emitWithAck("back", "x".repeat(size))).toHaveLength(size);
    expect(node.seen.error).toEqual([]);
  });

  test.skipIf(!hasChromium)("carries frames of every size in a page, and binary to a 1.x peer", async () => {
    const bundle = new URL("../../node_modules/socket.io-client/dist/socket.io.msgpack.min.js", import.meta.url);
    const site = await servePages({ "/socket.io.js": bundle });
    const io = new Server(site.server, { parser });
    const { hub, seen } = startWorker({}, io);
    hub.on("peer", (peer) => peer.handle("echo", (data) => data));
    const atOldPeer = new Promise((resolve) => io.of("/old").on("connection", (socket) => socket.on("file", resolve)));
    const browser = await launchChromium();
    onTestFinished(() => browser.close().then(() => io.close()));
    const page = await browser.newPage();
    await page.goto(site.url);
    const lengths = await page.evaluate(async (sizes) => {
      new window.SocketGD(window.io("/old"), { protocol: 1 }).emit("file", { bytes: new Uint8Array([1, 2]).buffer });
      const gd = new window.SocketGD(window.io());
      const echoes = await Promise.all(sizes.map((size) => gd.emitWithAck("echo", new Uint8Array(size))));
      return echoes.map(({ length }) => length);
    }, SIZES);
    expect([lengths, seen.error]).toEqual([SIZES, []]);
    expect((await atOldPeer).msg).toEqual({ bytes: Buffer.from([1, 2]) });
  });
});
