// `npm run overload`: a hub with default options and a small heap, against each kind of client that could stall it.
import { parseArgs } from "node:util";
import { buildCheapClient } from "./cheap-client.js";
import { KINDS } from "./kinds.js";
import { runTrial } from "./trial.js";
import { checksOf } from "./verdict.js";

const SMALL_HEAP_MB = 256;
const STORES = ["default", "redis"];
const USAGE = `Usage: npm run overload -- [options]
  --kind NAME    ${Object.keys(KINDS).join(", ")}
  --store NAME   ${STORES.join(", ")}
  --clients N    30 and then 300 by default
  --heap MB      the hub's --max-old-space-size, ${SMALL_HEAP_MB} by default
  --short        30 clients on the default store, and the timings are not judged
The first three can be repeated.`;

const many = { type: "string", multiple: true };
const flag = { type: "boolean" };
const { values } = parseArgs({
  options: { kind: many, store: many, clients: many, heap: { type: "string" }, short: flag, help: flag },
});
const kinds = values.kind ?? Object.keys(KINDS);
const stores = values.store ?? (values.short ? ["default"] : STORES);
const sizes = values.clients?.map(Number) ?? (values.short ? [30] : [30, 300]);
const heapMb = Number(values.heap ?? SMALL_HEAP_MB);
const isUsable =
  kinds.every((kind) => Object.hasOwn(KINDS, kind)) &&
  stores.every((store) => STORES.includes(store)) &&
  [...sizes, heapMb].every((number) => Number.isInteger(number) && number > 0);
if (values.help || !isUsable) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}

const setting = { heapMb, holdMs: values.short ? 0 : 3000, clientUrl: await buildCheapClient() };
const judging = { judgesTimings: !values.short, isHeapSmall: heapMb <= SMALL_HEAP_MB };
const trials = sizes.flatMap((clients) => stores.flatMap((store) => kinds.map((kind) => ({ kind, store, clients }))));
let failed = 0;
for (const trial of trials) {
  const startedAt = performance.now();
  const result = await runTrial({ ...trial, ...setting });
  const checks = result.failure ? [[false, result.failure]] : checksOf(trial.kind, result, judging);
  const passed = checks.every(([ok]) => ok);
  if (!passed) failed++;
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  console.log(
    `${passed ? "ok  " : "FAIL"} ${trial.kind}, ${trial.clients} clients, ${trial.store} store, ${seconds} s`,
  );
  console.log(`     ${checks.map(([ok, text]) => (ok ? text : `FAILED: ${text}`)).join("; ")}`);
}
console.log(`${trials.length - failed} of ${trials.length} passed with a heap of ${heapMb} MB`);
process.exitCode = failed > 0 ? 1 : 0;
