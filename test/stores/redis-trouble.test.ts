import { randomBytes } from "node:crypto";
import { inspect } from "node:util";
import { Redis } from "ioredis";
import { Redis as Redis5 } from "ioredis-v5";
import type { SocketGDError, Store } from "socketgd";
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
  listNames,
  mailIds,
  openStore,
  retried,
  unavailable,
} from "./redis-helpers.js";

const MIB = 1024 * 1024;
const outOfMemory = { ...unavailable, message: expect.stringMatching(/OOM.*maxmemory/) };

function problemsOf(store: Store) {
  const all: SocketGDError[] = [];
  const stop = store.onProblem?.((error) => all.push(error));
  const matching = (pattern: RegExp) => all.filter(({ message }) => pattern.test(message));
  const first = (pattern: RegExp): Promise<SocketGDError> =>
    until(() => matching(pattern)[0], { what: () => `${pattern} among: ${all.join("; ")}` });
  return { all, stop, matching, first };
}

/** An address that refuses connections until `open` leads it to a Redis. */
async function closedAddress(args: string[] = []) {
  const server = await forTest(startRedis({ args }));
  await server.kill();
  return { server, url: server.url, open: () => server.restart() };
}

describe.skipIf(!hasRedis)("a Redis that cannot be used", () => {
  // With this time limit, only a report that waits for no call can arrive during the test.
  const patient = { timeoutMs: 3_600_000 };

  test.each([
    ["a URL", (url: string) => url],
    ["ioredis 6", (url: string) => forTest(new Redis(url))],
    ["ioredis 5", (url: string) => forTest(new Redis5(url))],
    ["a client that has not been connected", (url: string) => forTest(new Redis(url, { lazyConnect: true }))],
  ])("is reported at once, to a later listener too, and again in the next outage, with %s", async (_, connect) => {
    const { server, url, open } = await closedAddress();
    const store = openStore(await connect(url), patient);
    const early = problemsOf(store);
    const error = await early.first(/Cannot connect to Redis/);
    expect(error).toMatchObject(unavailable);
    expect(await problemsOf(store).first(/Cannot connect/)).toBe(error);

    await open();
    await until(async () => {
      const late = problemsOf(store);
      await retried(() => store.countRows("t"));
      late.stop?.();
      return late.all.length === 0;
    });
    expect(early.all).toEqual([error]);
    await server.kill();
    await until(() => early.all.length === 2);
  });

  test("has its eviction policy checked once it answers", async () => {
    const { url, open } = await closedAddress(["--maxmemory-policy", "allkeys-lru"]);
    const store = openStore(url, { timeoutMs: 1000 });
    const problems = problemsOf(store);
    expect(await store.warnings()).toEqual([]);
    await open();
    expect(await problems.first(/allkeys-lru/)).toMatchObject({ code: "STORE_UNSAFE" });
  });

  test("is warned of if it hides its eviction policy", async () => {
    const server = await forTest(startRedis());
    await server.command("ACL", "SETUSER", "default", "-info");
    const store = openStore(await forTest(new Redis(server.url, { enableReadyCheck: false })));
    expect(await store.warnings()).toMatchObject([{ code: "STORE_UNSAFE", message: expect.stringMatching("INFO") }]);
  });

  test("is reported when the application has closed its client", async () => {
    const server = await forTest(startRedis());
    const client = await forTest(new Redis(server.url));
    const store = openStore(client);
    const problems = problemsOf(store);
    await store.countRows("t");
    await client.quit();
    await problems.first(/client is closed/);
  });

  test("never has a password quoted from its answer", async () => {
    const args = ["--rename-command", "AUTH", "", "--rename-command", "HELLO", ""];
    const server = await forTest(startRedis({ args }));
    const store = openStore(`redis://:hunter2@127.0.0.1:${server.port}`, patient);
    const error = await problemsOf(store).first(/unknown command/);
    expect(inspect(error, { depth: null })).not.toContain("hunter2");
  });
});

describe.skipIf(!hasRedis).each([
  ["a URL", (url: string) => url],
  ["ioredis 6", (url: string) => forTest(new Redis(url))],
  ["ioredis 5", (url: string) => forTest(new Redis5(url))],
  ["ioredis 5 with no ready check", (url: string) => forTest(new Redis5(url, { enableReadyCheck: false }))],
])("a refused SELECT, with %s", (_, connect) => {
  test("is reported, and database 0 is neither written nor read", async () => {
    const server = await forTest(startRedis());
    await claim(openStore(server.url), "other");
    const store = openStore(await connect(`${server.url}/99`));
    const problems = problemsOf(store);
    await expect(store.append("a", appendOf(1, ["m"]))).rejects.toThrow(/DB index.*database number/);
    await expect(store.list()).rejects.toThrow(/DB index/);
    await problems.first(/DB index/);
    expect(await server.command("KEYS", "*")).toEqual(["socketgd:name:other"]);
  });

  test("holds work up only until it is allowed", async () => {
    const server = await forTest(startRedis());
    await server.command("ACL", "SETUSER", "default", "-select");
    const store = openStore(await connect(`${server.url}/3`));
    await expect(store.append("a", appendOf(1, ["m"]))).rejects.toThrow(/SELECT 3.*permissions/);
    await server.command("ACL", "SETUSER", "default", "+select");
    expect(await store.append("a", appendOf(1, ["m"]))).toBe("appended");
    expect([await listNames(store), await mailIds(store, "a")]).toEqual([["a"], ["m"]]);
    expect((await server.command("INFO", "keyspace")).match(/db\d+/g)).toEqual(["db3"]);
  });
});

describe.skipIf(!hasRedis)("a subscriber that Redis refuses", () => {
  test.each([
    ["for lack of permission", ["ACL", "SETUSER", "default", "-subscribe"], ["ACL", "SETUSER", "default", "+@all"]],
    ["at maxclients", ["CONFIG", "SET", "maxclients", "1"], ["CONFIG", "SET", "maxclients", "100"]],
  ])("%s is reported once, and watchers are called on a timer until it is back", async (_, breaking, mending) => {
    const server = await forTest(startRedis());
    const client = await forTest(new Redis(server.url));
    await client.call(...breaking);
    const store = openStore(client);
    const problems = problemsOf(store);
    let calls = 0;
    store.watch("a", () => calls++);
    expect(await problems.first(/Cannot subscribe/)).toMatchObject(unavailable);
    await until(() => calls >= 2);
    expect(problems.matching(/Cannot subscribe/)).toHaveLength(1);
    await problemsOf(store).first(/Cannot subscribe/);

    await client.call(...mending);
    await until(async () => {
      const late = problemsOf(store);
      return (await client.pubsub("CHANNELS")).length === 1 && late.all.length === 0;
    });
  });

  test("without a word is reported too", async () => {
    const server = await forTest(startRedis());
    const proxy = await forTest(startProxy(server.port));
    const store = openStore(`redis://127.0.0.1:${proxy.port}`);
    await store.countRows("t");
    proxy.refuse();
    store.watch("a", () => {});
    await problemsOf(store).first(/Cannot subscribe/);
  });
});

describe.skipIf(!hasRedis)("a failover behind one address", () => {
  const reconnectOnError = (error: Error) => error.message.includes("READONLY");

  test.each([
    ["a URL", (url: string) => url],
    ["ioredis 6 and reconnectOnError", (url: string) => forTest(new Redis(url, { reconnectOnError }))],
    ["ioredis 5 and reconnectOnError", (url: string) => forTest(new Redis5(url, { reconnectOnError }))],
  ])("takes writes and hints to the new master, with %s", async (_, connect) => {
    const [old, promoted] = await Promise.all([forTest(startRedis()), forTest(startRedis())]);
    const address = await forTest(startProxy(old.port));
    const store = openStore(await connect(`redis://127.0.0.1:${address.port}`));
    store.watch("a", () => {});
    await until(async () => (await old.command("PUBSUB", "CHANNELS")).length === 1);

    address.retarget(promoted.port);
    await old.command("REPLICAOF", promoted.host, promoted.port);
    await retried(() => store.append("a", appendOf(1, ["m"])));
    expect(await promoted.command("KEYS", "*")).toEqual(["socketgd:name:a"]);
    await until(async () => (await promoted.command("PUBSUB", "CHANNELS")).length === 1);
  });
});

describe.skipIf(!hasRedis)("a full Redis", () => {
  async function filled(fill: (store: Store) => Promise<unknown>) {
    const server = await forTest(startRedis());
    const store = openStore(server.url);
    await fill(store);
    await server.command("CONFIG", "SET", "maxmemory", "1");
    return { server, store };
  }

  test("takes every step from a claim to an empty name", async () => {
    const { server, store } = await filled((store) => store.append("a", appendOf(1, ["m1", "m2"])));
    const { token } = await claim(store, "a");
    const backlog = { messages: 1, bytes: 1, oldestAt: 1 };
    expect(await store.commit("a", commitOf(token, 1, { identity: "x" }))).toBe("mail");
    expect(await store.readMail("a", { token, sequence: 1 }, 1)).toMatchObject([{ id: "m1" }]);
    expect(await store.withdraw("a", "m2")).toBe(true);
    expect(await store.commit("a", commitOf(token, 2, { chunk: "x" }, { takeMail: ["m1"], backlog }))).toBe(
      "committed",
    );
    expect(await store.commit("a", commitOf(token, 3, { cursor: "x" }, { backlog }))).toBe("committed");
    expect(await store.commit("a", commitOf(token, 4, { chunk: null }))).toBe("committed");
    await expect(store.commit("a", commitOf(token, 5, { chunk: "x" }))).rejects.toMatchObject(outOfMemory);
    expect(await store.release("a", token, true)).toBe(true);
    expect(await server.command("HEXISTS", "socketgd:name:a", "state")).toBe(0);
  });

  test("refuses new data even behind a deletion in the same batch", async () => {
    const { server, store } = await filled((store) => store.append("a", appendOf(1, ["m1", "m2"])));
    const outcomes = await Promise.allSettled([
      store.withdraw("a", "m1"),
      store.append("a", appendOf(2, ["m3"])),
      claim(store, "b"),
      store.writeRows("t", [{ key: "k", value: bytes("v") }]),
    ]);
    expect(outcomes).toMatchObject([{ value: true }, ...Array(3).fill({ reason: outOfMemory })]);
    expect([await server.command("DBSIZE"), await mailIds(store, "a")]).toEqual([1, ["m2"]]);
  });

  test("takes rows that replace, expire or have limits, and expiring ones only up to a reserve", async () => {
    const value = bytes("v");
    const { store } = await filled((store) => store.writeRows("t", [{ key: "old", value }]));
    expect(await store.writeRows("t", [{ key: "old", value: bytes("w") }])).toBe(true);
    expect(
      await store.writeRows("t", [
        { key: "new", value },
        { key: "old", value: null },
      ]),
    ).toBe(true);
    expect(await store.writeRows("limited", [{ key: "k", value }], { maxRows: 5 })).toBe(true);
    expect(await store.writeRows("brief", [{ key: "k", value: Buffer.alloc(16 * MIB), ttlMs: 600_000 }])).toBe(true);
    await expect(store.writeRows("brief", [{ key: "l", value, ttlMs: 600_000 }])).rejects.toMatchObject(outOfMemory);
  });
});

describe.skipIf(!hasRedis)("calls that Redis would refuse on every repeat", () => {
  test("values and batches over Redis's lowest size limits are stored whole", async () => {
    const args = ["--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "1mb"];
    const store = openStore((await forTest(startRedis({ args }))).url);
    const large = randomBytes(2 * MIB + 1);
    const small = Array.from({ length: 2000 }, (_, index): [string, Buffer] => [`${index}`, randomBytes(1000)]);
    const records = new Map([["large", large], ...small]);
    const { token } = await claim(store, "a");
    await store.commit("a", { ...commitOf(token, 1), records });
    await store.append("a", { ...appendOf(1, []), mail: [{ id: "m", messages: 1, bytes: large }] });
    await store.writeRows("t", [{ key: "k", value: large }]);

    const stored = await store.peek("a");
    expect([...records].filter(([key, value]) => !value.equals(stored.records.get(key))).map(([key]) => key)).toEqual(
      [],
    );
    expect(large.equals(stored.mail[0].bytes)).toBe(true);
    expect(await store.writeRows("t", [{ key: "k", value: null, expect: large }])).toBe(true);
  });

  test("a damaged name fails for good, and hides no other", async () => {
    const server = await forTest(startRedis());
    const store = openStore(server.url);
    for (const name of ["a", "b"]) await store.append(name, appendOf(1, ["m1"]));
    await server.command("HDEL", "socketgd:name:a", "l:m1");
    const damaged = { code: "STORE_FORMAT", message: expect.stringMatching(/name:a" is damaged/) };
    await expect(store.append("a", appendOf(2, ["m2"]))).rejects.toMatchObject(damaged);
    expect(await listNames(store)).toEqual(["b"]);
  });
});
