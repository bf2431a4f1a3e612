// One node of the chaos run on PostgreSQL. Each line of its log is one write, so it survives a SIGKILL.
import { openSync, writeSync } from "node:fs";
import { PostgresStore } from "socketgd/postgres";
import { serve } from "../nodes.js";
import { transfer } from "./bank.js";

const DEADLOCK = "40P01";

const [port, url, logPath, mode] = process.argv.slice(2);
const file = openSync(logPath, "a");
const log = (what, { ref }) => writeSync(file, `${what} ${ref}\n`);
const store = new PostgresStore(url);
const hub = serve(port, store);
/** The row that a delivery last wrote. Each delivery has an order object of its own. */
const written = new WeakMap();
let deliveries = 0;

async function handler(order, { transaction }) {
  log("ran", order);
  try {
    written.set(order, await transfer(hub, order, transaction));
    return written.get(order);
  } catch (error) {
    if (error.code === DEADLOCK) log("deadlocked", order);
    throw error;
  }
}

const transactional = store.transactional(handler);

async function deliver(order, info) {
  // With a new key for each delivery, the transaction is a plain one that knows of no repeat.
  const id = await transactional(
    order,
    mode === "forget-keys" ? { ...info, key: `${process.pid}:${deliveries++}` } : info,
  );
  if (id !== written.get(order)) log("repeated", order);
  return id;
}

// The hub reads a mark on the transactional handler, which the wrapper has to keep.
Object.assign(deliver, transactional);
hub.on("peer", (peer) => peer.handle("transfer", deliver));
hub.on("warning", ({ code, message }) => {
  // On a loaded machine, a transfer can wait for its turn for longer than the hub thinks is normal.
  if (code !== "NOT_ACKED") process.send({ type: "problem", text: `warning: ${message}` });
});
