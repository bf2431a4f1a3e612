// Clients make transfers through two nodes while links, nodes and PostgreSQL are killed. Each transfer notifies another
// client from inside its transaction. `--forget-keys` hides repeats from the store, so the audit has to fail.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { tempDir } from "../../support/cleanup.js";
import { hasPostgres } from "../../support/needs.js";
import { startPostgres } from "../../support/postgres.js";
import { until } from "../../support/wait.js";
import { startClients } from "../clients.js";
import { startNodes } from "../nodes.js";
import { Traffic } from "../traffic.js";
import { audit, coverage } from "./audit.js";
import { MARK, otherThan, randomOrder, TABLES } from "./bank.js";

const FULL = { clients: 50, transfers: 20_000, nodeKills: 20, storeFaults: 3 };
const SHORT = { clients: 10, transfers: 600, nodeKills: 2, storeFaults: 1 };

const flag = { type: "boolean" };
const flags = parseArgs({ options: { postgres: flag, short: flag, "forget-keys": flag } }).values;
const plan = flags.short ? SHORT : FULL;
if (!hasPostgres) throw new Error("The chaos run needs PostgreSQL's initdb and postgres programs.");
const figure = (count) => count.toLocaleString("en-US");
const startedAt = performance.now();
const logPath = join(tempDir("chaos"), "log");
const [calls, notices, problems] = [[], [], []];
const noteProblem = (error) => problems.push(error.message);

const postgres = await startPostgres({ settings: { deadlock_timeout: "20ms" } });
await postgres.query(TABLES);
const mode = flags["forget-keys"] ? "forget-keys" : "keep-keys";
const nodes = await startNodes(new URL("node.js", import.meta.url), [postgres.url, logPath, mode]);
const { clients, cuts, closeClients } = await startClients(plan.clients, nodes.ports, problems);
for (const { name, gd } of clients) gd.handle("notice", (notice) => void notices.push({ ...notice, heardBy: name }));

async function call(index, n) {
  const { name, gd } = clients[index];
  const order = randomOrder(`${name}:${n}`, clients[otherThan(index, clients.length)].name);
  try {
    calls.push({ ...order, reply: await gd.emitWithAck("transfer", order) });
  } catch (error) {
    const refusal = error.code === "REJECTED" ? error.cause.code : undefined;
    calls.push({ ...order, refusal });
    if (!["DECLINED", "INSUFFICIENT_FUNDS"].includes(refusal)) problems.push(`${order.ref} failed: ${error.message}`);
  }
}

/** Reads the tables itself, and does not take the store's word. */
async function rowsPending() {
  const pending = `
    select from socketgd.gd_posted union all select from socketgd.gd_mail union all select from socketgd.gd_bodies
    union all select from socketgd.gd_records where position($1::bytea in bytes) > 0`;
  return (await postgres.query(pending, [MARK])).length;
}

const flows = clients.map(({ proxy }, index) => ({ proxy, call: (n) => call(index, n) }));
const traffic = new Traffic(flows, plan.transfers / plan.clients);
await traffic.run({ ...plan, killNode: nodes.killNext, harmStore: postgres.restart }).catch(noteProblem);
// A notice leaves the store only when its client has handled it, so none can come after this.
const drained = { intervalMs: 100, timeoutMs: 60_000, what: "the store to drain" };
await until(async () => (await rowsPending()) === 0, drained).catch(noteProblem);

const left = await rowsPending();
const rows = await postgres.query("select * from transfers");
const accounts = await postgres.query("select * from accounts");
const faults = audit({ calls, rows, accounts, notices });
const reached = coverage(readFileSync(logPath, "utf8"));
const refused = (code) => figure(calls.filter(({ refusal }) => refusal === code).length);
problems.push(...nodes.problems());
// The short form has too few kills to be sure of these.
if (!flags.short && Object.values(reached).includes(0)) problems.push("The run met no repeat, or no deadlock.");

const seconds = ((performance.now() - startedAt) / 1000).toFixed(1);
console.log(`2 nodes, ${plan.clients} clients, ${figure(calls.length)} transfers, ${seconds} s
${cuts()} link cuts, ${plan.nodeKills} node kills, ${plan.storeFaults} PostgreSQL kills (at least ${figure(Math.min(...traffic.openAtFaults))} calls open at each kill)
${figure(rows.length)} rows, ${figure(notices.length)} notices, ${refused("DECLINED")} transfers declined and ${refused("INSUFFICIENT_FUNDS")} short of funds after their writes
${figure(reached.ranAgain)} transfers whose handler ran more than once, ${figure(reached.deadlocks)} deadlocks
${figure(reached.repeats)} repeats of a committed transfer, answered with its first reply
${figure(faults.missing)} resolved transfers missing, ${figure(faults.duplicated)} made more than once, ${figure(faults.strayRows)} rows of any other
${figure(faults.wrongIds)} callers without their own row's id, ${figure(faults.wrongOutcomes)} with a wrong outcome
${figure(faults.wrongBalances)} wrong balances
${figure(faults.lostNotices)} notices lost, ${figure(faults.repeatedNotices)} repeated, ${figure(faults.strayNotices)} without a committed transfer
${figure(left)} messages left in PostgreSQL
${figure(problems.length)} failed calls, resets, undeliverable messages or errors`);
for (const problem of problems.slice(0, 20)) console.error(problem);

if ([...Object.values(faults), left, problems.length].some((count) => count > 0)) process.exitCode = 1;
await closeClients();
await nodes.stop();
await postgres.stop();
