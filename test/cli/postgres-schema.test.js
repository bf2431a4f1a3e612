import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { PostgresStore } from "socketgd/postgres";
import { expect, onTestFinished, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { backlogOf, connected, openPostgresStore, startNode } from "../hub/rig.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { findPostgres, hasPostgres } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { until } from "../support/wait.js";

const run = (...args) => runProgram(process.execPath, [join(root, "dist/cli/main.js"), "postgres-schema", ...args]);

test("it prints the store's SQL and nothing else", async () => {
  expect(await run()).toMatchObject({ code: 0, stdout: PostgresStore.schemaSql(), stderr: "" });
  expect(await run("--schema", "shop")).toMatchObject({ code: 0, stdout: PostgresStore.schemaSql("shop") });
  expect(await run("--help")).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Usage:/) });
});

test.each([
  [["--schema", "pg_shop"], /^Set schema/],
  [["--schema"], /^Usage:/],
  [["postgres://ann:hunter2@127.0.0.1/shop"], /^Usage:/],
])("%j prints no SQL and no password", async (args, says) => {
  const { code, stdout, stderr } = await run(...args);
  expect([code, stdout, stderr]).toEqual([2, "", expect.stringMatching(says)]);
  expect(stderr).not.toContain("hunter2");
});

test.skipIf(!hasPostgres)("run through psql, it makes a schema for a role that may create nothing", async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  // To psql, these characters mean something outside quotes.
  const schema = `Shop "a"; :b \\c`;
  const file = join(tempDir(), "schema.sql");
  writeFileSync(file, (await run("--schema", schema)).stdout);
  const psql = await runProgram(findPostgres("psql"), ["-X", "-v", "ON_ERROR_STOP=1", "-f", file, postgres.url]);
  expect(psql).toMatchObject({ code: 0, stderr: "" });
  const name = `"${schema.replaceAll('"', '""')}"`;
  await postgres.query(`
    revoke create, temporary on database postgres from public;
    revoke create on schema public from public;
    create role app login;
    grant usage on schema ${name} to app;
    grant select, insert, update, delete on all tables in schema ${name} to app;`);

  const store = openPostgresStore(`postgres://app@${postgres.host}:${postgres.port}/postgres`, {
    schema,
    createSchema: false,
  });
  const node = await startNode({ store });
  const clients = [await connected(node, "ann"), await connected(node, "bob")];
  for (const user of ["ann", "bob"]) await node.hub.in("all").add(user);
  // A body of this size is stored once for all, under an id from a sequence.
  const news = "x".repeat(2000);
  const publish = store.transactional(async (data, { transaction }) => {
    await node.hub.in("all").enqueue("note", data, { transaction });
    return "published";
  });
  (await node.peer("ann")).handle("publish", publish);
  expect(await clients[0].gd.emitWithAck("publish", news)).toBe("published");
  expect(await node.hub.to("bob").emitWithAck("note", 1)).toBe("bob got 1");
  await until(() => clients[0].notes.length === 1 && clients[1].notes.length === 2);
  await until(async () => (await backlogOf(store, "ann")) + (await backlogOf(store, "bob")) === 0);
  expect(clients.map(({ notes }) => notes.toSorted())).toEqual([[news], [1, news]]);
  expect([node.seen.error, node.seen.warning]).toEqual([[], []]);
  expect(postgres.log()).not.toContain("ERROR");
});
