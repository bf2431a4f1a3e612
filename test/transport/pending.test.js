import { randomUUID } from "node:crypto";
import { MemoryStore, SocketGD, SocketGDError } from "socketgd";
import { FileStore } from "socketgd/file";
import { RedisStore } from "socketgd/redis";
import { afterAll, describe, expect, onTestFinished } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { codes, collect, echo, failureOf, range, roundTrip, test, until } from "./fixture.js";

let redis;
afterAll(() => redis?.stop());

const STORES = {
  MemoryStore: () => new MemoryStore(),
  FileStore: () => new FileStore(tempDir("pending")),
  RedisStore: async () => new RedisStore((redis ??= await startRedis()).url, { prefix: randomUUID() }),
};
const dataOf = (list) => list.map(({ data }) => data);
const enqueueAll = (gd, payloads) => Promise.all(payloads.map((data) => gd.enqueue("note", data)));

/** Passes every call on, as a user's wrapper does, and so seems to have optional methods that its store lacks. */
function forwarding(store, before = () => {}) {
  const forward =
    (method) =>
    (...args) => (before(method), store[method](...args));
  return new Proxy({}, { get: (_, method) => forward(method) });
}

async function leaveDeadLetter(gd, data) {
  const before = gd.heard.undeliverable.length;
  const key = await gd.enqueue("note", data, { ttlMs: 200 });
  await until(() => gd.heard.undeliverable.length > before);
  return key;
}

describe("without a store", () => {
  test("pending lists waiting calls too, hides secrets, and pages past a message that has ended", async ({ rig }) => {
    const gd = rig.wrap(null, { maxPendingMessages: 3 });
    const key = await gd.enqueue("note", "hidden", { secret: true, headers: { a: "b" } });
    for (const n of range(5)) gd.enqueue("note", n).catch(() => {});
    const first = await gd.pending({ limit: 2 });
    expect(first[0]).toMatchObject({ key, event: "note", data: undefined, headers: { a: "b" }, sent: false });
    await gd.cancel(first[1].key);
    const second = await gd.pending({ after: first[1].key, limit: 3 });
    expect(dataOf(second)).toEqual([1, 2, 3]);
    await gd.cancel(second[2].key);
    expect(dataOf(await gd.pending({ after: second[2].key }))).toEqual([4]);
  });

  test("cancel says no only of what never left, and tells the caller", async ({ rig }) => {
    const pair = await rig.connected();
    const { client, server } = pair;
    const got = collect(server, "note");
    const call = failureOf(client.emitWithAck("note", "sent"));
    await until(() => got.length);
    const [{ key, sent }] = await client.pending();
    expect([sent, await client.cancel(key), await client.cancel(key)]).toEqual([true, "unknown", undefined]);
    expect(await call).toMatchObject({ code: "ABORTED", delivered: "unknown" });
    let verdict;
    const stop = client.observe({ accepted: (message) => (verdict = client.cancel(message.key)) });
    client.emit("note", "unsent");
    stop();
    expect(await verdict).toBe("no");
    await roundTrip(pair);
    expect(dataOf(got)).toEqual(["sent"]);
  });

  test("erase reports what was pending, and there are no dead letters", async ({ rig }) => {
    const gd = rig.wrap(null);
    gd.emit("note", 1);
    expect(await gd.erase()).toEqual({ kept: 0 });
    expect(gd.heard.undeliverable).toMatchObject([{ code: "CLEARED", delivered: "no" }]);
    expect([await gd.pending(), await gd.deadLetters.list(), await gd.deadLetters.count()]).toEqual([[], [], 0]);
    expect(codes(gd.heard.warning)).toEqual(["NO_STORE"]);
  });

  test("bad arguments are refused", async ({ rig }) => {
    const gd = rig.wrap(null);
    const calls = [gd.pending({ limit: 0 }), gd.pending({ after: 1 }), gd.pending({ from: "a" }), gd.cancel()];
    expect(codes(await Promise.all(calls.map(failureOf)))).toEqual(Array(4).fill("INVALID_ARGUMENT"));
  });
});

describe.each(Object.keys(STORES).filter((kind) => hasRedis || kind !== "RedisStore"))("on %s", (kind) => {
  async function openStore() {
    const store = await STORES[kind]();
    onTestFinished(() => store.close());
    return store;
  }

  test("a successor lists and cancels before it has loaded, and the no holds", async ({ rig }) => {
    const store = await openStore();
    const first = rig.wrap(null, { store });
    const keys = await enqueueAll(first, range(3));
    await first.close();
    expect(await failureOf(first.pending())).toMatchObject({ code: "CLOSED" });
    const second = rig.wrap(null, { store });
    expect(await second.cancel(keys[1])).toBe("no");
    second.events.on("superseded", () => {});
    const third = rig.wrap(null, { store });
    expect(await third.pending()).toEqual(
      [0, 2].map((n) => ({ key: keys[n], event: "note", data: n, headers: {}, sent: false })),
    );
    expect(await third.deadLetters.count()).toBe(0);
  });

  test("dead letters are each name's own, and a resend keeps the key", async ({ rig }) => {
    const store = await openStore();
    const other = rig.wrap(null, { store, name: "other:default" });
    await leaveDeadLetter(other, "theirs");
    const { client, server } = await rig.connected({ client: { store } });
    server.handle("note", (_, info) => {
      if (!info.redelivered) throw Object.assign(new Error("not yet"), { code: "BUSY" });
    });
    const listed = new Promise((resolve) =>
      client.events.on("undeliverable", () => resolve(client.deadLetters.list())),
    );
    const key = await client.enqueue("note", "mine");
    const letters = await listed;
    expect(letters).toMatchObject([{ key, data: "mine", code: "REJECTED", delivered: "yes" }]);
    const [{ id: theirs }] = await other.deadLetters.list();
    expect([await client.deadLetters.resend(theirs), await client.deadLetters.remove(theirs)]).toEqual([false, false]);

    const got = collect(server, "note");
    await Promise.all([client.deadLetters.resend(letters[0].id), client.deadLetters.resend(letters[0].id)]);
    await client.drained();
    expect(got.map(({ info }) => info)).toMatchObject([{ key, redelivered: true }]);
    expect([await client.deadLetters.purge(), await other.deadLetters.purge()]).toEqual([0, 1]);
  });

  test.for(["open", "closed", "loading"])("erase deletes the name alone, when it is %s", async (state, { rig }) => {
    const store = await openStore();
    const other = rig.wrap(null, { store, name: "other" });
    let gd = rig.wrap(null, { store: forwarding(store) });
    await Promise.all([leaveDeadLetter(gd, "dead"), leaveDeadLetter(other, "dead")]);
    await other.enqueue("note", "theirs");
    const keys = await enqueueAll(gd, range(3));
    if (state !== "open") await gd.close();
    if (state === "loading") gd = rig.wrap(null, { store });
    await Promise.all([gd.erase(), gd.erase()]);
    const cleared = gd.heard.undeliverable.filter(({ code }) => code === "CLEARED");
    expect(cleared).toMatchObject(keys.map((key) => ({ key, delivered: "no" })));
    expect([await store.describe("default"), await store.countRows("dead-letters")]).toEqual([undefined, 1]);
    expect(dataOf(await other.pending())).toEqual(["theirs"]);
  });

  test("an earlier owner cannot erase a later one's messages", async ({ rig }) => {
    const store = await openStore();
    const first = rig.wrap(null, { store });
    await first.close();
    const second = rig.wrap(null, { store });
    await second.enqueue("note", 1);
    expect(await failureOf(first.erase())).toMatchObject({ code: "SUPERSEDED" });
    expect((await store.describe("default")).outbox.messages).toBe(1);
  });
});

test("the next page skips nothing when the last one's end has failed and been resent", async ({ rig }) => {
  const gd = rig.wrap(null, { store: new MemoryStore() });
  await Promise.all([gd.enqueue("note", "retried", { ttlMs: 200 }), enqueueAll(gd, range(2))]);
  const [{ key }] = await gd.pending({ limit: 1 });
  const [{ id }] = await until(async () => (await gd.deadLetters.count()) && gd.deadLetters.list());
  await gd.deadLetters.resend(id);
  expect(dataOf(await gd.pending({ after: key }))).toEqual([0, 1, "retried"]);
});

describe("a store's warnings", () => {
  const unsafe = new SocketGDError("STORE_UNSAFE", "It evicts.");
  const storeWith = (warnings) => Object.assign(new MemoryStore(), { warnings });

  test.for([
    ["are raised", () => storeWith(async () => [unsafe]), ["STORE_UNSAFE"]],
    ["may come at once", () => storeWith(() => [unsafe]), ["STORE_UNSAFE"]],
    ["say so if they cannot be read", () => storeWith(() => Promise.reject(new Error("down"))), ["STORE_UNAVAILABLE"]],
    ["are none behind a wrapper that only seems to have them", () => forwarding(new MemoryStore()), []],
    ["are none behind a wrapper that skips the call", () => storeWith(() => undefined), []],
  ])("%s", async ([, makeStore, expected], { rig }) => {
    const { client, server } = await rig.connected({ client: { store: makeStore() } });
    await roundTrip({ client, server });
    expect([codes(client.heard.warning), client.heard.error]).toEqual([expected, []]);
  });
});

describe("when the store fails", () => {
  const down = () => new SocketGDError("STORE_UNAVAILABLE", "It is down.");

  test.for(["the same object", "a successor"])("%s finishes an erase cut short at any call", async (who, { rig }) => {
    let cuts = 0;
    for (let isCut = true; isCut; cuts++) {
      const store = new MemoryStore();
      let callsLeft = Infinity;
      const failing = forwarding(store, () => {
        if (callsLeft-- <= 0) throw down();
      });
      const gd = rig.wrap(null, { store: failing });
      await gd.enqueue("note", "dead", { ttlMs: 20 });
      await until(() => gd.heard.undeliverable.length);
      const key = await gd.enqueue("note", "waits");
      callsLeft = cuts;
      isCut = await gd.erase().then(
        () => false,
        () => true,
      );
      callsLeft = Infinity;
      await (who === "a successor" ? rig.wrap(null, { store }) : gd).erase();
      expect([store.describe("default"), store.countRows("dead-letters")]).toEqual([undefined, 0]);
      expect(gd.heard.undeliverable.slice(1)).toMatchObject([{ key, delivered: cuts ? "no" : "unknown" }]);
    }
    expect(cuts).toBeGreaterThan(6);
  });

  test("an erase whose last call was applied but not answered can be repeated", async ({ rig }) => {
    const store = new MemoryStore();
    const release = store.release.bind(store);
    store.release = (name, token, forgets) => {
      const result = release(name, token, forgets);
      if (!forgets) return result;
      store.release = release;
      throw down();
    };
    const gd = rig.wrap(null, { store });
    await gd.enqueue("note", 1);
    expect(await failureOf(gd.erase())).toMatchObject({ code: "STORE_UNAVAILABLE" });
    expect([await gd.erase(), store.describe("default")]).toEqual([{ kept: 0 }, undefined]);
  });

  test("cancel does not say no, a resend keeps its letter, and nothing waits for ever", async ({ rig }) => {
    const store = new MemoryStore();
    let failing = [];
    const wrapped = forwarding(store, (method) => {
      if (failing.includes(method)) throw down();
    });
    const gd = rig.wrap(null, { store: wrapped });
    await leaveDeadLetter(gd, "dead");
    const key = await gd.enqueue("note", 1);
    const [{ id }] = await gd.deadLetters.list();
    failing = ["commit", "claim"];
    expect(await gd.cancel(key)).toBe("unknown");
    expect(await failureOf(gd.deadLetters.resend(id))).toMatchObject({ code: "STORE_UNAVAILABLE" });
    expect(await gd.deadLetters.count()).toBe(1);
    const unloaded = rig.wrap(null, { store: wrapped, name: "other" });
    expect(await failureOf(unloaded.pending())).toMatchObject({ code: "STORE_UNAVAILABLE" });
  });
});

test("a name can be used again after erase, with the same peer", async ({ rig }) => {
  const store = new MemoryStore();
  const { client, server, dial } = await rig.connected({ client: { store } });
  const got = echo(server, "note");
  await client.emitWithAck("note", 1);
  await client.erase();
  const next = new SocketGD(dial(), { store });
  await next.emitWithAck("note", 2);
  await next.close();
  expect(got).toEqual([1, 2]);
});
