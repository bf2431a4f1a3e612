// Whether the store's tables stay bounded under a steady load, with PostgreSQL's default autovacuum.
import { setTimeout as sleep } from "node:timers/promises";
import { startRemote } from "../remote.js";
import { whole } from "../report.js";
import { growthIn, leftovers, MEMO_MS } from "./table-bounds.js";

const STORE = { schema: "soak", keepKeysMs: 10_000, retentionMs: 10_000 };
const SAMPLE_MS = 5000;
/** Long enough for names to expire, and then for their hints to be swept. */
const DRAIN_MS = 90_000;
/** Autovacuum comes once a minute, and each half of the run needs two visits. */
const MIN_MINUTES = 4;
const COLUMNS = 8;

/** Bytes are on disk, with indexes and TOAST. */
async function measureTables(postgres) {
  const listed = await postgres.query("select tablename from pg_tables where schemaname = $1", [STORE.schema]);
  const selects = listed.map(({ tablename }) => {
    const table = `${STORE.schema}.${tablename}`;
    return `select '${tablename}' as name, count(*), pg_total_relation_size('${table}') as size from ${table}`;
  });
  const found = await postgres.query(`${selects.join(" union all ")} order by name`);
  return Object.fromEntries(found.map(({ name, count, size }) => [name, { rows: Number(count), bytes: Number(size) }]));
}

function seriesOf(samples, drained) {
  const step = Math.ceil(samples.length / COLUMNS);
  const shown = [...samples.filter((_, nth) => (samples.length - 1 - nth) % step === 0), drained];
  const heads = ["", ...shown.map((sample) => (sample === drained ? "drained" : `${sample.seconds} s`))];
  const lines = (read) =>
    Object.keys(drained.tables).map((table) => [table, ...shown.map(({ tables }) => whole(read(tables[table])))]);
  const orders = ["orders so far", ...shown.map((sample) => whole(sample.orders))];
  return [
    { title: "Rows", rows: [heads, orders, ...lines(({ rows }) => rows)] },
    { title: "On disk with indexes, kB", rows: [heads, ...lines(({ bytes }) => bytes / 1000)] },
  ];
}

export async function soakPostgres({ postgres, minutes, progress }) {
  const remote = await startRemote(new URL("soak-postgres-worker.js", import.meta.url));
  await remote.call("open", { postgresUrl: postgres.url, ...STORE });
  const startedAt = performance.now();
  const sample = async () => ({
    seconds: Math.round((performance.now() - startedAt) / 1000),
    tables: await measureTables(postgres),
    orders: await remote.call("ordersSent"),
    // A name's last memo is written when it expires, a little after its visit.
    names: await remote.call("namesWithin", MEMO_MS + DRAIN_MS),
  });
  const before = await sample();
  await remote.call("start");
  const samples = [];
  for (let dueMs = SAMPLE_MS; dueMs <= minutes * 60_000; dueMs += SAMPLE_MS) {
    if (dueMs % 60_000 === SAMPLE_MS) progress(`soak-postgres: minute ${Math.ceil(dueMs / 60_000)} of ${minutes}`);
    await sleep(Math.max(0, startedAt + dueMs - performance.now()));
    samples.push(await sample());
  }
  const figures = await remote.call("finish");

  progress("soak-postgres: waiting for the tables to empty");
  const givesUpAt = performance.now() + DRAIN_MS;
  let drained;
  do drained = await sleep(SAMPLE_MS).then(sample);
  while (leftovers(before, drained).length > 0 && performance.now() < givesUpAt);
  await remote.stop();

  const growth = minutes >= MIN_MINUTES ? growthIn(samples) : [`It takes ${MIN_MINUTES} minutes to judge growth.`];
  return {
    title: "Soak on PostgreSQL: transactional handlers that enqueue, and clients that come and go",
    figures,
    series: seriesOf(samples, drained),
    failures: [...growth, ...leftovers(before, drained)],
    samples,
  };
}
