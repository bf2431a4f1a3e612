import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MemoryStore, SocketGDError } from "socketgd";
import { FileStore } from "socketgd/file";
import { PostgresStore } from "socketgd/postgres";
import { RedisStore } from "socketgd/redis";
import { describe, expect, onTestFinished, test } from "vitest";
import { DeliveryQueue } from "../../src/adapters/delivery/index.js";
import { limitsFrom } from "../../src/adapters/delivery/limits.js";
import { currentInterchangeId, withInterchangeId } from "../../src/adapters/shared/targets.js";
import { backoffMs } from "../../src/common/retry.js";
import { tempDir } from "../support/cleanup.js";
import { hasPostgres, hasRedis } from "../support/needs.js";
import { freePort } from "../support/ports.js";
import { startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { closing, endpoint, faulty, QUICK, startHub } from "./delivery-helpers.js";

function open(destination, { limits, ...options } = {}) {
  const errors = [];
  const onError = (error) => errors.push(error);
  const queue = new DeliveryQueue({ name: "q", destination, onError, limits: { ...QUICK, ...limits }, ...options });
  return Object.assign(closing(queue), { errors });
}

async function sendOne(destination, options, body = { n: 1 }) {
  const queue = open(destination, options);
  const id = await queue.push({ key: "k", body });
  await queue.drained();
  return { id, queue, dead: await queue.deadLetters() };
}

const range = (length) => Array.from({ length }, (_, n) => n);
const down = () => Promise.reject(new Error("down"));

describe("HTTP", () => {
  test.each([
    [{ type: "basic", username: "ada", password: "pä:ss" }, "authorization", "Basic YWRhOnDDpDpzcw=="],
    [{ type: "bearer", token: "t0k" }, "authorization", "Bearer t0k"],
    [{ type: "api-key", key: "k3y" }, "x-api-key", "k3y"],
    [{ type: "api-key", key: "k3y", header: "X-Shop-Key" }, "x-shop-key", "k3y"],
  ])("sends the method, headers, idempotency key and auth %j", async (auth, header, value) => {
    const { url, requests } = await endpoint();
    const { id } = await sendOne({ url: `${url}/in?a=1`, method: "put", headers: { "X-Shop": "7" }, auth });
    const headers = { [header]: value, "x-shop": "7", "idempotency-key": id };
    expect(requests).toMatchObject([{ method: "PUT", url: "/in?a=1", json: { n: 1 }, headers }]);
  });

  test.each([408, 429, 500, 503])("retries %i with the same idempotency key", async (status) => {
    const { url, requests } = await endpoint(({ number }) => (number < 3 ? status : 204));
    const { id, dead } = await sendOne({ url });
    expect(requests.map(({ headers }) => headers["idempotency-key"])).toEqual([id, id, id]);
    expect(dead).toEqual([]);
  });

  test.each([400, 401, 404])("dead-letters %i at once, and names no secret", async (status) => {
    const { url, requests } = await endpoint(() => status);
    const { dead, queue } = await sendOne({
      url: `${url}/hunter2?k=hunter2`,
      auth: { type: "bearer", token: "hunter2" },
    });
    expect(requests).toHaveLength(1);
    expect(dead).toMatchObject([{ code: "HTTP_STATUS", attempts: 1, record: { body: { n: 1 } } }]);
    expect(queue.errors.map(({ code }) => code)).toEqual(["DEAD_LETTERED"]);
    expect(JSON.stringify([dead, queue.errors[0].message])).not.toContain("hunter2");
  });

  test("retries a hang, a stalled body and a cut connection", async () => {
    const { url, requests } = await endpoint(({ number }, response) => {
      if (number === 2) response.writeHead(200).write("half");
      if (number === 3) response.destroy();
      return number < 4 ? "hang" : 200;
    });
    expect((await sendOne({ url, timeoutMs: 300 })).dead).toEqual([]);
    expect(requests.length).toBeGreaterThanOrEqual(4);
  });

  test("hangs up on a request that is under way when the queue closes", async () => {
    let isHungUp = false;
    const { url, requests } = await endpoint((_, response) => (response.on("close", () => (isHungUp = true)), "hang"));
    const queue = open({ url, timeoutMs: 3_600_000 });
    await queue.push({ key: "k", body: 1 });
    await until(() => requests.length > 0);
    await queue.close();
    await until(() => isHungUp);
  });

  test("retries until a stopped server is back", async () => {
    const port = await freePort();
    const failures = [];
    const onRetry = (_, error) => failures.push(error.message);
    const queue = open({ url: `http://127.0.0.1:${port}` }, { onRetry, limits: { maxAttempts: Infinity } });
    await queue.push({ key: "k", body: "text" });
    expect(await until(() => failures[1])).toContain("ECONNREFUSED");
    const { requests } = await endpoint(undefined, port);
    await queue.drained();
    expect(requests).toMatchObject([{ text: "text" }]);
  });

  test.each([
    ["seconds", () => "1"],
    ["a date", () => new Date(Date.now() + 2100).toUTCString()],
  ])("Retry-After in %s holds back every key", async (_, header) => {
    const { url, requests } = await endpoint(({ number }) =>
      number > 1 ? 200 : [429, "", { "retry-after": header() }],
    );
    const queue = open({ url }, { limits: { concurrency: 1 } });
    await Promise.all(["a", "b"].map((key) => queue.push({ key, body: key })));
    await queue.drained();
    expect(requests).toHaveLength(3);
    expect(requests[1].at - requests[0].at).toBeGreaterThan(950);
  });

  test("caps Retry-After", async () => {
    const { url, requests } = await endpoint(({ number }) =>
      number > 1 ? 200 : [503, "", { "retry-after": "9".repeat(30) }],
    );
    await sendOne({ url }, { limits: { maxRetryAfterMs: 20 } });
    expect(requests).toHaveLength(2);
  });

  test("stops reading an endless response", async () => {
    const { url } = await endpoint((_, response) => (response.write(Buffer.alloc(5000)), "hang"));
    expect((await sendOne({ url, maxResponseBytes: 1000 })).dead).toMatchObject([{ code: "RESPONSE_TOO_LARGE" }]);
  });

  test.each([
    [302, "POST", '{"n":1}'],
    [307, "POST", '{"n":1}'],
    [303, "GET", ""],
  ])("follows a %i within the origin", async (status, method, text) => {
    const { url, requests } = await endpoint(({ number }) => (number > 1 ? 200 : [status, "", { location: "/new" }]));
    await sendOne({ url });
    expect(requests[1]).toMatchObject({ url: "/new", method, text });
  });

  test("follows no redirect to another origin, and no loop", async () => {
    const other = await endpoint();
    for (const location of [other.url, "/again"]) {
      const { url } = await endpoint(() => [307, "", { location }]);
      expect((await sendOne({ url })).dead).toMatchObject([{ code: "REDIRECT_REFUSED" }]);
    }
    expect(other.requests).toEqual([]);
  });
});

describe("other destinations", () => {
  test("a file gets a line for each record, even after a torn one, and only inside its directory", async () => {
    const directory = tempDir();
    writeFileSync(join(directory, "out.jsonl"), '{"half');
    const { queue } = await sendOne(
      { directory, fileName: "out.jsonl" },
      {},
      { text: "a\nb", big: 7n, raw: Buffer.of(1) },
    );
    expect(readFileSync(join(directory, "out.jsonl"), "utf8")).toBe(
      '{"half\n{"text":"a\\nb","big":"7","raw":"AQ=="}\n',
    );
    await queue.push({ key: "k", body: 1, fileName: "../out.jsonl" });
    await queue.drained();
    expect(await queue.deadLetters()).toMatchObject([{ code: "INVALID_ARGUMENT" }]);
  });

  test("a peer gets it, from a hub or a client, and a rejection is final", async () => {
    const { hub, connect } = await startHub();
    hub.on("peer", (peer) => peer.handle("audit", () => Promise.reject(new Error("no thanks"))));
    const seen = [];
    const gd = connect("ann").handle(
      "audit",
      (data, { headers }) => void seen.push([data, headers["socketgd-record"]]),
    );
    const { id } = await sendOne({ peer: hub.to("ann"), event: "audit" });
    expect(await until(() => seen[0])).toEqual([{ n: 1 }, id]);
    expect((await sendOne({ peer: gd, event: "audit" })).dead).toMatchObject([{ code: "REJECTED", attempts: 1 }]);
  });

  test("a function that never returns is timed out and told", async () => {
    const signals = [];
    const destination = (_, { signal, attempt }) => (signals.push(signal), attempt === 1 && new Promise(() => {}));
    await sendOne(destination, { limits: { attemptTimeoutMs: 30 } });
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
  });
});

describe("the queue", () => {
  test("backoff doubles up to its limit, with jitter", () => {
    const limits = limitsFrom({ minRetryDelayMs: 100, maxRetryDelayMs: 1000 });
    for (const [failures, top] of [
      [1, 100],
      [3, 400],
      [5000, 1000],
    ]) {
      const delays = range(100).map(() => backoffMs(failures, limits));
      expect(delays.every((delay) => delay >= top / 2 && delay <= top)).toBe(true);
      expect(new Set(delays).size).toBeGreaterThan(50);
    }
  });

  test("a record is sent under the correlation id that it was pushed under", async () => {
    const seen = [];
    const queue = open(() => seen.push(currentInterchangeId()));
    const push = () => queue.push({ key: "k", body: 1 });
    await Promise.all([withInterchangeId("a", push), push(), withInterchangeId("b", push)]);
    await queue.drained();
    expect(seen).toEqual(["a", undefined, "b"]);
  });

  test("an attempt that changes its record does not change the next attempt's", async () => {
    const seen = [];
    await sendOne((body, { attempt }) => (seen.push(body.n++), attempt === 1 && down()));
    expect(seen).toEqual([1, 1]);
  });

  test("records that come together are stored and removed together", async () => {
    const batches = [];
    const store = faulty(new MemoryStore(), (method, [, rows]) => {
      if (method === "writeRows") batches.push(rows.filter(({ key }) => key.startsWith("r/")).length);
    });
    const limits = { leaseMs: 3_600_000 };
    const queue = open(undefined, { store, limits, send() {}, sendList() {} });
    await Promise.all(range(400).map((body) => queue.push({ key: `k${body}`, body })));
    await queue.drained();
    expect(batches.filter(Boolean)).toEqual([400, 400]);
  });

  test("a failing key holds up only itself", async () => {
    const seen = [];
    const queue = open((body) => (body === "stuck" ? down() : seen.push(body)), { limits: { maxAttempts: Infinity } });
    for (const key of range(20)) await queue.push({ key: `bad${key}`, body: "stuck" });
    await queue.push({ key: "bad0", body: "behind" });
    await queue.push({ key: "good", body: "free" });
    await until(() => seen.length);
    expect(seen).toEqual(["free"]);
  });

  test("dead letters are bounded, and can be sent again", async () => {
    let up = false;
    const seen = [];
    const queue = open((n) => (up ? seen.push(n) : down()), { limits: { maxAttempts: 3, maxDeadLetters: 2 } });
    await Promise.all(range(3).map((body) => queue.push({ key: "k", body })));
    await queue.drained();
    expect(queue.errors).toHaveLength(3);
    expect((await queue.deadLetters()).map(({ attempts }) => attempts)).toEqual([3, 3]);
    up = true;
    expect(await queue.retryDeadLetters()).toBe(2);
    await queue.drained();
    expect(seen).toEqual([1, 2]);
    expect(await queue.stats()).toMatchObject({ queued: 0, queuedBytes: 0, deadLetters: 0, delivered: 2 });
  });

  test.each([
    [{ maxQueuedRecords: 2 }, "QUEUE_FULL"],
    [{ maxQueuedBytes: 2500 }, "QUEUE_FULL"],
    [{ maxRecordBytes: 1100 }, "MESSAGE_TOO_LARGE"],
  ])("refuses a record past %j, and keeps the others", async (limits, code) => {
    const queue = open(() => new Promise(() => {}), { limits });
    for (const key of ["a", "b"]) await queue.push({ key, body: "x".repeat(1000) });
    await expect(queue.push({ key: "c", body: "x".repeat(1200) })).rejects.toMatchObject({ code });
    expect(await queue.stats()).toMatchObject({ queued: 2, refused: 1 });
    await queue.close();
    expect(queue.errors).toMatchObject([{ code: "RECORDS_UNSENT" }]);
    await expect(queue.push({ key: "c", body: 1 })).rejects.toMatchObject({ code: "CLOSED" });
  });

  test.each(["before", "after"])("loses and reorders nothing when store calls fail %s they apply", async (when) => {
    let calls = 0;
    const store = faulty(new MemoryStore(), () => ++calls % 11 === 0 && when);
    const seen = [];
    const queue = open((n) => seen.push(n), { store, limits: { leaseMs: 100 } });
    for (const body of range(40)) await queue.push({ key: "k", body });
    await queue.drained();
    expect(seen.filter((n, index) => n !== seen[index - 1])).toEqual(range(40));
    expect(queue.errors[0].code).toBe("STORE_UNAVAILABLE");
  });

  test('a push whose write is in doubt is not refused with "no"', async () => {
    let writes = 0;
    const store = new MemoryStore();
    store.writeRows = () => {
      throw new SocketGDError("STORE_UNAVAILABLE", "The store failed.", ++writes > 1 ? { delivered: "no" } : {});
    };
    await expect(open(down, { store }).push({ key: "k", body: 1 })).rejects.toMatchObject({ delivered: "unknown" });
  });

  test("a sender cut off from the store stops, and another takes over", async () => {
    const store = new MemoryStore();
    let cutOff = false;
    let signal;
    const limits = { leaseMs: 500 };
    const first = open((_, attempt) => ((signal = attempt.signal), new Promise(() => {})), {
      store: faulty(store, () => cutOff && "before"),
      limits,
    });
    await Promise.all(range(3).map((body) => first.push({ key: "k", body })));
    await until(() => signal);
    cutOff = true;
    const seen = [];
    // Both senders are in this process, so after a pause the first one's overdue timer needs its turn.
    await open((n) => sleep(0).then(() => seen.push([n, signal.aborted])), { store, limits }).drained();
    expect(seen).toEqual(range(3).map((n) => [n, true]));
  });

  const shared = {
    memory:
      (store = new MemoryStore()) =>
      () =>
        store,
    file:
      (store = closing(new FileStore(tempDir()))) =>
      () =>
        store,
    async redis() {
      const redis = await startRedis();
      onTestFinished(() => redis.stop());
      return () => closing(new RedisStore(redis.url));
    },
    async postgres() {
      const postgres = await startPostgres();
      onTestFinished(() => postgres.stop());
      return () => closing(new PostgresStore(postgres.url));
    },
  };
  const isMissing = { redis: !hasRedis, postgres: !hasPostgres };

  test.for(Object.keys(shared))(
    "three nodes on one %s store send each record once, in order",
    async (kind, { skip }) => {
      skip(isMissing[kind] === true);
      const storeOf = await shared[kind]();
      const seen = [[], [], []];
      const destination = (n, { key, attempt }) => (n % 7 === 0 && attempt === 1 ? down() : seen[key].push(n));
      const nodes = range(3).map(() => open(destination, { store: storeOf(), limits: { leaseMs: 30_000 } }));
      await Promise.all(
        range(3).map(async (key) => {
          for (const body of range(40)) await nodes[(key + body) % 3].push({ key: String(key), body });
        }),
      );
      await nodes[0].drained();
      expect(seen).toEqual([range(40), range(40), range(40)]);
    },
  );

  test("a row from a later format stops the queue with a clear error, and stays", async () => {
    const store = new MemoryStore();
    store.writeRows("delivery:q", [{ key: "r/0", value: Uint8Array.of(9, 0) }]);
    const queue = open(() => {}, { store });
    expect((await until(() => queue.errors[0])).code).toBe("STORE_FORMAT");
    expect(store.getRows("delivery:q", ["r/0"])[0]).toBeDefined();
  });

  test.each([
    [{}, /Pass a destination/],
    [{ url: "http://127.0.0.1:{file:port}/" }, /no macro in its host/],
    [{ url: "ftp://127.0.0.1" }, /http or https/],
    [{ url: "http://127.0.0.1", timeout: 5 }, /"timeout" is not known/],
    [{ url: "http://127.0.0.1", headers: { a: "1\r\nb: 2" } }, /cannot be sent/],
    [{ url: "http://127.0.0.1", auth: { type: "bearer" } }, /auth.token/],
    [{ peer: {}, event: "e" }, /Set peer/],
  ])("refuses the destination %j", (destination, message) => {
    expect(() => open(destination)).toThrow(message);
  });
});
