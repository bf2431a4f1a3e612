import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { MemoryStore } from "../../src/stores/memory.js";
import { SortedMap } from "../../src/stores/sorted-map.js";
import { testStore } from "../../src/stores/testing/index.js";
import { appendOf, bytes, commitOf, mail } from "../../src/stores/testing/kit.js";

describe("MemoryStore", () => {
  testStore({ test, open: () => new MemoryStore() });

  test("answers synchronously", () => {
    const store = new MemoryStore();
    const { token } = store.claim("a", { claimId: "1", owner: "me" });
    expect(store.append("a", appendOf([mail("m")]))).toBe("appended");
    expect(store.commit("a", commitOf(token, 1))).toBe("mail");
    expect(store.writeRows("t", [{ key: "k", value: bytes("v") }])).toBe(true);
    expect(store.release("a", token)).toBe(true);
  });

  test("a forgotten name's token is not given again", () => {
    const store = new MemoryStore();
    const ahead = Date.now() + 60_000;
    store.commit("a", commitOf(ahead, 1, {}, { replace: true }));
    store.release("a", ahead, true);
    expect(store.claim("a", { claimId: "1", owner: "me" }).token).toBeGreaterThan(ahead);
  });

  test("an idle name, mail and rows do not hold on to the buffers behind views", () => {
    const store = new MemoryStore();
    const view = Buffer.alloc(8192).subarray(8, 12);
    const { token } = store.claim("a", { claimId: "1", owner: "me" });
    store.commit("a", commitOf(token, 1, {}, { records: new Map([["r", view]]) }));
    store.append("a", appendOf([{ id: "m", messages: 1, bytes: view }]));
    store.writeRows("t", [{ key: "k", value: view }]);
    store.release("a", token);
    const held = [store.peek("a").records.get("r"), store.peek("a").mail[0].bytes, ...store.getRows("t", ["k"])];
    expect(held.map(({ buffer }) => buffer.byteLength)).toEqual([4, 4, 4]);
  });
});

test("SortedMap reads ranges as a sorted list would", () => {
  const run = fc.record({ start: fc.nat(3000), length: fc.nat(1500), add: fc.boolean(), limit: fc.nat(900) });
  const property = fc.property(fc.array(run, { maxLength: 10 }), (runs) => {
    const [map, model] = [new SortedMap(), new Set()];
    for (const { start, length, add, limit } of runs) {
      for (let key = start; key < start + length; key++) {
        map.put(`${key}`, add || undefined);
        model[add ? "add" : "delete"](`${key}`);
      }
      const expected = [...model].sort().filter((key) => key >= `${length}`);
      expect(map.range(`${length}`, limit).map(([key]) => key)).toEqual(expected.slice(0, limit));
    }
  });
  fc.assert(property);
});
