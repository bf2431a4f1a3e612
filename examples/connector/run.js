// An expense system, a connector process and a backend. The connector is killed in the middle of an approve.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Server } from "socket.io";
import { ConnectorBackend, identifyConnector } from "socketgd/connector";
import { createHub } from "socketgd/server";
import { PASSWORD, startExpenseSystem } from "./expense-system.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const ID = "acme-expenses";
const creds = { apiKey: randomUUID(), apiSecret: randomUUID() };
const credentials = { password: PASSWORD };
const receipt = randomBytes(10_000_000);
const folder = mkdtempSync(join(tmpdir(), "socketgd-connector-"));
let connector;

function startConnector() {
  const options = ["--config", join(folder, "config.json"), "--data", folder, "--log-level", "error"];
  const args = [here("../../dist/cli/main.js"), "connector", "run", here("expenses"), ...options];
  connector = spawn(process.execPath, args, { stdio: "inherit" });
}

function stopConnector(signal) {
  connector.kill(signal);
  return once(connector, "exit");
}

process.on("exit", () => {
  connector?.kill("SIGKILL");
  rmSync(folder, { recursive: true, force: true });
});

const system = await startExpenseSystem({
  count: 120,
  receipt,
  async afterAction({ number }) {
    if (number !== "E-4") return;
    await stopConnector("SIGKILL");
    console.log("kill       the connector died after E-4 was approved, before it heard so");
    startConnector();
  },
});

const http = createServer();
await once(http.listen(0, "127.0.0.1"), "listening");
const io = new Server(http);
const hub = createHub(io, { identify: identifyConnector((id) => (id === ID ? creds : undefined)) });
const backend = new ConnectorBackend(hub);

const config = JSON.parse(readFileSync(here("expenses/resources/config.json"), "utf8"));
config.systemConfig = { url: system.url };
config.caprizaConfig = { connectorId: ID, apiUrl: `http://127.0.0.1:${http.address().port}`, creds };
writeFileSync(join(folder, "config.json"), JSON.stringify(config));

/** The backend's database. */
const held = new Map();

function save(approval) {
  if (approval.deleted) held.delete(approval.private.id);
  else held.set(approval.private.id, { id: randomUUID(), ...approval, syncver: (approval.syncver ?? 0) + 1 });
}

async function sync() {
  const counts = await backend.sync(ID, { known: [...held.values()], onBulk: (approvals) => approvals.forEach(save) });
  console.log(
    `sync       ${counts.added} new, ${counts.changed} changed, ${counts.deleted} gone, ${counts.unchanged} unchanged`,
  );
}

// The task waits for the connector, which is not running yet.
const firstSync = sync();
startConnector();
await firstSync;

save((await backend.approve(ID, { approval: held.get("E-1"), credentials })).approval);
console.log(`approve    E-1 is ${system.expenses.get("E-1").status}`);

save((await backend.reject(ID, { approval: held.get("E-2"), credentials, rejectionReason: "No receipt" })).approval);
console.log(`reject     E-2 is ${system.expenses.get("E-2").status}`);

system.expenses.get("E-3").amount = 3000;
const mismatch = await backend.approve(ID, { approval: held.get("E-3"), credentials }).catch((error) => error);
assert.equal(mismatch.error, "APPROVAL_DATA_MISMATCH");
console.log(`mismatch   E-3 is now for ${mismatch.approval.public.amount}: ${mismatch.error}`);

const { approval, recovered } = await backend.approve(ID, { approval: held.get("E-4"), credentials });
save(approval);
const times = system.actions.filter(({ number }) => number === "E-4").length;
assert.deepEqual([recovered, times], [true, 1]);
console.log(`recover    the new process checked E-4, which was applied ${times} time`);

const file = await backend.downloadAttachment(ID, { approval: held.get("E-5") });
assert.ok(receipt.equals(file));
console.log(`attachment ${file.length} bytes, identical`);

await sync();
const [code] = await stopConnector("SIGTERM");
assert.equal(code, 0);
console.log("stop       the connector drained and exited");
await hub.close();
await io.close();
system.close();
