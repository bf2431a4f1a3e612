import { randomUUID } from "node:crypto";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { backlogOf, failureOf, range } from "../hub/rig.js";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { BOTH_WAYS, closedAfterTest, codeOf, noticesOf, proxyTo, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

const VERSIONS = ["released", "current"];
const LARGE = "x".repeat(100_000);
const MOVES = 6;
const MESSAGES_PER_MOVE = 20;

describeWithReleased("a released and a current node", () => {
  describe.skipIf(!hasRedis)("on one Redis", () => {
    let redis;
    beforeAll(async () => void (redis = await startRedis()));
    afterAll(() => redis?.stop());

    async function startNodes(versions, currentOptions) {
      const prefix = randomUUID();
      const start = async (version) => {
        const code = await codeOf(version);
        const store = closedAfterTest(new code.RedisStore(redis.url, { prefix }));
        return startNodeOf(code, { store, ...(version === "current" && currentOptions) });
      };
      return Promise.all(versions.map(start));
    }

    test.each(VERSIONS)("serve a %s client that moves between them while both send to it", async (version) => {
      const nodes = await startNodes(VERSIONS);
      const runs = [];
      for (const [index, { hub }] of nodes.entries()) {
        hub.on("peer", (peer) => {
          peer.handle("up", (n, { key, redelivered }) => {
            runs.push({ n, key, redelivered, node: index });
            return -n;
          });
        });
      }
      await nodes[0].hub.in("shops").add("ann");
      const proxy = await proxyTo(nodes[0]);
      const client = startClientOf(await codeOf(version), proxy, "ann");
      const fromNode = [[], []];
      client.gd.handle("down", ({ node, n }) => {
        fromNode[node].push(n);
        return -n;
      });

      async function sendDown(node, n) {
        const { hub } = nodes[node];
        if (n % 2) return hub.to("ann").emitWithAck("down", { node, n });
        const [outcome] = await hub.in("shops").emitWithAck("down", { node, n });
        return outcome.value ?? outcome.reason;
      }
      const senders = [(n) => client.gd.emitWithAck("up", n), (n) => sendDown(0, n), (n) => sendDown(1, n)];

      for (const move of range(MOVES)) {
        const numbers = range(MESSAGES_PER_MOVE, 1 + move * MESSAGES_PER_MOVE);
        await until(() => nodes[move % 2].hub.stats().connected === 1);
        proxy.retarget(nodes[(move + 1) % 2].port);
        // The link breaks with messages and replies under way, which the other version must take over.
        void proxy.cutAfter([100, 400, 800][move % 3]);
        const replies = await Promise.all(senders.flatMap((send) => numbers.map(send)));
        expect(replies).toEqual(senders.flatMap(() => numbers.map((n) => -n)));
        expect(proxy.cuts).toBe(move + 1);
      }

      const all = range(MOVES * MESSAGES_PER_MOVE, 1);
      expect(fromNode).toEqual([all, all]);
      // A handler whose ack the old owner could not store runs again, flagged and with the same key.
      const firstRunOf = (n) => runs.find((run) => run.n === n);
      const firstRuns = runs.filter((run) => run === firstRunOf(run.n));
      expect(firstRuns.map(({ n }) => n)).toEqual(all);
      for (const run of runs.filter((each) => !firstRuns.includes(each))) {
        expect(run).toMatchObject({ redelivered: true, key: firstRunOf(run.n).key });
      }
      expect(new Set(runs.map(({ node }) => node)).size).toBe(2);
      await until(async () => (await backlogOf(nodes[0].hub.store, "ann")) === 0);
      expect([client, ...nodes].flatMap(noticesOf).filter((notice) => !notice.startsWith("superseded"))).toEqual([]);
    });

    test.each(BOTH_WAYS)("pass on failures when the %s one sends and the %s one owns", async (...versions) => {
      const [sender, owner] = await startNodes(versions);
      const { gd } = startClientOf(await codeOf("released"), owner, "ann");
      let isBroken = true;
      const notes = [];
      gd.handle("note", (text) => {
        if (isBroken) throw Object.assign(new Error("No stock."), { code: "SOLD_OUT" });
        notes.push(text);
      });
      const ann = sender.hub.to("ann");
      const rejection = { code: "REJECTED", cause: { message: "No stock.", code: "SOLD_OUT" } };
      expect(await failureOf(ann.emitWithAck("note", "awaited"))).toMatchObject(rejection);

      const key = await ann.enqueue("note", "enqueued");
      const letter = await until(async () => (await sender.hub.deadLetters.list())[0]);
      expect(letter).toMatchObject({ name: "ann", key, data: "enqueued", code: "REJECTED" });
      isBroken = false;
      await sender.hub.deadLetters.resend(letter.id);
      await ann.emitWithAck("note", "last");
      expect(notes).toEqual(["enqueued", "last"]);
      expect(await owner.hub.deadLetters.count()).toBe(0);
    });

    test.each(BOTH_WAYS)("pass a large room message from the %s one to the %s one in format 1", async (...versions) => {
      const [sender, owner] = await startNodes(versions, { storeFormat: 1 });
      for (const name of ["ann", "bob"]) {
        await sender.hub.in("all").add(name);
        startClientOf(await codeOf("released"), owner, name).gd.handle("note", (text) => text.length);
      }
      expect(await sender.hub.in("all").emitWithAck("note", LARGE)).toMatchObject(Array(2).fill({ value: 100_000 }));
    });

    test("leave mail in format 2 whole when the released one meets it", async () => {
      const [released, current] = await startNodes(VERSIONS);
      const { hub } = current;
      for (const name of ["ann", "bob"]) await hub.in("all").add(name);
      await hub.to("ann").enqueue("note", "before");
      await hub.in("all").enqueue("note", LARGE);
      const { mail } = await hub.store.peek("ann");
      const proxy = await proxyTo(released);
      const notes = [];
      startClientOf(await codeOf("released"), proxy, "ann").gd.handle("note", (text) => void notes.push(text));
      await until(() => noticesOf(released).includes("error STORE_FORMAT"));
      expect([notes, (await hub.store.peek("ann")).mail, await hub.deadLetters.count()]).toEqual([[], mail, 0]);
      proxy.retarget(current.port);
      await until(() => notes.length === 2);
      expect(notes).toEqual(["before", LARGE]);
    });

    test.each(BOTH_WAYS)("share rooms that the %s one joins and the %s one leaves", async (...versions) => {
      const [joiner, leaver] = await startNodes(versions);
      for (const room of ["a", "b"]) await joiner.hub.in(room).add("ann");
      await leaver.hub.in("a").remove("ann");
      startClientOf(await codeOf("released"), joiner, "ann");
      const peer = await until(() => joiner.hub.peers()[0]);
      expect(await peer.rooms()).toEqual(["b"]);
      for (const { hub } of [joiner, leaver]) {
        expect([await hub.in("a").members(), await hub.in("b").members()]).toEqual([[], ["ann"]]);
      }
    });
  });
});
