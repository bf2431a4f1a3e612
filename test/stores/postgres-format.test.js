// This release against a schema that format 1 left behind, with that format's own functions.
import { readFileSync } from "node:fs";
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import { appendOf, listAll, mail, own } from "../../src/stores/testing/kit.js";
import { openPostgresStore } from "../hub/rig.js";
import { runProgram } from "../support/child.js";
import { findPostgres, hasPostgres } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { checkFixture } from "./fixtures/contents.js";
import { deliver, REPLY, SHARED_BODY, USER } from "./fixtures/postgres-contents.js";

const DUMP = readFileSync(new URL("fixtures/postgres-format-1.sql", import.meta.url), "utf8");

const asText = (pieces) => pieces.map(({ id, bytes }) => [id, Buffer.from(bytes).toString()]);

describe.skipIf(!hasPostgres)("a PostgreSQL schema of format 1", () => {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());
  beforeEach(async () => void (await postgres.query(`drop schema if exists socketgd cascade;\n${DUMP}`)));

  const open = (options) => openPostgresStore(postgres.url, options);

  async function everything() {
    const { code, stdout, stderr } = await runProgram(findPostgres("pg_dump"), [postgres.url]);
    expect(code, stderr).toBe(0);
    // Newer versions put a random key in each dump.
    return stdout.replace(/^\\(un)?restrict .*/gm, "");
  }

  test("has its records, its read and unread mail and its rows", () => checkFixture(open()));

  // A store never replaces the functions that it finds, so a change to one needs a new version and a migration.
  test("has the functions that this release would make", async () => {
    const list = `select pg_get_functiondef(oid) as text from pg_proc
      where pronamespace = 'socketgd'::regnamespace order by proname`;
    const stored = await postgres.query(list);
    await postgres.query("drop schema socketgd cascade");
    await open().describe("default");
    expect(await postgres.query(list)).toEqual(stored);
  });

  test("knows a repeated append", async () => {
    const store = open();
    const [{ about }] = await postgres.query("select about from socketgd.gd_memos");
    const writer = about.subarray(1).toString();
    await store.append("default", appendOf([mail("repeat")], { writer, sequence: 1 }));
    await store.append("default", appendOf([mail("next")], { writer, sequence: 2 }));
    expect((await store.peek("default")).mail.map(({ id }) => id)).toEqual(["read", "unread", "next"]);
  });

  test("has the mail that a transaction posted, moved or not, with its shared body", async () => {
    const store = open();
    expect(await postgres.query("select id from socketgd.gd_bodies")).toHaveLength(1);
    expect(await postgres.query("select id from socketgd.gd_posted")).toHaveLength(2);
    const expected = {
      ann: [["to both", `ann: ${SHARED_BODY}`]],
      bob: [
        ["to both", `bob: ${SHARED_BODY}`],
        ["to one", "bob: small"],
      ],
    };
    const statuses = await listAll(store);
    expect([...statuses.keys()]).toEqual(["ann", "bob", "default"]);
    for (const [name, pieces] of Object.entries(expected)) {
      const bytes = pieces.reduce((sum, [, text]) => sum + text.length, 0);
      expect(statuses.get(name).mailbox).toEqual({ messages: pieces.length, bytes, oldestAt: 1_700_000_000_000 });
      expect(asText((await store.peek(name)).mail)).toEqual(pieces);
      const { token } = await own(store, name);
      expect(asText(await store.readMail(name, { token, sequence: 0 }, 1e6))).toEqual(pieces);
    }
  });

  test.each([false, true])(
    "gives a repeat its first reply and commits nothing (redelivered: %s)",
    async (redelivered) => {
      const store = open();
      await postgres.query("create table socketgd.effects (key text)");
      const handler = async (_, { key, transaction }) => {
        await transaction.query("insert into socketgd.effects values ($1)", [key]);
        return "afresh";
      };
      const again = (name, key, options) => deliver(store, { name, key, redelivered }, handler, options);
      expect(await again("ann", "by name")).toEqual(REPLY);
      expect(await again("tab 2", "by scope", { scope: () => USER })).toBe("scoped");
      // A rejection does not bind a later try.
      expect(await again("ann", "rejected")).toBe("afresh");
      expect(await postgres.query("select key from socketgd.effects")).toEqual([{ key: "rejected" }]);
    },
  );

  test.each([true, false])(
    "is refused and left untouched if it says version 2 (createSchema: %s)",
    async (createSchema) => {
      await postgres.query("update socketgd.gd_format set version = 2");
      const before = await everything();
      const store = open({ createSchema });
      const refusal = { code: "STORE_FORMAT", message: expect.stringContaining("format version 2") };
      await expect(store.describe("default")).rejects.toMatchObject(refusal);
      await expect(own(store, "bob")).rejects.toMatchObject(refusal);
      await expect(store.append("default", appendOf([mail("new")]))).rejects.toMatchObject(refusal);
      await expect(store.writeRows("t", [{ key: "a", value: null }])).rejects.toMatchObject(refusal);

      // A message is neither handled nor rejected: it waits for a node that can read the schema.
      const handler = vi.fn();
      const problem = new Promise((resolve) => store.onProblem(resolve));
      const ended = expect(deliver(store, { name: "ann", key: "new" }, handler)).rejects.toThrow("closed");
      expect(await problem).toMatchObject(refusal);
      await store.close();
      await ended;
      expect(handler).not.toHaveBeenCalled();
      expect(await everything()).toBe(before);
    },
  );
});
