import { expect, it, onTestFinished } from "vitest";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { backlogOf, connected, gate, onEachStore, range, startNode } from "./rig.js";

// Both ends of every link share this process. A ping a second on each would take a third of a core.
const patient = { probeIntervalMs: 60_000, probeTimeoutMs: 120_000, handshakeTimeoutMs: 60_000 };
const slowly = { timeoutMs: 200_000, intervalMs: 50 };

async function crowd(node, count, options) {
  const clients = [];
  while (clients.length < count) {
    const batch = range(Math.min(100, count - clients.length), clients.length);
    clients.push(...(await Promise.all(batch.map((n) => connected(node, `user ${n}`, { ...patient, ...options })))));
  }
  return clients;
}

onEachStore("crowds", (sharedStore) => {
  it(
    "keeps a room of 500 flowing past a member that never acks and one that never reads",
    { timeout: 240_000 },
    async () => {
      const node = await startNode({ store: sharedStore()(), maxPendingMessages: 10, ...patient });
      node.hub.on("peer", (peer) => peer.join("all"));
      const proxy = await startProxy(node.port);
      onTestFinished(() => proxy.close());
      const members = await crowd(node, 498);
      (await connected(node, "never acks")).gd.handle("note", () => new Promise(() => {}));
      // Once socket.io's heartbeat has failed, it would come back on a link that works.
      await connected(proxy, "never reads", { socketOptions: { reconnection: false } });
      proxy.blackhole("down");

      const failed = new Set();
      for (const round of range(8)) {
        const sends = range(5, round * 5).map((n) => node.hub.in("all").enqueue("note", n));
        const outcomes = (await Promise.all(sends)).flat();
        expect(outcomes).toHaveLength(5 * 500);
        for (const { name, reason } of outcomes) if (reason) failed.add(`${name}: ${reason.code}`);
        await until(() => members.every(({ notes }) => notes.length === round * 5 + 5), slowly);
      }
      expect(members.map(({ notes }) => notes)).toEqual(members.map(() => range(40)));
      expect([...failed].sort()).toEqual(["never acks: OUTBOX_FULL", "never reads: OUTBOX_FULL"]);
      for (const name of ["never acks", "never reads"]) {
        expect((await node.peer(name)).stats().pending).toBeLessThan(20);
        expect(await backlogOf(node.hub.store, name)).toBeLessThan(40);
      }
    },
  );

  it("paces 2,000 clients that return at once with backlogs, and keeps answering", { timeout: 240_000 }, async () => {
    const node = await startNode({ store: sharedStore()(), windowMessages: 4, ...patient });
    const released = gate();
    const handled = new Map();
    node.hub.on("peer", (peer) => {
      handled.set(peer.name, []);
      peer.handle("job", (n) => (handled.get(peer.name).push(n), released.opened));
    });
    const bystander = await connected(node, "bystander", patient);
    handled.clear();
    const clients = await crowd(node, 2000, { socketOptions: { timeout: 120_000 } });
    for (const { socket } of clients) socket.disconnect();
    for (const { gd } of clients) for (const n of range(10)) gd.emit("job", n);
    await Promise.all([...handled.keys()].flatMap((name) => range(5).map((n) => node.hub.to(name).enqueue("note", n))));
    for (const { socket } of clients) socket.connect();

    const counts = () => new Set([...handled.values()].map((jobs) => jobs.length));
    await until(async () => (await bystander.gd.emitWithAck("echo", true)) && Math.min(...counts()) >= 4, slowly);
    await until(() => clients.every(({ notes }) => notes.length === 5), slowly);
    expect([...counts()]).toEqual([4]);
    released.open();
    await Promise.all(clients.map(({ gd }) => gd.drained()));
    expect([...handled.values()]).toEqual(clients.map(() => range(10)));
    expect([bystander.connects, node.seen.error]).toEqual([1, []]);
  });
});
