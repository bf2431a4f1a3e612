import { appendOf, AWKWARD, bytes, check, commitOf, count, eventually, listAll, mail, mailIds } from "./kit.js";
import { NO_BACKLOG, own, recordsOf, same, sleep, statusOf } from "./kit.js";
import type { Cases } from "./kit.js";

const DAY_MS = 86_400_000;
/** Long enough for any clock that counts milliseconds to move. */
const TICK_MS = 20;

export const nameCases: Cases = {
  async "claim: a new name is empty, and its token is the time"(store) {
    const { token, records } = await own(store, "a");
    same(records, new Map(), "a new name has no records");
    check(Number.isSafeInteger(token) && Math.abs(token - Date.now()) < DAY_MS, "a token is the store's clock in ms");
  },

  async "claim: takes over the records, and starts the sequence again"(store) {
    const first = await own(store, "a", "one");
    await store.commit("a", commitOf(first.token, 1, { x: "1" }));
    await store.commit("a", commitOf(first.token, 2, { y: "2" }));
    const second = await own(store, "a", "two");
    same(second.records, recordsOf({ x: "1", y: "2" }), "a claim returns the records");
    same((await statusOf(store, "a")).owner, "two", "the last claim owns the name");
    same(await store.commit("a", commitOf(second.token, 1, { x: "3" })), "committed", "the first commit is number 1");
    same((await store.peek("a")).records, recordsOf({ x: "3", y: "2" }), "a new owner's first commit is no repeat");
    same(second.records, recordsOf({ x: "1", y: "2" }), "the Map that a claim returned belongs to the caller");
  },

  async "claim: tokens grow, even ahead of the clock"(store) {
    const ahead = (await own(store, "a")).token + DAY_MS;
    await store.commit("a", commitOf(ahead, 1, {}, { replace: true }));
    same((await own(store, "a")).token, ahead + 1, "a token is the last plus one if that is above the clock");
  },

  async "claim: of simultaneous claims only one can commit"(store) {
    const tokens = (await Promise.all(count(20, () => own(store, "a")))).map(({ token }) => token);
    same(new Set(tokens).size, 20, "no two claims share a token");
    const results = await Promise.all(tokens.map((token) => store.commit("a", commitOf(token, 1))));
    const expected = tokens.map((token) => (token === Math.max(...tokens) ? "committed" : "superseded"));
    same(results, expected, "only the greatest token commits");
  },

  async "claim: a repeat changes nothing"(store) {
    const request = { claimId: "once", owner: "node" };
    const { token } = (await store.claim("a", request))!;
    await store.commit("a", commitOf(token, 1, { x: "1" }));
    const before = await statusOf(store, "a");
    await sleep(TICK_MS);
    same(await store.claim("a", request), { token, records: recordsOf({ x: "1" }) }, "a repeat gets the same token");
    same(await statusOf(store, "a"), before, "a repeat leaves the status alone");
    same(await store.commit("a", commitOf(token, 2)), "committed", "a repeat leaves the sequence alone");
  },

  async "claim: idleForMs takes only a name that exists and is idle"(store, { waitMs }) {
    const sweep = (claimId: string, idleForMs: number) => store.claim("a", { claimId, owner: "sweeper", idleForMs });
    same(await sweep("1", 0), undefined, "a missing name is not idle");
    same(await store.describe("a"), undefined, "a refused claim creates nothing");
    const { token } = await own(store, "a");
    same(await sweep("2", DAY_MS), undefined, "an active name is not idle");
    same(await store.commit("a", commitOf(token, 1, { x: "1" })), "committed", "a refused claim supersedes nobody");
    await eventually(() => sweep("3", 50), waitMs, "an idle name can be claimed, although it has an owner");
    same((await sweep("3", 50))?.records, recordsOf({ x: "1" }), "repeating that claim succeeds");
    same(await store.commit("a", commitOf(token, 2)), "superseded", "that claim supersedes");

    await store.append("b", appendOf([mail("m")]));
    const unclaimed = () => store.claim("b", { claimId: "4", owner: "sweeper", idleForMs: 1 });
    await eventually(unclaimed, waitMs, "a name that only has mail becomes idle too");
  },

  async "commit: writes, overwrites and deletes records"(store) {
    const { token } = await own(store, "a");
    const keys = [...AWKWARD.filter((key) => [...key].every((char) => char < "\x80")), "k".repeat(100)];
    const records = new Map<string, Uint8Array | null>(keys.map((key) => [key, bytes(key)]));
    same(await store.commit("a", commitOf(token, 1, {}, { records })), "committed", "the owner can commit");
    const changes = new Map(Object.entries({ a: null, unknown: null, A: bytes("") }));
    await store.commit("a", commitOf(token, 2, {}, { records: changes }));
    const expected = new Map(records).set("A", bytes(""));
    expected.delete("a");
    same((await own(store, "a")).records, expected, "null deletes, and empty bytes are a value");
  },

  async "commit: 10,000 records at once"(store) {
    const { token } = await own(store, "a");
    const records = new Map(count(10_000, (i) => [`r${i}`, bytes(`${i}`)]));
    await store.commit("a", commitOf(token, 1, {}, { records }));
    same((await store.peek("a")).records, records, "every record is kept");
    await store.commit("a", commitOf(token, 2, {}, { records: new Map(count(10_000, (i) => [`r${i}`, null])) }));
    same((await store.peek("a")).records.size, 0, "every record is deleted");
  },

  async "commit: a repeat succeeds and writes nothing"(store) {
    const { token } = await own(store, "a");
    const first = commitOf(token, 1, { x: "old" }, { replace: true });
    const second = commitOf(token, 2, { x: "new" });
    for (const commit of [first, second, second, first]) same(await store.commit("a", commit), "committed", "success");
    same((await store.peek("a")).records, recordsOf({ x: "new" }), "a late repeat does not undo a later commit");
    same(await store.commit("a", commitOf(token, 3)), "committed", "a late repeat does not move the sequence back");
  },

  async "commit: an old token is superseded and changes nothing"(store) {
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { x: "1" }));
    await store.append("a", appendOf([mail("m")]));
    await own(store, "a");
    const before = await statusOf(store, "a");
    const backlog = { messages: 1, bytes: 1, oldestAt: 1 };
    for (const more of [{}, { sequence: 1 }, { replace: true }]) {
      const commit = commitOf(token, 2, { x: "2" }, { takeMail: ["m"], backlog, ...more });
      same(await store.commit("a", commit), "superseded", "an old token is refused");
    }
    same(await store.peek("a"), { records: recordsOf({ x: "1" }), mail: [mail("m")] }, "nothing is written");
    same(await statusOf(store, "a"), before, "the status stays");
  },

  async "commit: a store that is behind says lost"(store) {
    same(await store.commit("gone", commitOf(Date.now(), 1, { x: "1" })), "lost", "an unknown name is lost");
    same(await store.describe("gone"), undefined, "a refused commit creates nothing");
    const { token } = await own(store, "a");
    same(await store.commit("a", commitOf(token, 2, { x: "1" })), "lost", "a gap in the sequence is lost");
    same(await store.commit("a", commitOf(token + 1, 1, { x: "1" })), "lost", "a token it never gave is lost");
    same((await store.peek("a")).records, new Map(), "nothing is written");
  },

  async "commit: replace repairs a lost name and keeps its mail"(store) {
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { stale: "1" }));
    await store.append("a", appendOf([mail("m")]));
    same(await store.commit("a", commitOf(token + 5, 9, { x: "1" }, { replace: true })), "mail", "replace succeeds");
    same(await store.peek("a"), { records: recordsOf({ x: "1" }), mail: [mail("m")] }, "records go and mail stays");
    same(await store.commit("a", commitOf(token + 5, 10)), "mail", "the token and sequence are adopted");
    same(await store.commit("a", commitOf(token, 2)), "superseded", "the token before it is old");

    await store.commit("gone", commitOf(token, 7, { x: "1" }, { replace: true }));
    same((await own(store, "gone")).records, recordsOf({ x: "1" }), "replace brings back a missing name");
  },

  async "release: clears the owner and keeps the records"(store) {
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { x: "1" }));
    same(await store.release("a", token), true, "the owner can release");
    same((await statusOf(store, "a")).owner, undefined, "a released name has no owner");
    const next = await own(store, "a");
    check(next.token > token, "tokens grow across a release");
    same(next.records, recordsOf({ x: "1" }), "the records stay");
  },

  async "release: another token can neither release nor forget"(store) {
    const old = await own(store, "a");
    const { token } = await own(store, "a", "new");
    for (const forget of [false, true]) {
      for (const other of [old.token, token + 1]) same(await store.release("a", other, forget), false, "refused");
    }
    same((await statusOf(store, "a")).owner, "new", "the owner stays");
    same(await store.release("gone", token), false, "a missing name cannot be released");
    same(await store.describe("gone"), undefined, "a refused release creates nothing");
  },

  async "release: forget deletes the name, unless mail waits"(store) {
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { x: "1" }));
    same(await store.release("a", token, true), true, "the owner can forget");
    same(await store.describe("a"), undefined, "a forgotten name is not described");
    same((await listAll(store)).size, 0, "a forgotten name is not listed");
    same(await store.commit("a", commitOf(token, 2, { x: "2" })), "lost", "a late commit does not bring it back");

    const next = await own(store, "a");
    same(next.records, new Map(), "its records are gone");
    await store.commit("a", commitOf(next.token, 1, { y: "1" }));
    await store.append("a", appendOf([mail("m", "", 0)]));
    same(await store.release("a", next.token, true), false, "any mail, even empty, prevents forgetting");
    same(await mailIds(store, "a"), ["m"], "the mail stays");
    same((await store.peek("a")).records, recordsOf({ y: "1" }), "the records stay");
  },

  async "release: a forgotten name still fences its earlier owners"(store) {
    const old = await own(store, "a");
    await store.commit("a", commitOf(old.token, 1, { x: "1" }));
    await store.release("a", (await own(store, "a")).token, true);
    const isFenced = async (when: string) => {
      for (const replace of [false, true]) {
        same(await store.commit("a", commitOf(old.token, 2, { x: "2" }, { replace })), "superseded", `commit ${when}`);
      }
      same(await store.readMail("a", { token: old.token, sequence: 1 }, 1), "superseded", `readMail ${when}`);
      same((await store.peek("a")).records, new Map(), "nothing is written");
    };
    await isFenced("once the name is forgotten");
    await store.append("a", appendOf([mail("m")]));
    await isFenced("once mail has brought the name back");
    same(await store.commit("b", commitOf(old.token, 2)), "lost", "other names are not fenced");
  },

  async "describe: gives the owner and both backlogs, and claims nothing"(store) {
    same(await store.describe("a"), undefined, "a missing name has no status");
    same(await store.peek("a"), { records: new Map(), mail: [] }, "a missing name looks empty");
    same((await listAll(store)).size, 0, "reading creates nothing");

    const { token } = await own(store, "a", "host:1 \u00e9");
    const { activeAt, ...fresh } = await statusOf(store, "a");
    same(fresh, { name: "a", owner: "host:1 \u00e9", outbox: NO_BACKLOG, mailbox: NO_BACKLOG }, "a new name's status");
    check(Math.abs(activeAt - Date.now()) < DAY_MS, "activeAt is in epoch milliseconds");

    const backlog = { messages: 3, bytes: 2 ** 40 + 1, oldestAt: 1_700_000_000_123 };
    same(await store.commit("a", commitOf(token, 1, {}, { backlog })), "committed", "reading supersedes nobody");
    await own(store, "a");
    const status = await statusOf(store, "a");
    same(status.outbox, backlog, "the outbox is as the last commit gave it");
    same((await listAll(store)).get("a"), status, "list and describe agree");
  },

  async "describe: activeAt follows the owner, and only the first append"(store) {
    let token = 0;
    const steps: [string, boolean, () => unknown][] = [
      ["the first append", true, () => store.append("a", appendOf([mail("1")]))],
      ["a later append", false, () => store.append("a", appendOf([mail("2")]))],
      ["a claim", true, async () => ({ token } = await own(store, "a"))],
      ["a commit", true, () => store.commit("a", commitOf(token, 1))],
      ["an append to an owned name", false, () => store.append("a", appendOf([mail("3")]))],
      ["reading mail", false, () => store.readMail("a", { token, sequence: 1 }, 1)],
      ["a release", true, () => store.release("a", token)],
    ];
    let last = 0;
    for (const [what, renews, step] of steps) {
      await sleep(TICK_MS);
      await step();
      const { activeAt } = await statusOf(store, "a");
      check(renews ? activeAt > last : activeAt === last, `${what} ${renews ? "renews" : "does not renew"} activeAt`);
      last = activeAt;
    }
  },

  async "list: finds every name, claimed or not, and no table"(store) {
    const names = count(320, (i) => `name-${i}`);
    await Promise.all(names.map((name, i) => (i % 2 ? own(store, name) : store.append(name, appendOf([mail("m")])))));
    await store.writeRows("table", [{ key: "k", value: bytes("v") }]);
    await store.notify("nobody");
    same([...(await listAll(store)).keys()].sort(), names.sort(), "the pages hold exactly the names");
  },

  async "names: any characters, up to 256, never collide"(store) {
    const names = [...AWKWARD, "\u4e00".repeat(256), "\u4e00".repeat(255) + "\u4e01"];
    for (const name of names) {
      const { token } = await own(store, name);
      await store.commit(name, commitOf(token, 1, { b: name }));
      await store.append(name, appendOf([mail("m", name)], { writer: "shared" }));
    }
    for (const name of names) {
      same(await store.peek(name), { records: recordsOf({ b: name }), mail: [mail("m", name)] }, "each has its own");
    }
    same([...(await listAll(store)).keys()].sort(), names.sort(), "names are listed as they were given");
  },

  async "bytes: any values, views of larger buffers, and a megabyte"(store) {
    const buffer = Uint8Array.from({ length: 2 ** 20 + 300 }, (_, i) => i + (i >> 8));
    const { token } = await own(store, "a");
    const values = [buffer.subarray(3, 259), buffer.subarray(7, 7), buffer.subarray(300)];
    const records = new Map(values.map((value, i) => [`${i}`, value]));
    const pieces = values.map((value, i) => ({ id: `${i}`, messages: 1, bytes: value }));
    const rows = values.map((value, i) => ({ key: `${i}`, value }));
    await store.commit("a", commitOf(token, 1, {}, { records }));
    await store.append("a", appendOf(pieces));
    await store.writeRows("t", rows);
    same(await store.peek("a"), { records, mail: pieces }, "records and mail come back byte for byte");
    same(await store.scanRows("t", { limit: 9 }), rows, "rows come back byte for byte");
  },

  async "warnings: if there are any, they are STORE_UNSAFE errors"(store) {
    for (const warning of (await store.warnings?.()) ?? []) same(warning.code, "STORE_UNSAFE", "a warning's code");
  },
};
