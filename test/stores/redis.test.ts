import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import { Redis } from "ioredis";
import { Redis as Redis5 } from "ioredis-v5";
import { RedisStore } from "socketgd/redis";
import { describe, expect, test } from "vitest";
import { hasRedis } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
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

async function setUp({ args, ...options } = {}) {
  const server = await forTest(startRedis({ args }));
  const client = await forTest(new Redis(server.url));
  return { server, client, store: openStore(client, options) };
}

const range = (count) => Array.from({ length: count }, (_, index) => index);
const scriptCalls = async (server) =>
  (await infoNumber(server, /cmdstat_evalsha:calls=(\d+)/)) + (await infoNumber(server, /cmdstat_eval:calls=(\d+)/));
const otherClients = async (client) => (await client.client("LIST")).trim().split("\n").length - 1;

test.each([
  [undefined, {}],
  [{ host: "127.0.0.1" }, {}],
  ["http://:secret@127.0.0.1", {}],
  ["redis://:sec/ret@127.0.0.1:x", {}],
  ["redis://127.0.0.1", { prefix: "" }],
  ["redis://127.0.0.1", { waitForReplicas: 0.5 }],
  ["redis://127.0.0.1", { timeoutMs: Infinity }],
])("refuses %j with %j", (target, options) => {
  let error;
  try {
    new RedisStore(target, options);
  } catch (thrown) {
    error = thrown;
  }
  expect(error.code).toBe("INVALID_ARGUMENT");
  expect(inspect(error)).not.toMatch(/sec.?ret/);
});

describe.skipIf(!hasRedis)("keys", () => {
  test("a name is one key, under the client's keyPrefix, and holds no payload once it is drained", async () => {
    const { server, client } = await setUp();
    const store = openStore(await forTest(new Redis(server.url, { keyPrefix: "app:" })));
    const { token } = await claim(store, "a:{b}");
    await store.commit("a:{b}", commitOf(token, 1, { chunk: "payload" }));
    await store.append("a:{b}", appendOf(1, ["m1", "m2"]));
    const key = "app:socketgd:name:a%3A%7Bb%7D";
    expect(await client.keys("*")).toEqual([key]);

    await store.commit("a:{b}", commitOf(token, 2, { chunk: null }, { takeMail: ["m1", "m2"] }));
    expect((await client.hvals(key)).join()).not.toContain("payload");
  });

  test("prefixes that extend or match one another see only their own names", async () => {
    const { client } = await setUp();
    const prefixes = ["a", "a:name", "a:name:x", "a*", "?", "[a]", "a\\"];
    const names = ["x", "name:x", "x:name:x", "*", "%2A", "\0 é😀"].sort();
    const stores = prefixes.map((prefix) => openStore(client, { prefix }));
    for (const store of stores) for (const name of names) await claim(store, name);
    expect(await client.dbsize()).toBe(prefixes.length * names.length);
    for (const store of stores) expect(await listNames(store)).toEqual(names);
    await expect(claim(stores[0], "\ud800")).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  });

  test("a forgotten name still knows a repeated append, then expires unless it is used again", async () => {
    const { client, store } = await setUp();
    await store.append("a", appendOf(1, ["m1"]));
    const { token } = await claim(store, "a");
    await store.commit("a", commitOf(token, 1, { chunk: "payload" }, { takeMail: ["m1"] }));
    expect(await store.release("a", token, true)).toBe(true);
    await store.append("a", appendOf(1, ["m1"]));
    expect(await store.describe("a")).toBeUndefined();
    expect(await client.pttl("socketgd:name:a")).toBeGreaterThan(3_000_000);
    await store.append("a", appendOf(2, ["m2"]));
    expect(await client.pttl("socketgd:name:a")).toBe(-1);
  });

  test("writers that have been silent for over an hour are cleared away", async () => {
    const { client, store } = await setUp();
    for (const index of range(10)) await store.append("a", appendOf(1, [], `old${index}`));
    const longAgo = Buffer.alloc(16);
    longAgo.writeDoubleBE(1);
    for (const index of range(10)) await client.hset("socketgd:name:a", `w:old${index}`, longAgo);
    for (const index of range(10)) await store.append("a", appendOf(1, [], `new${index}`));
    const writers = (await client.hkeys("socketgd:name:a")).filter((field) => field.startsWith("w:"));
    expect(writers.sort()).toEqual(range(10).map((index) => `w:new${index}`));
  });

  test("a newer format is refused by name and left untouched, and its batch mates go on", async () => {
    const { server, client, store } = await setUp();
    await client.hset("socketgd:name:new", "version", "2", "r:chunk", "x");
    await client.rpush("socketgd:name:list", "x");
    await client.zadd("socketgd:table:new", 0, "h2:");
    const changes = () => infoNumber(server, /rdb_changes_since_last_save:(\d+)/);
    const before = await changes();
    const calls = (name) => [
      claim(store, name),
      store.commit(name, commitOf(1, 1, {}, { replace: true })),
      store.release(name, 0, true),
      store.append(name, appendOf(1, ["m"])),
      store.readMail(name, { token: 0, sequence: 0 }, 1),
      store.withdraw(name, "m"),
      store.describe(name),
      store.peek(name),
    ];
    const rowCalls = [
      store.writeRows("new", [{ key: "k", value: null }]),
      store.getRows("new", ["k"]),
      store.scanRows("new", { limit: 1 }),
      store.countRows("new"),
    ];
    const refused = (pattern) => (call) =>
      expect(call).rejects.toMatchObject({ code: "STORE_FORMAT", message: expect.stringMatching(pattern) });
    await Promise.all([
      ...[...calls("new"), ...rowCalls].map(refused(/:new" has format version 2/)),
      ...calls("list").map(refused(/:list" has an unknown format/)),
    ]);
    expect(await changes()).toBe(before);

    const outcomes = await Promise.allSettled(["a", "new", "b"].map((name) => claim(store, name)));
    expect(outcomes.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "fulfilled"]);
    expect(await listNames(store)).toEqual(["a", "b"]);
  });

  test("opens version 1 as it was first written", async () => {
    const { client, store } = await setUp();
    const doubles = (...values) => Buffer.from(new Float64Array(values).buffer).swap64();
    const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
    await client.hset("socketgd:name:a%20b", {
      version: "1",
      state: doubles(1700, 4, 1800, 2, 30, 1750),
      claim: "c1",
      owner: "node-1",
      mailbox: join(doubles(1, 3, 5, 7, 0, 1900, 1, 2), "\x02m1\x02m1"),
      "r:chunk": "record",
      "m:m1": "hello",
      "l:m1": join(doubles(7, 3, 5, 1900), "\0\0"),
      "w:writer": doubles(9, 1900),
      "q:1": "writer",
    });
    const rows = [join("h1:", doubles(2, 4)), join("ra\0", doubles(0), "one"), join("rb\0", doubles(5), "x")];
    await client.zadd("socketgd:table:t", ...[...rows, join("x", doubles(5), "b")].flatMap((member) => [0, member]));

    expect(await store.describe("a b")).toEqual({
      name: "a b",
      owner: "node-1",
      activeAt: 1800,
      outbox: { messages: 2, bytes: 30, oldestAt: 1750 },
      mailbox: { messages: 3, bytes: 5, oldestAt: 1900 },
    });
    expect(await store.claim("a b", { claimId: "c1", owner: "node-1" })).toEqual({
      token: 1700,
      records: new Map([["chunk", bytes("record")]]),
    });
    await store.append("a b", appendOf(9, ["repeat"]));
    expect(await store.readMail("a b", { token: 1700, sequence: 4 }, 100)).toEqual([
      { id: "m1", messages: 3, bytes: bytes("hello") },
    ]);
    expect(await store.scanRows("t", { limit: 9 })).toEqual([{ key: "a", value: bytes("one") }]);
    await store.writeRows("t", [{ key: "a", value: null }]);
    expect(await client.exists("socketgd:table:t")).toBe(0);
  });
});

describe.skipIf(!hasRedis)("cost", () => {
  test("the calls of one turn share scripts, and a bad call spoils none of them", async () => {
    const { server, store } = await setUp();
    const bad = store.append("bad", { ...appendOf(1, ["m"]), writer: undefined });
    const good = range(10_000).map((index) => store.append(`peer${index}`, appendOf(1, ["m"])));
    await expect(bad).rejects.toThrow();
    expect(new Set(await Promise.all(good))).toEqual(new Set(["appended"]));
    expect(await scriptCalls(server)).toBeLessThan(100);
    expect(await listNames(store)).toHaveLength(10_000);
  });

  test("append, readMail, withdraw and commit run the same commands whatever the backlog", async () => {
    const { server, client, store } = await setUp();
    const commandsWith = async (backlog) => {
      const name = `n${backlog}`;
      const { token } = await claim(store, name);
      await store.commit(name, commitOf(token, 1, Object.fromEntries(range(backlog).map((index) => [index, "x"]))));
      await store.append(name, appendOf(1, range(backlog).map(String)));
      await client.config("RESETSTAT");
      await store.append(name, appendOf(2, ["last"]));
      await store.readMail(name, { token, sequence: 1 }, 1);
      await store.withdraw(name, "5");
      await store.commit(name, commitOf(token, 2, { 0: null, new: "x" }, { takeMail: ["0"] }));
      return (await server.command("INFO", "commandstats")).match(/cmdstat_h(?!ello)\w+:calls=\d+/g).sort();
    };
    expect(await commandsWith(10_000)).toEqual(await commandsWith(10));
  });

  test("a large name is read in pages, and reading writes nothing", async () => {
    const { server, store } = await setUp();
    const { token } = await claim(store, "a");
    const commit = commitOf(token, 1, Object.fromEntries(range(5000).map((index) => [index, `${index}`.repeat(70)])));
    const ids = range(300).map(String);
    await store.commit("a", commit);
    await store.append("a", appendOf(1, ids));
    expect((await claim(store, "a")).records).toEqual(commit.records);
    expect(await infoNumber(server, /cmdstat_hscan:calls=(\d+)/)).toBeGreaterThan(20);

    const changes = () => infoNumber(server, /rdb_changes_since_last_save:(\d+)/);
    const before = await changes();
    expect(await mailIds(store, "a")).toEqual(ids);
    expect(await listNames(store)).toEqual(["a"]);
    await Promise.all([store.scanRows("t", { limit: 1 }), store.getRows("t", ["k"]), store.countRows("t")]);
    expect(await changes()).toBe(before);
  });

  test("a claim never returns part of a name that vanished between its pages", async () => {
    const { client, store } = await setUp();
    const { token } = await claim(store, "a");
    await store.commit("a", commitOf(token, 1, Object.fromEntries(range(2000).map((index) => [index, "x"]))));
    const sendCommand = client.sendCommand.bind(client);
    client.sendCommand = (command) => {
      if (command.name === "hscan" && command.args[1] !== "0") void client.del("socketgd:name:a");
      return sendCommand(command);
    };
    await expect(claim(store, "a")).rejects.toMatchObject(unavailable);
  });
});

describe.skipIf(!hasRedis)("faults", () => {
  test.each([
    ["ioredis 6", (url) => new Redis(url)],
    ["ioredis 5", (url) => new Redis5(url)],
    ["a client that does not resend", (url) => new Redis(url, { autoResendUnfulfilledCommands: false })],
  ])("a call whose reply is lost takes effect once, with %s", async (_, connect) => {
    const server = await forTest(startRedis());
    const proxy = await forTest(startProxy(server.port));
    const store = openStore(await forTest(connect(`redis://127.0.0.1:${proxy.port}`)), { timeoutMs: 500 });
    const losingReply = async (call) => {
      await retried(() => store.countRows("t"));
      const [result] = await Promise.all([retried(call), proxy.cutAfter(1, "down")]);
      return result;
    };
    const { token } = await losingReply(() => store.claim("a", { claimId: "c", owner: "o" }));
    expect(await losingReply(() => store.append("a", appendOf(1, ["m1", "m2"])))).toBe("appended");
    expect(await losingReply(() => store.commit("a", commitOf(token, 1, {}, { takeMail: ["m1"] })))).toBe("mail");
    expect(await losingReply(() => store.writeRows("t", [{ key: "k", value: bytes("v"), expect: null }]))).toBe(true);
    expect(await retried(() => mailIds(store, "a"))).toEqual(["m2"]);
    expect(proxy.cuts).toBe(4);
  });

  test("after a restart, work and hints resume, and what was not saved shows as lost", async () => {
    const server = await forTest(startRedis());
    const store = openStore(server.url, { timeoutMs: 500 });
    const { token } = await retried(() => claim(store, "a"));
    await retried(() => store.commit("a", commitOf(token, 1, { saved: "x" })));
    await server.command("SAVE");
    await retried(() => store.commit("a", commitOf(token, 2, { unsaved: "x" })));
    const watcher = await watchLive(store, "a");

    await server.kill();
    await expect(store.describe("a")).rejects.toMatchObject(unavailable);
    expect(await store.warnings()).toEqual([]);
    await watcher.after(() => server.restart());
    expect(await retried(() => store.commit("a", commitOf(token, 3)))).toBe("lost");
    await watcher.after(() => retried(() => store.notify("a")));
  });

  test("calls keep their order across SCRIPT FLUSH", async () => {
    const { server, client, store } = await setUp();
    const { token } = await claim(store, "a");
    await client.script("FLUSH");
    const results = await Promise.all(range(1000).map((index) => store.commit("a", commitOf(token, index + 1))));
    expect(new Set(results)).toEqual(new Set(["committed"]));
    expect(await infoNumber(server, /cmdstat_eval:calls=(\d+)/)).toBe(2);
  });

  test("eviction is warned of, takes a name or a table whole, and shows as lost", async () => {
    const { client, store } = await setUp({ args: ["--rename-command", "CONFIG", "SETTINGS"] });
    expect(await store.warnings()).toEqual([]);
    const { token } = await claim(store, "a");
    await store.commit("a", commitOf(token, 1, { chunk: "x" }));
    await store.append("a", appendOf(1, ["m"]));
    await store.writeRows("t", [{ key: "k", value: bytes("v"), ttlMs: 60_000 }]);

    await client.call("SETTINGS", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1");
    await until(async () => (await client.dbsize()) === 0);
    await client.call("SETTINGS", "SET", "maxmemory", "0");
    expect(await store.warnings()).toMatchObject([
      { code: "STORE_UNSAFE", message: expect.stringMatching("allkeys-lru") },
    ]);
    expect(await store.readMail("a", { token, sequence: 1 }, 0)).toBe("lost");
    expect(await store.commit("a", commitOf(token, 2))).toBe("lost");
    expect(await store.commit("a", commitOf(token, 2, { chunk: "x" }, { replace: true }))).toBe("committed");
    expect(await store.writeRows("t", [{ key: "k", value: bytes("w"), expect: null }])).toBe(true);
    expect(await store.countRows("t")).toBe(1);
  });

  test.each([
    ["out of memory", /maxmemory/, ["maxmemory", "1"], ["maxmemory", "0"]],
    ["short of replicas", /NOREPLICAS/, ["min-replicas-to-write", "1"], ["min-replicas-to-write", "0"]],
  ])("a Redis that is %s refuses writes whole, and still serves reads", async (_, remedy, breaking, mending) => {
    const { client, store } = await setUp();
    const { token } = await claim(store, "a");
    const before = await client.dumpBuffer("socketgd:name:a");
    const writes = () => [
      store.commit("a", commitOf(token, 1, { chunk: "x" })),
      store.append("a", appendOf(1, ["m"])),
      claim(store, "b"),
      store.writeRows("t", [{ key: "k", value: bytes("v") }]),
    ];
    await client.config("SET", ...breaking);
    const refusal = { ...unavailable, message: expect.stringMatching(remedy) };
    await Promise.all([
      ...writes().map((write) => expect(write).rejects.toMatchObject(refusal)),
      expect(store.describe("a")).resolves.toMatchObject({ owner: "test" }),
    ]);
    expect(await client.dumpBuffer("socketgd:name:a")).toEqual(before);
    expect(await client.dbsize()).toBe(1);
    await client.config("SET", ...mending);
    expect(await Promise.all(writes())).toMatchObject(["committed", "appended", {}, true]);
  });

  test("a commit that frees memory goes through whole when Redis is full", async () => {
    const { client, store } = await setUp();
    const { token } = await claim(store, "a");
    await store.commit("a", commitOf(token, 1, { chunk: "x" }));
    await client.config("SET", "maxmemory", "1");
    expect(await store.commit("a", commitOf(token, 2, { chunk: null, cursor: "y" }))).toBe("committed");
    expect([...(await store.peek("a")).records.keys()]).toEqual(["cursor"]);
  });

  test("a user who may not publish is told so before anything is written", async () => {
    const { server, client } = await setUp();
    await client.acl("SETUSER", "app", "on", ">pass", "~socketgd:*", "+@all");
    const store = openStore(`redis://app:pass@127.0.0.1:${server.port}`);
    await expect(store.append("a", appendOf(1, ["m"]))).rejects.toThrow(/permissions/);
    expect(await client.dbsize()).toBe(0);
  });

  test("the permissions that the docs list are enough", async () => {
    const { server, client } = await setUp();
    const docs = readFileSync(new URL("../../docs/redis.md", import.meta.url), "utf8");
    await client.acl(...docs.match(/^ACL (.*)$/m)[1].split(" "));
    const store = openStore(`redis://socketgd:password@127.0.0.1:${server.port}`);
    const watcher = await watchLive(store, "a");
    const { token } = await claim(store, "a");
    await watcher.after(() => store.append("a", appendOf(1, ["m"])));
    await store.commit("a", commitOf(token, 1, { chunk: "x" }, { takeMail: ["m"] }));
    await Promise.all([store.list(), store.peek("a"), store.writeRows("t", [{ key: "k", value: bytes("v") }])]);
    await store.warnings();
    expect(await store.release("a", token, true)).toBe(true);
    expect(await client.acl("LOG")).toEqual([]);
  });

  test("a wrong password is named as the cause and never shown", async () => {
    const server = await forTest(startRedis({ args: ["--requirepass", "right"] }));
    const store = openStore(`redis://:hunter2@127.0.0.1:${server.port}`, { timeoutMs: 200 });
    const failure = () => store.describe("a").catch((error) => /WRONGPASS/.test(error.message) && error);
    const error = await until(failure);
    expect(error).toMatchObject(unavailable);
    expect(inspect(error, { depth: null })).not.toContain("hunter2");
  });

  test("calls to a paused Redis time out and do not pile up on the application's client", async () => {
    const { server, client, store } = await setUp({ timeoutMs: 200 });
    await retried(() => store.describe("a"));
    await client.ping();
    server.signal("SIGSTOP");
    for (const sequence of range(5)) {
      await expect(store.append("a", appendOf(sequence + 1, ["m"]))).rejects.toMatchObject(unavailable);
    }
    expect(client.commandQueue.length).toBe(1);
    server.signal("SIGCONT");
    expect(await retried(() => mailIds(store, "a"))).toEqual(["m"]);
  });

  test("its own connections are replaced when they go silent", async () => {
    const server = await forTest(startRedis());
    const proxy = await forTest(startProxy(server.port));
    const store = openStore(`redis://127.0.0.1:${proxy.port}`, { timeoutMs: 500 });
    const watcher = await watchLive(store, "a");
    await watcher.after(() => proxy.blackhole());
    await watcher.after(() => retried(() => store.notify("a")));
  });
});

describe.skipIf(!hasRedis)("connections", () => {
  test("one subscriber serves all names, only while there are watchers", async () => {
    const { client, store } = await setUp();
    await claim(store, "a");
    expect(await otherClients(client)).toBe(0);
    const [first, ...others] = await Promise.all(range(50).map((index) => watchLive(store, `n${index}`)));
    expect(await otherClients(client)).toBe(1);
    for (const watcher of others) watcher.stop();
    await until(async () => (await client.pubsub("CHANNELS")).length === 1);
    await first.after(() => store.notify("n0"));
    first.stop();
    await until(async () => (await otherClients(client)) === 0);
    await watchLive(store, "n0");
  });

  test("close ends what the store opened, fails later calls, and leaves the application's client alone", async () => {
    const { server, client } = await setUp();
    await client.ping();
    const events = client.eventNames();
    const stores = [openStore(server.url), openStore(client), openStore(client, { waitForReplicas: 1 })];
    for (const store of stores) await Promise.all([store.describe("a"), watchLive(store, "a")]);
    for (const store of stores) {
      const pending = store.describe("a");
      await store.close();
      await expect(pending).rejects.toThrow(/closed/);
      await expect(store.list()).rejects.toThrow(/closed/);
    }
    await until(async () => (await otherClients(client)) === 0);
    expect(client.eventNames()).toEqual(events);
  });

  test("when the application quits its client, the store's connections go with it", async () => {
    const { server, client, store } = await setUp({ waitForReplicas: 1 });
    await Promise.all([store.describe("a"), watchLive(store, "a")]);
    await client.quit();
    await until(async () => (await infoNumber(server, /connected_clients:(\d+)/)) === 1);
    await expect(store.describe("a")).rejects.toThrow(/client is closed/);
  });
});
