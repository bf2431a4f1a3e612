// Customers come, order for a while and leave for good. Each order's transaction tells its customer and the kitchen.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGD } from "socketgd";
import { PostgresStore } from "socketgd/postgres";
import { createHub } from "socketgd/server";
import { startProxy } from "../../test/support/proxy.js";
import { until } from "../../test/support/wait.js";
import { openOrders } from "../contenders/orders.js";
import { connectSocket, startSocketServer } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { serveCalls } from "../remote.js";

const CUSTOMERS = 20;
const COOKS = 2;
const ORDERS_PER_VISIT = 50;
/** Over 1 kB, so that the cooks share one stored body. */
const RECIPE = "stir ".repeat(220);
/** A pace that the machine can keep, since tables that follow a changing rate would prove nothing. */
const ORDER_EVERY_MS = 200;
const CUT_EVERY_MS = 2000;
const PATIENCE = { timeoutMs: 60_000, intervalMs: 50 };

const seats = [];
const cooked = Array.from({ length: COOKS }, () => 0);
const arrivals = [];
let running = true;
let sent = 0;
let hub;
let orders;
let proxy;

async function connect(name, onNotice) {
  arrivals.push(performance.now());
  const options = { auth: { name }, reconnectionDelay: 20, reconnectionDelayMax: 50 };
  const socket = await connectSocket(proxy.port, options);
  return { socket, gd: new SocketGD(socket).handle("notice", () => void onNotice()) };
}

async function visit() {
  let notices = 0;
  const { socket, gd } = await connect(`customer-${randomUUID()}`, () => notices++);
  const replies = [];
  while (running && replies.length < ORDERS_PER_VISIT) {
    replies.push(gd.emitWithAck("order", smallObject(sent++)));
    await sleep(ORDER_EVERY_MS);
  }
  await Promise.all(replies);
  await until(() => notices >= replies.length, PATIENCE);
  if (notices !== replies.length) throw new Error(`${replies.length} orders brought ${notices} notices.`);
  // A notice whose ack is lost would end as a dead letter, and those are kept for longer than the soak lasts.
  await until(() => isSettled(socket.auth.name), PATIENCE);
  await gd.close();
  socket.close();
}

async function isSettled(name) {
  const { mailbox, outbox } = await hub.store.describe(name);
  return mailbox.messages + outbox.messages === 0;
}

async function keepSeated(nth) {
  await sleep((nth * ORDERS_PER_VISIT * ORDER_EVERY_MS) / CUSTOMERS);
  while (running) await visit();
}

serveCalls({
  async open({ postgresUrl, schema, keepKeysMs, retentionMs }) {
    orders = await openOrders(postgresUrl);
    const store = new PostgresStore(orders.pool, { schema, keepKeysMs });
    const { io, port } = await startSocketServer();
    hub = createHub(io, { store, retentionMs, identify: (socket) => socket.handshake.auth.name });
    const takeOrder = store.transactional(async (order, { name, transaction }) => {
      const id = await orders.insert(transaction, order);
      await hub.to(name).enqueue("notice", { id }, { transaction });
      await hub.in("kitchen").enqueue("notice", { id, recipe: RECIPE }, { transaction });
      return id;
    });
    hub.on("peer", (peer) => peer.handle("order", takeOrder));
    proxy = await startProxy(port);
    for (const nth of cooked.keys()) await connect(`cook-${nth}`, () => cooked[nth]++);
    await until(() => hub.peers().length === COOKS, PATIENCE);
    await Promise.all(hub.peers().map((peer) => peer.join("kitchen")));
  },

  start() {
    seats.push(...Array.from({ length: CUSTOMERS }, (_, nth) => keepSeated(nth)));
    setInterval(() => running && proxy.cut(), CUT_EVERY_MS);
  },

  ordersSent: () => sent,
  namesWithin: (spanMs) => COOKS + arrivals.slice(COOKS).filter((at) => at > performance.now() - spanMs).length,

  async finish() {
    running = false;
    await Promise.all(seats);
    await until(() => cooked.every((count) => count >= sent), PATIENCE);
    const counts = [await orders.countRows(), ...cooked];
    if (counts.some((count) => count !== sent)) {
      throw new Error(`${sent} orders were acked. The rows, and each cook's notices, are ${counts.join(", ")}.`);
    }
    return { "orders, each with one row and its notices": sent, customers: arrivals.length - COOKS, cuts: proxy.cuts };
  },
});
