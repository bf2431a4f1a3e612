import { SocketGD } from "socketgd";
import { until } from "../../test/support/wait.js";
import { connectSocket } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { median } from "../statistics.js";
import { startRig, storeKinds } from "./rig.js";

const RAISED = { maxPendingMessages: 2_000_000, maxPendingBytes: 2 ** 30 };
const identify = () => "peer";
const patiently = { timeoutMs: 300_000, intervalMs: 2 };

async function fill(target, count) {
  for (let n = 0; n < count; n += 10_000) {
    await Promise.all(Array.from({ length: 10_000 }, (_, nth) => target.enqueue("message", smallObject(n + nth))));
  }
}

function receiveInOrder(gd) {
  const seen = { count: 0 };
  gd.on("message", ({ n }, ack) => {
    if (n !== seen.count++) throw new Error(`Message ${n} came out of turn.`);
    ack();
  });
  return seen;
}

/** Mail that waited in the store for an offline client. */
async function drainMailbox({ hub, store, port }, count) {
  await fill(hub.to("peer"), count);
  const startedAt = performance.now();
  const gd = new SocketGD(await connectSocket(port));
  const seen = receiveInOrder(gd);
  await until(async () => seen.count === count && (await store.describe("peer")).outbox.messages === 0, patiently);
  return { gd, tookMs: performance.now() - startedAt };
}

/** A client's own outbox, filled before it had a socket. */
async function drainOutbox({ hub, port }, count) {
  const gd = new SocketGD(null, RAISED);
  await fill(gd, count);
  let seen;
  hub.on("peer", (peer) => (seen = receiveInOrder(peer)));
  const startedAt = performance.now();
  await gd.setSocket(await connectSocket(port)).drained();
  if (seen.count !== count) throw new Error(`${seen.count} of ${count} messages arrived.`);
  return { gd, tookMs: performance.now() - startedAt };
}

export async function backlog(options) {
  const figures = {};
  for (const kind of storeKinds(options)) {
    for (const [direction, drain] of Object.entries({ "hub to client": drainMailbox, "client to hub": drainOutbox })) {
      const timesMs = { 100_000: [], 1_000_000: [] };
      for (let round = 0; round < Math.min(options.rounds, 3); round++) {
        for (const count of round === 0 ? [100_000, 100_000, 1_000_000] : [100_000, 1_000_000]) {
          options.progress(`backlog: ${kind}, ${direction}, ${count}`);
          const rig = await startRig(kind, options, { identify, ...RAISED });
          const { gd, tookMs } = await drain(rig, count);
          // The first run of each size overwrites the warm-up.
          timesMs[count][round] = tookMs;
          await Promise.all([gd.close(), rig.stop()]);
        }
      }
      const [small, large] = Object.values(timesMs).map(median);
      figures[`${kind}, ${direction}: 100,000, ms`] = small;
      figures[`${kind}, ${direction}: 1,000,000, ms`] = large;
      figures[`${kind}, ${direction}: ratio`] = large / small;
    }
  }
  return { title: "Draining a backlog, both ends in one process", figures };
}

export async function commitCost(options) {
  const figures = {};
  for (const kind of storeKinds(options)) {
    const { store, stop } = await startRig(kind, options);
    const senders = [0, 1_000_000].map((size) => {
      return { size, timesMs: [], gd: new SocketGD(null, { store, name: `backlog-${size}`, ...RAISED }) };
    });
    for (const { gd, size } of senders) await fill(gd, size);
    for (let n = 0; n < 3000; n++) {
      for (const { gd, timesMs } of senders) {
        const startedAt = performance.now();
        await gd.enqueue("message", smallObject(n));
        timesMs.push(performance.now() - startedAt);
      }
    }
    for (const { gd, size, timesMs } of senders) {
      figures[`${kind}, backlog of ${size.toLocaleString("en-US")}, µs`] = median(timesMs) * 1000;
      await gd.close();
    }
    await stop();
  }
  return { title: "One enqueue with a commit of its own", figures };
}
