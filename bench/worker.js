// One end of one contender.
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "../test/support/wait.js";
import { contenders } from "./contenders/index.js";
import * as loads from "./load.js";
import { heapBytes, serveCalls } from "./remote.js";

const CONNECTS_AT_ONCE = 200;

const sends = [];
let tally = { count: 0, sum: 0 };
let rows = 0;
let server;
let joined;

function receive({ n }) {
  tally.count++;
  tally.sum += n;
}

serveCalls({
  async serve({ contender, ...urls }) {
    server = await contenders[contender].serve({ receive, ...urls, connected: (send) => sends.push(send) });
    return server.ports ?? [server.port];
  },

  async connect({ contender, ports, clients }) {
    for (let left = clients; left > 0; left -= CONNECTS_AT_ONCE) {
      const connect = (_, nth) => contenders[contender].connect({ port: ports[nth % ports.length], receive });
      sends.push(...(await Promise.all(Array.from({ length: Math.min(left, CONNECTS_AT_ONCE) }, connect))));
    }
  },

  async run({ load, clients, ...options }) {
    await until(() => sends.length >= clients, { timeoutMs: 120_000 });
    if (load === "toRoom") await (joined ??= server.joinAll?.());
    const startedAt = performance.now();
    const result = await loads[load](sends, options, server);
    if (load !== "toRoom") await server?.drained?.();
    return { ...result, seconds: (performance.now() - startedAt) / 1000 };
  },

  /** What has arrived since the last call. */
  async tally(expected) {
    await until(() => tally.count >= expected).catch(() => {});
    const taken = tally;
    tally = { count: 0, sum: 0 };
    return taken;
  },

  /** Milliseconds from sending to every client until the last has acked. */
  async broadcast() {
    await (joined ??= server.joinAll?.());
    const startedAt = performance.now();
    await server.sendToAll(loads.smallObject(1));
    return performance.now() - startedAt;
  },

  /** The rows committed since the last call, if the contender writes any. */
  async newRows() {
    if (!server?.countRows) return undefined;
    const before = rows;
    rows = await server.countRows();
    return rows - before;
  },

  usage() {
    const { user, system } = process.cpuUsage();
    return { wireBytes: server?.wireBytes(), cpuUs: user + system };
  },

  heapBytes,
  /** Waits out the timers that the last traffic set. */
  settledHeapBytes: () => sleep(2000).then(heapBytes),
});
