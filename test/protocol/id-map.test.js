import fc from "fast-check";
import { expect, test } from "vitest";
import { IdMap } from "../../src/protocol/id-map.js";

const step = fc.record({
  action: fc.constantFrom("add", "add", "burst", "delete", "deleteMost", "addEarlier"),
  jump: fc.constantFrom(1, 1, 2, 700, 5000, 2 ** 40),
  pick: fc.nat(),
});

test("IdMap holds what a Map would, whatever the gaps between its ids", () => {
  const property = fc.property(fc.array(step, { maxLength: 40 }), (steps) => {
    const [map, model] = [new IdMap(), new Map()];
    let lastId = -1;
    let inOrder = true;
    const add = (entry) => (map.add(entry), model.set(entry.id, entry));
    const remove = (id) => (map.delete(id), model.delete(id));
    for (const { action, jump, pick } of steps) {
      const ids = [...model.keys()];
      if (action === "add") add({ id: (lastId += jump) });
      if (action === "burst") for (let left = 1500; left > 0; left--) add({ id: ++lastId });
      if (action === "delete") remove(ids[pick % ids.length] ?? pick);
      if (action === "deleteMost") for (const id of ids) if (id % 500 !== pick % 500) remove(id);
      if (action === "addEarlier" && lastId >= 0) {
        add({ id: Math.max(0, lastId - (pick % 3000)) });
        inOrder = false;
      }
      const values = map.values();
      expect([map.size, values.length]).toEqual([model.size, model.size]);
      expect(values.every((entry) => model.get(entry.id) === entry && map.get(entry.id) === entry)).toBe(true);
      expect(ids.every((id) => map.get(id) === model.get(id))).toBe(true);
      if (!inOrder) continue;
      expect(values.every((entry, index) => index === 0 || values[index - 1].id < entry.id)).toBe(true);
      expect(map.first()).toBe(values[0]);
    }
  });
  fc.assert(property, { numRuns: 200 });
});
