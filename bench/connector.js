// node bench/connector.js [counts...]
// Syncs approvals from a paged fetch, then again with nothing changed. The connector is a process with a FileStore.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { SocketGD } from "socketgd";
import { ConnectorBackend, ConnectorController } from "socketgd/connector";
import { FileStore } from "socketgd/file";
import { createHub } from "socketgd/server";
import { startChild } from "../test/support/child.js";
import { tempDir } from "../test/support/cleanup.js";
import { listen } from "../test/support/ports.js";

const PAGE_SIZE = 500;
const MAX_RSS_MB = 300;

async function serveAsConnector(port, count, directory) {
  const row = (n) => ({
    number: `E-${n}`,
    manager: `manager${n % 200}@example.com`,
    purpose: `Visit to customer ${n}, with two nights in a hotel`,
    amount: n % 977,
    lines: [1, 2, 3].map((line) => ({ text: `Item ${line} of report ${n}`, amount: line * 10 })),
  });
  const unused = () => Promise.reject(new Error("This connector only syncs."));
  const connector = {
    ...{ init() {}, stop() {}, getApproval: unused, approve: unused, reject: unused, downloadAttachment: unused },
    async *fetch() {
      for (let start = 0; start < count; start += PAGE_SIZE) {
        yield Array.from({ length: Math.min(PAGE_SIZE, count - start) }, (_, n) => row(start + n));
      }
    },
  };
  const controllerConfig = {
    schemaId: "expense",
    schemaTransformer: {
      public: { title: "{{purpose}}", amount: "{{amount}}", lines: "{{lines}}" },
      private: { id: "{{number}}", approver: "{{manager}}" },
    },
    actionTemplate: { amount: "{{public.amount}}" },
  };
  const channel = new SocketGD(connect(`http://127.0.0.1:${port}`), { store: new FileStore(directory) });
  await new ConnectorController({ connector, channel, config: { controllerConfig } }).start();
  process.on("message", () => process.send({ type: "memory", peakRssMb: process.resourceUsage().maxRSS / 1024 }));
  process.send("ready");
}

async function measure(count) {
  const http = createServer();
  const io = new Server(http);
  const hub = createHub(io, { identify: () => "bench" });
  const backend = new ConnectorBackend(hub);
  const child = startChild(import.meta.url, { args: ["connector", await listen(http), count, tempDir("bench")] });
  await child.next("ready");
  async function sync(known) {
    const approvals = [];
    const startedAt = performance.now();
    const { unchanged } = await backend.sync("bench", { known, onBulk: (bulk) => approvals.push(...bulk) });
    return { approvals, unchanged, ms: performance.now() - startedAt };
  }
  const first = await sync([]);
  const second = await sync(first.approvals.map((approval) => ({ ...approval, id: crypto.randomUUID(), syncver: 1 })));
  child.send("memory");
  const { peakRssMb } = await child.next("memory");
  await child.kill();
  await hub.close();
  await io.close();
  assert.deepEqual([first.approvals.length, second.unchanged, second.approvals.length], [count, count, 0]);
  return {
    approvals: count,
    "first sync, ms": Math.round(first.ms),
    "µs each": Math.round((first.ms * 1000) / count),
    "second sync, ms": Math.round(second.ms),
    "records in it": second.approvals.length,
    "peak RSS, MB": Math.round(peakRssMb),
  };
}

const args = process.argv.slice(2);
if (args[0] === "connector") await serveAsConnector(args[1], Number(args[2]), args[3]);
else {
  const counts = args.length > 0 ? args.map(Number) : [10_000, 100_000];
  assert.ok(
    counts.every((count) => Number.isInteger(count) && count > 0),
    "Give whole numbers of approvals.",
  );
  const rows = [];
  for (const count of counts) rows.push(await measure(count));
  console.table(rows);
  const growth = rows.at(-1)["µs each"] / rows[0]["µs each"];
  console.log(`Time per approval, last run over first: ${growth.toFixed(2)} (1 or less is linear).`);
  assert.ok(
    rows.every((row) => row["peak RSS, MB"] < MAX_RSS_MB),
    `The connector passed ${MAX_RSS_MB} MB.`,
  );
}
