import { appendOf, bytes, check, commitOf, eventually, mail, mailIds, own, recordsOf, same, statusOf } from "./kit.js";
import type { Cases } from "./kit.js";

export const durableCases: Cases = {
  async "reopened: keeps records, status and the fence"(store, { restart }) {
    const old = await own(store, "a");
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { x: "1" }, { backlog: { messages: 1, bytes: 2, oldestAt: 3 } }));
    const status = await statusOf(store, "a");
    store = await restart();
    same(await store.describe("a"), status, "the status stays");
    same(await store.commit("a", commitOf(old.token, 1)), "superseded", "an old token stays old");
    same(await store.commit("a", commitOf(token, 2, { y: "2" })), "committed", "the owner can go on");
    const next = await own(store, "a");
    check(next.token > token, "tokens go on growing");
    same(next.records, recordsOf({ x: "1", y: "2" }), "the records stay");
  },

  async "reopened: keeps mail, what was read, and who appended"(store, { restart }) {
    const append = appendOf([mail("1"), mail("2"), mail("3")]);
    await store.append("a", append);
    await store.readMail("a", { token: (await own(store, "a")).token, sequence: 0 }, 1);
    store = await restart();
    await store.append("a", append);
    await store.append("a", appendOf([mail("4")]));
    same([await store.withdraw("a", "1"), await store.withdraw("a", "2")], [false, true], "read mail stays read");
    same(await mailIds(store, "a"), ["1", "3", "4"], "the order stays, and a repeat is known");
  },

  async "reopened: keeps rows, their sizes and their expiry"(store, { restart, waitMs }) {
    const value = bytes("12");
    await store.writeRows("brief", [{ key: "a", value, ttlMs: 200 }]);
    await store.writeRows("t", [{ key: "a", value }]);
    await store.writeRows("t", [{ key: "b", value }]);
    store = await restart();
    await store.writeRows("t", [{ key: "c", value }], { maxBytes: 4 });
    same(await store.getRows("t", ["a", "b", "c"]), [undefined, value, value], "rows stay, and still count");
    await eventually(async () => !(await store.getRows("brief", ["a"]))[0], waitMs, "a row still expires");
  },
};
