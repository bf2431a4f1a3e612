import { inspect } from "node:util";
import { MemoryStore, SocketGDError } from "socketgd";
import { describe, expect, it } from "vitest";
import { until } from "../support/wait.js";
import { backlogOf, codesOf, connected, failureOf, gate, onEachStore, range } from "./rig.js";
import { record, startClient, startNode, startWorker } from "./rig.js";

const refuse = () => {
  throw Object.assign(new Error("out of stock"), { code: "NO_STOCK" });
};

onEachStore("mail", (sharedStore) => {
  async function nodeAndWorker(options) {
    const store = sharedStore();
    return [await startNode({ store: store(), ...options }), startWorker({ store: store(), ...options })];
  }

  describe.each(["the owner", "a worker"])("from %s", (from) => {
    async function setUp(options) {
      const [node, worker] = await nodeAndWorker(options);
      return { node, ...(from === "the owner" ? { hub: node.hub, seen: node.seen } : worker) };
    }

    it("waits for an offline peer, arrives in order with its keys, and leaves the store", async () => {
      const { node, hub } = await setUp();
      const keys = await Promise.all(range(3000).map((n) => hub.to("ann").enqueue("note", n)));
      const last = hub.to("ann").emitWithAck("note", 3000);
      const ann = startClient(node, "ann");
      expect(await last).toBe("ann got 3000");
      expect(ann.notes).toEqual(range(3001));
      expect(ann.infos.slice(0, -1).map(({ key }) => key)).toEqual(keys);
      expect(ann.infos.filter(({ redelivered }) => redelivered)).toEqual([]);
      await until(async () => (await backlogOf(hub.store, "ann")) === 0);
    });

    it("brings back large and rich replies, and rejections", async () => {
      const { node, hub } = await setUp();
      (await connected(node, "ann")).gd.handle("echo", (data) => data).handle("order", refuse);
      const data = { at: new Date(5), big: 2n ** 60n, text: "x".repeat(3_000_000) };
      expect(await hub.to("ann").emitWithAck("echo", data)).toEqual(data);
      expect(await hub.to("ann").emitWithAck("echo")).toBeUndefined();
      const error = await failureOf(hub.to("ann").emitWithAck("order"));
      expect(error).toMatchObject({ code: "REJECTED", delivered: "yes", cause: { code: "NO_STOCK" } });
      expect(await hub.deadLetters.count()).toBe(0);
    });

    it('says "no" of mail that expires or is aborted unread, and never delivers it', async () => {
      const { node, hub } = await setUp();
      const controller = new AbortController();
      const aborted = failureOf(hub.to("ann").emitWithAck("note", "aborted", { signal: controller.signal }));
      await hub.to("ann").enqueue("note", "kept");
      controller.abort();
      expect(await aborted).toMatchObject({ code: "ABORTED", delivered: "no" });
      const expired = await failureOf(hub.to("ann").emitWithAck("note", "expired", { ttlMs: 500 }));
      expect(expired).toMatchObject({ code: "EXPIRED", delivered: "no" });
      const ann = startClient(node, "ann");
      await hub.to("ann").emitWithAck("note", "last");
      expect(ann.notes).toEqual(["kept", "last"]);
    });

    it('never says "no" of mail that the handler has, and frees it', async () => {
      const { node, hub } = await setUp();
      const [started, controller] = [gate(), new AbortController()];
      (await connected(node, "ann")).gd.handle("slow", () => (started.open(), new Promise(() => {})));
      const call = failureOf(hub.to("ann").emitWithAck("slow", 1, { signal: controller.signal }));
      await started.opened;
      controller.abort();
      expect(await call).toMatchObject({ code: "ABORTED", delivered: "unknown" });
      await until(async () => (await backlogOf(hub.store, "ann")) === 0);
    });

    it("keeps `delivered` true when aborts race with delivery", async () => {
      const { node, hub } = await setUp();
      const ann = await connected(node, "ann");
      const outcomes = await Promise.all(
        range(200).map(async (n) => {
          const signal = AbortSignal.timeout(n % 20);
          const call = hub.to("ann").emitWithAck("note", n, n % 2 ? { signal } : { ttlMs: 1 + (n % 20) });
          return call.then(
            () => "yes",
            (error) => error.delivered,
          );
        }),
      );
      await hub.to("ann").emitWithAck("note", "last");
      const wrong = outcomes.filter((said, n) => said === (ann.notes.includes(n) ? "no" : "yes"));
      expect(wrong).toEqual([]);
    });

    it("keeps an expired enqueue as a dead letter, and resends it with its key", async () => {
      const { node, hub, seen } = await setUp();
      const key = await hub.to("ann").enqueue("note", "late", { ttlMs: 700 });
      const letter = await until(async () => (await node.hub.deadLetters.list())[0]);
      expect(letter).toMatchObject({ name: "ann", key, data: "late", code: "EXPIRED", delivered: "no" });
      expect(codesOf(seen.undeliverable)).toEqual(["EXPIRED"]);
      const ann = await connected(node, "ann");
      expect([await hub.deadLetters.resend(letter.id), await hub.deadLetters.resend(letter.id)]).toEqual([true, false]);
      await until(() => ann.notes.length === 1);
      expect(ann.infos[0]).toMatchObject({ key, redelivered: true });
    });

    it("makes a sender wait for room in a full mailbox", async () => {
      const { node, hub } = await setUp({ maxPendingMessages: 5 });
      await Promise.all(range(5).map((n) => hub.to("ann").enqueue("note", n)));
      const tooLate = await failureOf(hub.to("ann").enqueue("note", "never", { ttlMs: 100 }));
      expect(tooLate.code).toBe("EXPIRED");
      const rest = Promise.all(range(40, 5).map((n) => hub.to("ann").enqueue("note", n)));
      expect(await backlogOf(hub.store, "ann")).toBe(5);
      const ann = startClient(node, "ann");
      await rest;
      await until(() => ann.notes.length >= 45);
      expect(ann.notes).toEqual(range(45));
    });
  });

  it("keeps what was rejected after its caller had gone, and pages, bounds and purges the list", async () => {
    const [node, worker] = await nodeAndWorker({ maxDeadLetters: 5 });
    const call = failureOf(worker.hub.to("ann").emitWithAck("order", "orphan"));
    await worker.hub.close();
    expect(await call).toMatchObject({ code: "CLOSED", delivered: "unknown" });
    startClient(node, "ann").gd.handle("order", refuse);
    const { deadLetters } = node.hub;
    await until(async () => (await deadLetters.list())[0]?.data === "orphan");
    await node.hub.to("ann").enqueue("order", "card number", { secret: true });
    const secret = await until(async () => (await deadLetters.list())[1]);
    expect(secret).toMatchObject({ data: undefined, code: "REJECTED" });
    expect(await failureOf(deadLetters.resend(secret.id))).toMatchObject({ code: "INVALID_ARGUMENT" });
    for (const n of range(8)) await node.hub.to("ann").enqueue("order", n);
    await until(async () => (await backlogOf(node.hub.store, "ann")) === 0);
    const page = await deadLetters.list({ limit: 2 });
    const all = [...page, ...(await deadLetters.list({ after: page[1].id }))];
    expect(all.map(({ data }) => data)).toEqual([3, 4, 5, 6, 7]);
    expect([await deadLetters.remove(page[0].id), await deadLetters.purge()]).toEqual([true, 4]);
  });

  it("shows a secret message's rejection to its caller alone", async () => {
    const [node, worker] = await nodeAndWorker();
    const ann = await connected(node, "ann");
    ann.gd.handle("login", (password) => Promise.reject(new Error(`${password} is wrong`)));
    const peer = await node.peer("ann");
    const [atPeer, observed] = [record(peer.events), []];
    for (const { hub } of [node, worker]) hub.observe({ settled: (...args) => observed.push(args) });
    for (const sender of [peer, node.hub.to("ann"), worker.hub.to("ann")]) {
      const error = await failureOf(sender.emitWithAck("login", "hunter2", { secret: true }));
      expect(error.message).toContain("hunter2");
    }
    const shown = [node.seen.undeliverable, atPeer.undeliverable, observed];
    expect(shown.map((events) => events.length)).toEqual([3, 3, 3]);
    expect(inspect([shown, worker.seen], { depth: 8 })).not.toContain("hunter2");
  });

  it("gives one outcome per room member, wherever each is", async () => {
    const [node, { hub }] = await nodeAndWorker();
    node.hub.on("peer", (peer) => peer.join("team"));
    await connected(node, "ann");
    (await connected(node, "bob")).gd.handle("note", refuse);
    await node.hub.in("team").add("cat");
    expect(await hub.in("team").emitWithAck("note", 1, { ttlMs: 2000 })).toMatchObject([
      { name: "ann", status: "fulfilled", value: "ann got 1" },
      { name: "bob", status: "rejected", reason: { code: "REJECTED" } },
      { name: "cat", status: "rejected", reason: { code: "EXPIRED", delivered: "no" } },
    ]);
    await (await node.peer("bob")).leave("team");
    expect(await hub.in("team").members()).toEqual(["ann", "cat"]);
    expect(await (await node.peer("ann")).rooms()).toEqual(["team"]);
    expect(await hub.in("nobody").emitWithAck("note")).toEqual([]);
  });

  it("keeps the order of direct and room sends, and sees an unawaited join", async () => {
    const [node, { hub }] = await nodeAndWorker();
    void hub.in("team").add("ann");
    await Promise.all(range(100).map((n) => (n % 3 ? hub.to("ann") : hub.in("team")).enqueue("note", n)));
    const ann = startClient(node, "ann");
    await until(() => ann.notes.length === 100);
    expect(ann.notes).toEqual(range(100));
  });

  it("fails a room member with a full mailbox at once, and keeps what it missed", async () => {
    const [, { hub }] = await nodeAndWorker({ maxPendingMessages: 2 });
    await Promise.all(["ann", "bob"].map((name) => hub.in("team").add(name)));
    await Promise.all(range(2).map((n) => hub.to("bob").enqueue("note", n)));
    expect(await hub.in("team").enqueue("note", "all")).toMatchObject([
      { name: "ann", status: "fulfilled" },
      { name: "bob", status: "rejected", reason: { code: "OUTBOX_FULL", delivered: "no" } },
    ]);
    await until(() => hub.deadLetters.count());
    expect(await hub.deadLetters.list()).toMatchObject([{ name: "bob", data: "all", code: "OUTBOX_FULL" }]);
  });

  it("keeps odd names and rooms apart", async () => {
    const [node, { hub }] = await nodeAndWorker();
    const names = [
      "a",
      "a:b",
      "a%3Ab",
      "{a}",
      "*",
      "__proto__",
      "a\0",
      "a b\n",
      "é",
      "e\u0301",
      "😀".repeat(128),
      "1.x",
    ];
    const clients = names.map((name) => startClient(node, name));
    for (const name of names) await hub.in(name).add(name);
    for (const name of names) {
      expect(await hub.in(name).emitWithAck("note", 1)).toEqual([
        { name, status: "fulfilled", value: `${name} got 1` },
      ]);
    }
    expect(clients.map(({ notes }) => notes)).toEqual(names.map(() => [1]));
  });

  it("tells a hub's observers of each step once", async () => {
    const [node, worker] = await nodeAndWorker();
    const watch = (hub, log) =>
      hub.observe({
        sending: () => ({ trace: "t1" }),
        ...Object.fromEntries(
          ["accepted", "transmitted", "settled", "received", "answered"].map((step) => [
            step,
            ({ event, name }) => log.push(`${step} ${event} ${name}`),
          ]),
        ),
      });
    const [atNode, atWorker] = [[], []];
    const stop = watch(node.hub, atNode);
    watch(worker.hub, atWorker);
    const ann = await connected(node, "ann");
    await worker.hub.to("ann").emitWithAck("note", 1);
    stop();
    await ann.gd.emitWithAck("echo");
    expect(atWorker).toEqual(["accepted note ann"]);
    expect(atNode).toEqual(["received echo ann", "answered echo ann", "transmitted note ann", "settled note ann"]);
    expect(ann.infos[0].headers).toEqual({ trace: "t1" });
  });
});

describe("mail and a failing store", () => {
  it("reports an expired message whose withdrawal was applied but not confirmed", async () => {
    const store = new MemoryStore();
    const withdraw = store.withdraw.bind(store);
    store.withdraw = async (...args) => (withdraw(...args), Promise.reject(new Error("the reply was lost")));
    const { hub, seen } = startWorker({ store });
    await hub.to("ann").enqueue("note", 1, { ttlMs: 200 });
    await until(() => seen.undeliverable.length > 0, { timeoutMs: 10_000 });
    expect(await hub.deadLetters.list()).toMatchObject([{ data: 1, code: "EXPIRED", delivered: "unknown" }]);
  });

  it("keeps its own call apart from a resent letter that has the same serial", async () => {
    const store = new MemoryStore();
    const first = startWorker({ store });
    await first.hub.to("bob").enqueue("note", 1, { ttlMs: 200 });
    const { id } = await until(async () => (await first.hub.deadLetters.list())[0]);
    const node = await startNode({ store });
    const call = node.hub.to("ann").emitWithAck("note", 2, { ttlMs: 10_000 });
    await node.hub.to("ann").enqueue("note", 3);
    store.append = () =>
      Promise.reject(Object.assign(new SocketGDError("STORE_UNAVAILABLE", "full"), { delivered: "no" }));
    expect(await failureOf(node.hub.deadLetters.resend(id))).toMatchObject({ code: "STORE_UNAVAILABLE" });
    startClient(node, "ann");
    expect(await call).toBe("ann got 2");
    expect(await node.hub.deadLetters.count()).toBe(1);
  });

  it("gets mail and replies through when every hint is lost", async () => {
    const store = new MemoryStore();
    store.watch = () => () => {};
    const [node, { hub }] = [await startNode({ store }), startWorker({ store })];
    const ann = await connected(node, "ann");
    const call = hub.to("ann").emitWithAck("note", 1);
    await hub.to("ann").enqueue("note", 2);
    await ann.gd.emitWithAck("echo");
    expect(await call).toBe("ann got 1");
  });
});
