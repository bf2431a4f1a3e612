// Each case is a point on which the stores once gave different answers.
import { MemoryStore } from "socketgd";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { appendOf, commitOf, mail, mailIds, NO_BACKLOG, own } from "../../src/stores/testing/kit.js";
import { STORES } from "./comparison/stores.js";

const MEMORY = {
  title: "MemoryStore",
  isAtHand: true,
  start: () => ({ openEmpty: () => new MemoryStore(), stop() {} }),
};

for (const { title, isAtHand, start } of [MEMORY, ...STORES]) {
  describe.skipIf(!isAtHand)(title, () => {
    let backend;
    beforeAll(async () => void (backend = await start()));
    afterAll(() => backend?.stop());

    async function open() {
      const store = await backend.openEmpty();
      onTestFinished(() => store.close());
      return store;
    }

    test("keeps one copy of mail whose id comes again while it waits", async () => {
      const store = await open();
      await store.append("a", appendOf([mail("1"), mail("2"), mail("2", "again")]));
      await store.append("a", appendOf([mail("1", "again"), mail("3")]));
      const { token } = await own(store, "a");
      const read = await store.readMail("a", { token, sequence: 0 }, Infinity);
      expect(read.map(({ bytes }) => Buffer.from(bytes).toString())).toEqual(["1", "2", "3"]);
      expect(await store.commit("a", commitOf(token, 1, {}, { takeMail: ["1", "2", "3"] }))).toBe("committed");
      expect(await store.readMail("a", { token, sequence: 1 }, Infinity)).toEqual([]);
      expect((await store.describe("a")).mailbox).toEqual(NO_BACKLOG);
    });

    test("lets nobody release or forget a name that was never claimed", async () => {
      const store = await open();
      await store.append("a", appendOf([]));
      expect([await store.release("a", 0), await store.release("a", 0, true)]).toEqual([false, false]);
      expect(await store.describe("a")).toMatchObject({ name: "a" });
    });
  });
}

test("MemoryStore keeps one copy of an append that is repeated after it has forgotten the writer", async () => {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const store = new MemoryStore();
  const append = appendOf([mail("1")]);
  store.append("a", append);
  vi.setSystemTime(Date.now() + 2 * 3_600_000);
  expect(store.append("a", append)).toBe("appended");
  expect(await mailIds(store, "a")).toEqual(["1"]);
});
