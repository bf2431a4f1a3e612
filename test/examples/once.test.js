import { fileURLToPath } from "node:url";
import { expect, it, onTestFinished } from "vitest";
import { runProgram } from "../support/child.js";
import { hasPostgres } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";

const program = fileURLToPath(new URL("../../examples/once/run.js", import.meta.url));
const runWith = (url) => runProgram(process.execPath, [program], { env: { DATABASE_URL: url } });

it.skipIf(!hasPostgres)("books a deposit once though the server dies before its ack, and leaves nothing", async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  await postgres.query("create table deposits as select 1 as amount; create schema socketgd");
  const contents = () =>
    postgres.query(
      `select nspname, relname from pg_namespace n left join pg_class on relnamespace = n.oid
       where nspname !~ '^pg_' order by 1, 2`,
    );
  const before = await contents();

  const { code, stdout, stderr } = await runWith(postgres.url);
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout.trim().split("\n")).toEqual([
    "server: booking 10",
    "client: deposited 10, balance 10",
    "server: booking 20",
    "The server died of SIGKILL. Starting it again.",
    "client: deposited 20, balance 30",
    "server: booking 40",
    "client: deposited 40, balance 70",
    "Rows: 10, 20, 40. Receipts: 10, 20, 40.",
  ]);
  expect(await contents()).toEqual(before);
  expect(await postgres.query("select * from deposits")).toEqual([{ amount: 1 }]);
});

it.skipIf(!hasPostgres)("asks for a URL, and does not fall back on pg's defaults", async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  const env = { DATABASE_URL: "", PGHOST: postgres.host, PGPORT: postgres.port };
  const { code, stdout, stderr } = await runProgram(process.execPath, [program], { env });
  expect([code, stdout, stderr]).toEqual([1, "", expect.stringMatching(/^Set DATABASE_URL .*\n$/)]);
});
