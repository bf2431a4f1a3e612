import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { Cluster } from "ioredis";
import pg from "pg";
import { FileStore } from "socketgd/file";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { systemClock } from "../../src/common/clock.js";
import { backlogOf, connected, openPostgresStore, openRedisStore, range, startNode, startWorker } from "../hub/rig.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { hasPostgres, hasRedis } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { startCluster, startRedis, startSentinelSet } from "../support/redis.js";
import { until } from "../support/wait.js";

const MAIN = join(root, "dist/cli/main.js");
const PAGE = readFileSync(join(root, "docs/operations.md"), "utf8");
const PASSWORD = "hunter2/@#";
const ENCODED = encodeURIComponent(PASSWORD);

const run = (args, env) => runProgram(process.execPath, [MAIN, "inspect", ...args], { env });

function inspector(...where) {
  const inspect = (...args) => run([...where, ...args]);
  const json = async (...args) => {
    const { code, stdout, stderr } = await inspect(...args, "--json");
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    return JSON.parse(stdout);
  };
  return { inspect, json };
}

function inFolder() {
  const folder = tempDir();
  const store = new FileStore(folder);
  onTestFinished(() => store.close());
  return { folder, store, ...inspector(folder) };
}

/** Each message expires in the mailbox of a peer that is away, as soon as it is stored. */
async function addDeadLetters({ store }, name, messages) {
  const deadlines = [];
  const after = (ms, run) => (ms > 1e9 ? (deadlines.push(run), () => {}) : systemClock.after(ms, run));
  const { hub } = startWorker({ store, clock: { ...systemClock, after } });
  await Promise.all(messages.map(([event, data, more]) => hub.to(name).enqueue(event, data, { ttlMs: 2e9, ...more })));
  for (const expire of deadlines) expire();
  await until(async () => (await hub.deadLetters.count()) === messages.length);
  await hub.close();
  return (await hub.deadLetters.list()).map(({ id }) => id);
}

function onAnyStore(open) {
  test("it shows a room's shared body as each member's message, and says if it is lost", async () => {
    const { store, json } = open();
    const { hub } = startWorker({ store });
    for (const name of ["ann", "bob"]) await hub.in("all").add(name);
    await hub.in("all").enqueue("news", "x".repeat(20_000));
    const { bytes, waiting } = await json("peer", "ann");
    expect(bytes).toBeGreaterThan(20_000);
    expect(waiting).toMatchObject([{ event: "news", bytes }]);
    const [{ key }] = await store.scanRows("shared-bodies", { limit: 1 });
    await store.writeRows("shared-bodies", [{ key, value: null }]);
    expect((await json("peer", "ann")).waiting).toMatchObject([{ event: "news", isLost: true }]);
  });

  test("it lists backlog, age and owner, and a live peer keeps its owner", async () => {
    const { store, inspect, json } = open();
    const node = await startNode({ store });
    const ann = await connected(node, "ann");
    const startedAt = Date.now();
    await (await node.peer("ann")).enqueue("unheard", "private");
    await Promise.all(range(3).map((index) => node.hub.to("bob").enqueue("note", index)));
    const storedAt = Date.now();
    const { owner } = await store.describe("ann");

    const { stdout } = await inspect();
    expect(stdout).toMatch(/^PEER +BACKLOG +SIZE +OLDEST +IDLE +OWNER\nbob +3 +\d+ B +\d+s +\d+s +-\nann +1 /);
    expect(stdout).toContain(owner);
    const askedAt = Date.now();
    const { totals, peers } = await json();
    expect(totals).toMatchObject({ peers: 2, messages: 4, deadLetters: 0 });
    expect(totals.oldestAgeMs).toBeGreaterThanOrEqual(askedAt - storedAt);
    expect(totals.oldestAgeMs).toBeLessThanOrEqual(Date.now() - startedAt);
    expect(peers).toMatchObject([
      { name: "bob", owner: null, mailbox: { messages: 3 }, outbox: { messages: 0, oldestAgeMs: null } },
      { name: "ann", owner, outbox: { messages: 1 } },
    ]);
    expect((await json("peer", "ann")).waiting).toMatchObject([{ place: "outbox", event: "unheard" }]);
    expect((await inspect("peer", "carl")).code).toBe(3);
    expect(await store.describe("carl")).toBeUndefined();
    expect(await ann.gd.emitWithAck("echo", 1)).toBe(1);
    expect([node.seen.superseded, (await store.describe("ann")).owner]).toEqual([[], owner]);
  });

  test("dead letters are listed, resent to a live client, removed and purged", async () => {
    const { store, inspect, json } = open();
    const node = await startNode({ store });
    const ann = await connected(node, "ann");
    ann.gd.handle("pay", () => Promise.reject(new Error("the till is shut")));
    for (const index of range(25)) await node.hub.to("ann").enqueue("pay", `private ${index}`);
    await until(async () => (await node.hub.deadLetters.count()) === 25);
    const letters = await node.hub.deadLetters.list();
    const ids = letters.map(({ id }) => id);

    const { stdout } = await inspect("dead-letters");
    expect(stdout).toMatch(/REJECTED, delivered: yes\n.*the till is shut/);
    expect(stdout).not.toContain("private");
    const page = await json("dead-letters", "--after", ids[2], "--limit", "12");
    expect([page.total, page.deadLetters.map(({ id }) => id)]).toEqual([25, ids.slice(3, 15)]);

    const paid = [];
    ann.gd.handle("pay", (data, { key, redelivered }) => void paid.push({ data, key, redelivered }));
    expect(await json("resend", ids[0])).toEqual({ results: [{ id: ids[0], result: "resent" }] });
    await until(() => paid.length === 1);
    expect(paid).toEqual([{ data: letters[0].data, key: letters[0].key, redelivered: true }]);
    expect(await inspect("remove", ids[0], ids[1])).toMatchObject({
      code: 3,
      stdout: `not found  ${ids[0]}\nremoved    ${ids[1]}\n`,
    });
    expect(await json("purge", "--yes")).toEqual({ purged: 23 });
    expect(await node.hub.deadLetters.count()).toBe(0);
  });
}

describe("a folder", () => {
  onAnyStore(inFolder);

  test("reading leaves the data file as it was", async () => {
    const { folder, store, json } = inFolder();
    const { hub } = startWorker({ store });
    await addDeadLetters(hub, "ann", [["note", 1]]);
    await hub.to("ann").enqueue("note", 2);
    await hub.close();
    const data = () => readFileSync(join(folder, "socketgd-v1/data.mdb"));
    const before = data();
    for (const action of [["peers"], ["peer", "ann"], ["dead-letters"]]) await json(...action);
    expect(data().equals(before)).toBe(true);
  });

  test("payloads and headers are printed only when asked for, and secret ones never", async () => {
    const { store, inspect, json } = inFolder();
    const { hub } = startWorker({ store });
    const messages = [
      ["open", "open-data", { headers: { h: "open-header" } }],
      ["login", "hidden-data", { headers: { h: "hidden-header" }, secret: true }],
    ];
    await addDeadLetters(hub, "ann", messages);
    for (const message of messages) await hub.to("ann").enqueue(...message);
    for (const args of [["peer", "ann"], ["dead-letters"]].flatMap((action) => [action, [...action, "--json"]])) {
      const [plain, asked] = await Promise.all([inspect(...args), inspect(...args, "--payloads")]);
      expect(plain.stdout).toContain("login");
      expect(plain.stdout).not.toMatch(/-data|-header/);
      expect(asked.stdout).toMatch(/open-data.*open-header/s);
      expect(asked.stdout).not.toContain("hidden");
    }
    const { code, stdout } = await inspect("resend", "--all");
    expect([code, stdout.match(/^(resent|secret)/gm).sort()]).toEqual([3, ["resent", "secret"]]);
    expect((await json("dead-letters")).deadLetters).toMatchObject([{ event: "login", secret: true }]);
    expect(await backlogOf(store, "ann")).toBe(3);
  });

  test("what is read and printed is bounded", async () => {
    const { store, inspect, json } = inFolder();
    const { hub } = startWorker({ store });
    const odd = { big: 2n ** 70n, bytes: Buffer.from("hi"), at: new Date(0), nan: NaN };
    const keys = await Promise.all(
      [odd, "x".repeat(50_000), ...range(60)].map((data) => hub.to("ann").enqueue("n", data)),
    );
    await Promise.all(range(300).map((index) => hub.to(`peer ${index}`).enqueue("note")));

    const { totals, peers } = await json("--limit", "2");
    expect([totals.peers, totals.messages, peers.map(({ name }) => name)]).toEqual([301, 362, ["ann", "peer 0"]]);
    const { waiting } = await json("peer", "ann", "--payloads");
    expect(waiting.map(({ key }) => key)).toEqual(keys.slice(0, 50));
    expect(waiting[0].data).toEqual({
      big: { $bigint: String(odd.big) },
      bytes: { $base64: "aGk=" },
      at: "1970-01-01T00:00:00.000Z",
      nan: { $number: "NaN" },
    });
    expect(waiting[1].data.$truncated).toHaveLength(10_000);
    expect(await json("peer", "ann", "--max-read-bytes", "50000")).toMatchObject({ messages: 62, waiting: null });
    expect((await inspect("peer", "ann", "--max-read-bytes", "50000")).stdout).toContain("were not read");
  });

  test("stored text cannot reach the terminal as control characters, and its printed form can be typed", async () => {
    const { store, inspect, json } = inFolder();
    const { hub } = startWorker({ store });
    const name = "a\x1b[2J\x9b31m\r\n\x7f\u202e\u2028\u{e0041}é";
    const message = [name, { [name]: name }, { headers: { [name]: name } }];
    await addDeadLetters(hub, name, [message]);
    await hub.to(name).enqueue(...message);
    const printed = (await inspect()).stdout.split("\n")[1].split(" ")[0];
    expect(printed).toBe(String.raw`a\u001b[2J\u009b31m\u000d\u000a\u007f\u202e\u2028\udb40\udc41é`);
    for (const action of [["peers"], ["peer", printed], ["dead-letters"]]) {
      for (const form of [[], ["--json"]]) {
        expect(await inspect(...action, ...form, "--payloads")).toMatchObject({
          code: 0,
          stdout: expect.stringMatching(/^[ -~é\n]+$/),
        });
      }
    }
    expect((await json("peer", name, "--payloads")).waiting).toMatchObject([{ event: name, data: { [name]: name } }]);
    const [id] = (await inspect("dead-letters")).stdout.split("\n");
    expect(await inspect("resend", id)).toMatchObject({ code: 0, stdout: `resent     ${id}\n` });
  });

  test("a resend to a full mailbox ends, and keeps the letter", async () => {
    const { store, inspect } = inFolder();
    const { hub } = startWorker({ store });
    const [id] = await addDeadLetters(hub, "ann", [["note", 1]]);
    const mail = [{ id: "many", messages: 100_000, bytes: new Uint8Array(1) }];
    await store.append("ann", { writer: "filler", sequence: 1, mail, maxMessages: 1e6, maxBytes: 1e6 });
    const { code, stderr } = await inspect("resend", id, "--timeout-ms", "200");
    expect([code, await hub.deadLetters.count()]).toEqual([1, 1]);
    expect(stderr).toMatch(/^Stopped after 0 of 1.*backlog\.\n$/);
  });

  test("a mistyped folder is an error and creates nothing, and a damaged store is a failure", async () => {
    const parent = tempDir();
    for (const path of [parent, join(parent, "dta")]) {
      expect(await run([path, "purge", "--yes"])).toMatchObject({ code: 2, stderr: expect.stringContaining(path) });
    }
    expect(readdirSync(parent)).toEqual([]);
    const { folder, store, inspect } = inFolder();
    await store.notify("ann");
    await store.close();
    writeFileSync(join(folder, "socketgd-v1/data.mdb"), "not a database");
    expect(await inspect()).toMatchObject({ code: 1, stderr: expect.stringContaining("damaged") });
  });

  test("a wrong command line changes nothing", async () => {
    const { store, inspect } = inFolder();
    const { hub } = startWorker({ store });
    const [id] = await addDeadLetters(hub, "ann", [["note", 1]]);
    const wrong = [
      ...["purge", "purge --yes --limit 50", `purge --yes ${id}`, "resend", `resend --all ${id}`, "remove --all"],
      ...["resend ann", "peer", "peers ann", "list", "--limit 0", "--limit 1.5", "--prefix a", "--schema a", "--jsn"],
    ];
    for (const line of wrong) {
      expect(await inspect(...line.split(" ")), line).toMatchObject({
        code: 2,
        stdout: "",
        stderr: expect.stringMatching(/./),
      });
    }
    expect([(await run([])).code, await hub.deadLetters.count()]).toEqual([2, 1]);
  });
});

test("--help and the manual agree on options, defaults and exit codes", async () => {
  const { code, stdout } = await run(["--help"]);
  const options = [...stdout.matchAll(/^ {2}(--[\w-]+).*?(?:\(default (\w+)\))?$/gm)].map((match) => match.slice(1));
  const documented = [...PAGE.matchAll(/^\| `(--[\w-]+)` +\| +(\w+)? *\|/gm)].map((match) => match.slice(1));
  expect([code, options.length]).toEqual([0, 9]);
  expect(documented).toEqual(options);
  expect(PAGE.match(/(?<=^\| )\d(?= )/gm)).toEqual(stdout.match(/(?<=^ {2})\d(?= )/gm));
});

describe.skipIf(!hasRedis)("Redis", () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  onAnyStore(() => {
    const prefix = randomUUID();
    return { store: openRedisStore(redis.url, { prefix }), ...inspector(redis.url, "--prefix", prefix) };
  });

  async function ownRedis(options) {
    const server = await startRedis(options);
    onTestFinished(() => server.stop());
    return server;
  }

  test("the manual's read-only user can read all of it, is never denied, and cannot purge", async () => {
    const server = await ownRedis();
    const { hub } = startWorker({ store: openRedisStore(server.url) });
    await addDeadLetters(hub, "ann", [["note", 1]]);
    await Promise.all(range(1500).map((index) => hub.to(`peer ${index}`).enqueue("note")));
    await hub.close();
    const rule = /^ACL SETUSER .*/m.exec(PAGE)[0].replace(">password", `>${PASSWORD}`);
    await server.command(...rule.split(" "));
    await server.command("CONFIG", "RESETSTAT");

    const { inspect, json } = inspector(`redis://inspector:${ENCODED}@${server.host}:${server.port}`);
    expect((await json()).totals).toMatchObject({ peers: 1501, messages: 1500, deadLetters: 1 });
    expect((await json("peer", "peer 7")).waiting).toHaveLength(1);
    expect((await json("dead-letters")).deadLetters).toHaveLength(1);
    expect(await server.command("ACL", "LOG")).toEqual([]);
    expect(await server.command("INFO", "commandstats")).not.toMatch(/cmdstat_(keys|hgetall):/);
    const { code, stdout, stderr } = await inspect("purge", "--yes");
    expect(code).toBe(1);
    expect(stdout + stderr + (await inspect()).stdout).not.toContain("hunter2");
  });

  test("a password can come from the environment, and no mistake prints it", async () => {
    const { host, port, url } = await ownRedis({ args: ["--requirepass", PASSWORD] });
    const at = `${host}:${port}`;
    expect((await run([url], { SOCKETGD_REDIS_PASSWORD: PASSWORD })).stdout).toMatch(/^0 peers.*prefix "socketgd"/);
    const good = `redis://:${ENCODED}@${at}`;
    const mistakes = [
      [1, /NOAUTH.*password/, url],
      [1, /WRONGPASS.*password/, `redis://:hunter2@${at}`],
      [1, /DB index/, `${good}/99`],
      [1, /Cannot use Redis/, good, "--sentinel", "main"],
      [2, /percent-encoded/, `redis://:${PASSWORD}@${at}`],
      [2, /percent-encoded/, `redis://${host}:${port}/hunter2@${at}`],
      [2, /percent-encoded/, `${url}?password=hunter2`],
      [2, /percent-encoded/, `redis:/:hunter2@${at}`],
      [2, /percent-encoded/, `reds://:hunter2@${at}`],
      [2, /percent-encoded/, `:hunter2@${at}`],
      [2, /--schema is for PostgreSQL/, good, "--schema", "a"],
      [2, /Give the store/, "peers", good],
      [2, /Use:/, good, "remove", good],
      [2, /option/, url, "--password:hunter2"],
    ];
    for (const [exitCode, says, ...args] of mistakes) {
      const { code, stdout, stderr } = await run(args);
      expect({ code, stdout, stderr }, args.join(" ")).toEqual({
        code: exitCode,
        stdout: "",
        stderr: expect.stringMatching(says),
      });
      expect(stderr).not.toContain("hunter2");
    }
  });

  test("a Redis that is down fails without waiting for the timeout, and a silent one at it", async () => {
    const server = await ownRedis();
    await server.kill();
    const down = await run([`redis://:hunter2@${server.host}:${server.port}`, "--timeout-ms", "3600000"]);
    expect(down).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Cannot use Redis at .*ECONNREFUSED.*\n$/) });
    expect(down.stderr).not.toContain("hunter2");

    const silent = createServer((socket) => socket.on("error", () => {}).resume());
    await once(silent.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void silent.close());
    const { code, stderr } = await run([`redis://127.0.0.1:${silent.address().port}`, "--timeout-ms", "300"]);
    expect([code, stderr]).toEqual([1, expect.stringMatching(/no answer in 300 ms|ETIMEDOUT/)]);
  });

  test("any node of a Cluster leads to all of it", async () => {
    const cluster = await startCluster();
    const client = new Cluster(cluster.addresses);
    onTestFinished(() => (client.disconnect(), cluster.stop()));
    const { hub } = startWorker({ store: openRedisStore(client) });
    await addDeadLetters(hub, "ann", [["note", 1]]);
    await Promise.all(range(30).map((index) => hub.to(`peer ${index}`).enqueue("note")));
    const { json } = inspector(cluster.nodes[1].url);
    expect((await json("resend", "--all")).results).toMatchObject([{ result: "resent" }]);
    expect((await json()).totals).toMatchObject({ peers: 31, messages: 31, deadLetters: 0 });
    expect((await json("peer", "ann")).waiting).toHaveLength(1);
  });

  test("a Sentinel leads to its master", async () => {
    const set = await startSentinelSet({ downAfterMs: 30_000 });
    onTestFinished(() => set.stop());
    await startWorker({ store: openRedisStore(set.master.url) })
      .hub.to("ann")
      .enqueue("note");
    const { inspect, json } = inspector(set.sentinel.url);
    expect((await json("--sentinel", set.name)).peers).toMatchObject([{ name: "ann", messages: 1 }]);
    expect(await inspect()).toMatchObject({ code: 2, stderr: expect.stringContaining("--sentinel") });
    expect(await inspect("--sentinel", "other")).toMatchObject({ code: 1, stderr: expect.stringContaining("master") });

    await set.sentinel.command("ACL", "SETUSER", "default", `>${PASSWORD}`);
    const withPassword = (password) =>
      run([set.sentinel.url, "--sentinel", set.name], { SOCKETGD_SENTINEL_PASSWORD: password });
    expect((await withPassword(PASSWORD)).stdout).toMatch(/^ann /m);
    expect(await withPassword("hunter2")).toMatchObject({ code: 1, stderr: expect.not.stringContaining("hunter2") });
  });
});

describe.skipIf(!hasPostgres)("PostgreSQL", () => {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());

  onAnyStore(() => {
    const schema = `Shop "${randomUUID()}"`;
    return { store: openPostgresStore(postgres.url, { schema }), ...inspector(postgres.url, "--schema", schema) };
  });

  /** A server with a store in the default schema, and the manual's read-only role, which needs a password. */
  async function withInspector() {
    const server = await startPostgres();
    onTestFinished(() => server.stop());
    const { hub } = startWorker({ store: openPostgresStore(server.url) });
    await addDeadLetters(hub, "ann", [["note", 1]]);
    await server.query(`create role inspector login password '${PASSWORD}'`);
    await server.query(PAGE.match(/^grant .* to inspector;$/gm).join("\n"));
    const rules = "host all inspector 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n";
    writeFileSync(join(server.dir, "data/pg_hba.conf"), rules);
    await server.query("select pg_reload_conf()");
    await until(() => server.log().includes("reloading configuration"));
    return { server, hub, at: `${server.host}:${server.port}` };
  }

  test("the manual's read-only role can read all of it, and is never denied", async () => {
    const { server, hub, at } = await withInspector();
    await Promise.all(range(250).map((index) => hub.to(`peer ${index}`).enqueue("note")));
    // The store is closed before the commit, so this mail stays where the transaction put it.
    const transaction = new pg.Client(server.url);
    await transaction.connect();
    onTestFinished(() => transaction.end());
    await transaction.query("begin");
    await hub.to("bob").enqueue("posted", 1, { transaction });
    await hub.close();
    await hub.store.close();
    await transaction.query("commit");

    const { json } = inspector(`postgresql://inspector:${ENCODED}@${at}/postgres`);
    expect((await json()).totals).toMatchObject({ peers: 252, messages: 251, deadLetters: 1 });
    expect((await json("peer", "peer 7")).waiting).toHaveLength(1);
    expect((await json("peer", "bob")).waiting).toMatchObject([{ place: "mailbox", event: "posted" }]);
    expect((await json("dead-letters")).deadLetters).toHaveLength(1);
    expect(server.log()).not.toContain("permission denied");
  });

  test("that role can change nothing, and is told why", async () => {
    const { hub, at } = await withInspector();
    const [{ id }] = await hub.deadLetters.list();
    const { inspect } = inspector(`postgres://inspector:${ENCODED}@${at}/postgres`);
    for (const action of [
      ["purge", "--yes"],
      ["remove", id],
      ["resend", id],
    ]) {
      const { code, stdout, stderr } = await inspect(...action);
      expect([code, stdout, stderr], action[0]).toEqual([1, "", expect.stringContaining("permission denied")]);
      expect(stderr).not.toContain("hunter2");
    }
    expect([await backlogOf(hub.store, "ann"), await hub.deadLetters.count()]).toEqual([0, 1]);
  });

  test("a password can come from the environment, and no mistake prints it", async () => {
    const { server, at } = await withInspector();
    const bare = `postgres://inspector@${at}/postgres`;
    const good = `postgres://inspector:${ENCODED}@${at}/postgres`;
    const found = { code: 0, stdout: expect.stringContaining(` in ${at}/postgres under the schema "socketgd".\n`) };
    expect(await run([bare], { PGPASSWORD: PASSWORD })).toMatchObject(found);
    expect(await run([`${bare}?password=${ENCODED}`])).toMatchObject(found);
    const mistakes = [
      [1, /Cannot use PostgreSQL.*Check the user name and password/, `postgres://inspector:hunter2@${at}/postgres`],
      [1, /Cannot use PostgreSQL.*Check the name of the database/, `${good}s`],
      [2, /percent-encoded/, `postgres://inspector:${PASSWORD}@${at}/postgres`],
      [2, /percent-encoded/, `postgres://${server.host}:${server.port}/hunter2@${at}/postgres`],
      [2, /percent-encoded/, `postgres:/inspector:hunter2@${at}/postgres`],
      [2, /postgres:.*percent-encoded/, `postgress://inspector:hunter2@${at}/postgres`],
      [2, /are for Redis/, good, "--prefix", "a"],
      [2, /Set schema/, good, "--schema", ""],
    ];
    for (const [exitCode, says, ...args] of mistakes) {
      const { code, stdout, stderr } = await run(args);
      expect([code, stdout, stderr], args.join(" ")).toEqual([exitCode, "", expect.stringMatching(says)]);
      expect(stderr).not.toContain("hunter2");
    }
  });

  test("a schema that is missing or holds no store is an error, and nothing is created", async () => {
    const objects = () => postgres.query("select oid from pg_namespace union select oid from pg_class order by 1");
    const before = await objects();
    for (const [schema, ...action] of [["mistyped"], ["mistyped", "purge", "--yes"], ["public", "dead-letters"]]) {
      expect(await run([postgres.url, "--schema", schema, ...action])).toMatchObject({
        code: 2,
        stderr: expect.stringContaining(`There is no store in the schema "${schema}"`),
      });
    }
    expect(await objects()).toEqual(before);
  });

  test("a server that is down fails without waiting for the timeout, and a silent one at it", async () => {
    const silent = createServer((socket) => socket.on("error", () => {}).resume());
    await once(silent.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void silent.close());
    const url = `postgres://ann:hunter2@127.0.0.1:${silent.address().port}/shop`;
    const slow = await run([url, "--timeout-ms", "300"]);
    expect(slow).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Cannot use PostgreSQL at .*timeout.*\n$/) });
    await once(silent.close(), "close");
    const down = await run([url, "--timeout-ms", "3600000"]);
    expect(down).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Cannot use PostgreSQL at .*ECONNREFUSED/) });
    expect(slow.stderr + down.stderr).not.toContain("hunter2");
  });
});
