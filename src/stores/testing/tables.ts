import type { RowRange, RowWrite, Store } from "../../transport/persistence/store.js";
import { AWKWARD, bytes, commitOf, count, eventually, own, recordsOf, same, sleep } from "./kit.js";
import type { Cases } from "./kit.js";

const HOUR_MS = 3_600_000;

const row = (key: string, text = key, more?: Partial<RowWrite>) => ({ key, value: bytes(text), ...more });
const rows = (...keys: string[]) => keys.map((key) => row(key));

async function keysOf(store: Store, range?: Partial<RowRange>): Promise<string[]> {
  return (await store.scanRows("t", { limit: 100, ...range })).map(({ key }) => key);
}

function expiryOf(store: Store, key: string, waitMs: number): Promise<void> {
  return eventually(async () => !(await store.getRows("t", [key]))[0], waitMs, "an expired row reads as absent");
}

export const tableCases: Cases = {
  async "rows: are written, overwritten and deleted"(store) {
    same([await store.countRows("t"), await keysOf(store)], [0, []], "a new table is empty");
    same(await store.writeRows("t", []), true, "no writes");
    same(await store.getRows("t", []), [], "no keys");
    same(await store.writeRows("t", rows("a", "b", "c")), true, "a write succeeds");
    await store.writeRows("t", [row("a", ""), { key: "b", value: null }, { key: "unknown", value: null }]);
    const expected = [bytes("c"), undefined, bytes(""), bytes("c")];
    same(await store.getRows("t", ["c", "b", "a", "c"]), expected, "values come in the order of the keys");
    same([await store.countRows("t"), await keysOf(store)], [2, ["a", "c"]], "each row counts once");
  },

  async "rows: table names and keys of any characters, up to 512, never collide"(store) {
    const texts = [...AWKWARD, "b", "b:a", "\u4e00".repeat(512), "\u4e00".repeat(511) + "\u4e01"];
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { a: "record" }));
    const rowsOf = (table: number) => texts.map((key, i) => row(key, `${table}/${i}`, { ttlMs: HOUR_MS }));
    for (const [i, table] of texts.entries()) await store.writeRows(table, rowsOf(i));
    for (const [i, table] of texts.entries()) {
      const values = rowsOf(i).map(({ value }) => value);
      same(await store.getRows(table, texts), values, "each row has its own value");
      const scanned = (await store.scanRows(table, { limit: 100 })).map(({ key }) => key);
      same(scanned.sort(), [...texts].sort(), "keys come back as they were given");
    }
    same((await store.peek("a")).records, recordsOf({ a: "record" }), "tables and names are apart");
  },

  async "rows: expect makes a write conditional, for all its rows"(store) {
    const write = (...writes: RowWrite[]) => store.writeRows("t", writes);
    same(await write(row("a", "1", { expect: bytes("") })), false, "absent is not empty");
    same(await write(row("a", "1", { expect: null })), true, "absent, as expected");
    same(await write(row("a", "1", { expect: null })), true, "a repeat succeeds");
    same(await write(row("b"), row("a", "2", { expect: null })), false, "not absent");
    same(await write(row("b"), row("a", "2", { expect: bytes("11") })), false, "another value");
    same(await store.getRows("t", ["a", "b"]), [bytes("1"), undefined], "a refused write changes no row");
    same(await write(row("a", "2", { expect: bytes("1") })), true, "the expected value");
    same(await write({ key: "a", value: null, expect: bytes("1") }), false, "a delete can be refused");
    for (const what of ["a delete", "a repeated delete"]) {
      same(await write({ key: "a", value: null, expect: bytes("2") }), true, `${what} succeeds`);
    }
    same(await store.countRows("t"), 0, "the row is gone");
  },

  async "rows: of simultaneous conditional writes one wins"(store) {
    const won = await Promise.all(count(20, (i) => store.writeRows("t", [row("a", `${i}`, { expect: null })])));
    same(won.filter(Boolean).length, 1, "one write finds the row absent");
    same(await store.getRows("t", ["a"]), [bytes(`${won.indexOf(true)}`)], "the row is the winner's");
  },

  async "rows: an expired row is absent, and later writes clear it"(store, { waitMs }) {
    const brief = count(150, (i) => row(`a${i}`, "x", { ttlMs: 50 }));
    await store.writeRows("t", [...brief, row("b", "b", { ttlMs: HOUR_MS }), row("c"), row("d", "d", { ttlMs: 50 })]);
    await expiryOf(store, "d", waitMs);
    same(await keysOf(store, { limit: 2 }), ["b", "c"], "a scan skips expired rows and still fills its page");
    same(await store.writeRows("t", [row("d", "new", { expect: bytes("d") })]), false, "expect does not see it");
    same(await store.writeRows("t", [row("d", "new", { expect: null })]), true, "expect finds it absent");
    const cleared = async () => (await store.writeRows("t", rows("c"))) && (await store.countRows("t")) === 3;
    await eventually(cleared, waitMs, "writes clear expired rows away");
    same(await keysOf(store), ["b", "c", "d"], "live rows stay");
  },

  async "rows: writing a row again replaces its ttlMs"(store, { waitMs }) {
    await store.writeRows("t", [...["kept", "longer", "clock"].map((key) => row(key, key, { ttlMs: 200 })), row("z")]);
    await store.writeRows("t", [row("kept"), row("longer", "", { ttlMs: HOUR_MS }), row("z", "", { ttlMs: 1 })]);
    await expiryOf(store, "clock", waitMs);
    await sleep(20);
    await store.writeRows("t", rows("later"));
    same(await keysOf(store), ["kept", "later", "longer"], "only the last ttlMs counts");
  },

  async "rows: limits drop the lowest keys"(store) {
    await store.writeRows("t", rows("d", "b", "c"), { maxRows: 3 });
    same(await keysOf(store), ["b", "c", "d"], "a table at its limit fits");
    await store.writeRows("t", rows("e", "a"), { maxRows: 3 });
    same(await keysOf(store), ["c", "d", "e"], "the lowest keys go, however new");
    await store.writeRows("t", [row("e", "123456789")]);
    await store.writeRows("t", [row("e", "12"), row("long-key", "123")], { maxBytes: 6 });
    same(await keysOf(store), ["d", "e", "long-key"], "only the current values count as bytes");
    await store.writeRows("t", [row("z", "1234567")], { maxRows: 9, maxBytes: 6 });
    same(await store.countRows("t"), 0, "a row above the limit does not stay");
  },

  async "rows: a scan goes in byte order, by prefix, after and limit"(store) {
    const keys = ["10", "9", "B", "a", "a\0", "a*", "a/1", "a/2", "a/\x7f", "a0", "b"];
    await store.writeRows("t", rows(...keys).reverse());
    same(await store.scanRows("t", { limit: 99 }), rows(...keys), "ASCII keys come in byte order");
    const ranges: [Partial<RowRange>, string[]][] = [
      [{ limit: 2 }, ["10", "9"]],
      [{ after: "a", limit: 2 }, ["a\0", "a*"]],
      [{ after: "a1" }, ["b"]],
      [{ after: "b" }, []],
      [{ prefix: "a/" }, ["a/1", "a/2", "a/\x7f"]],
      [{ prefix: "a*" }, ["a*"]],
      [{ prefix: "a/", after: "a/1", limit: 1 }, ["a/2"]],
      [{ prefix: "b", after: "9" }, ["b"]],
      [{ prefix: "b", after: "b" }, []],
      [{ prefix: "a/", after: "a0" }, []],
      [{ prefix: "c" }, []],
    ];
    for (const [range, expected] of ranges) same(await keysOf(store, range), expected, JSON.stringify(range));
  },

  async "rows: paging by prefix finds keys of any characters once"(store) {
    const keys = ["", ...AWKWARD, "\uffff\uffff", "\u{10ffff}"].map((text) => `\u00e9/${text}`);
    await store.writeRows("t", rows("\u00e9", "\u00e90", ...keys));
    const found: string[] = [];
    for (let page = 0; page < keys.length; page++) {
      found.push(...(await keysOf(store, { prefix: "\u00e9/", after: found.at(-1), limit: 3 })));
    }
    same(found.sort(), keys.sort(), "the pages hold each key once");
  },

  async "rows: 10,000 at once"(store) {
    const keys = count(10_000, (i) => `${(i * 7919) % 10_000}`);
    await store.writeRows("t", rows(...keys));
    same(await store.getRows("t", keys), keys.map(bytes), "every row is kept");
    same(await keysOf(store, { limit: 10_001 }), keys.sort(), "a page is as long as was asked");
    await store.writeRows("t", rows("z"), { maxRows: 9000 });
    same([await store.countRows("t"), await keysOf(store, { limit: 1 })], [9000, [keys[1001]]], "trimmed to fit");
  },
};
