import fc from "fast-check";
import { expect, test } from "vitest";
import { forEachWithin, RangeSet, withRange } from "../../src/protocol/ranges.js";

const IDS = Array.from({ length: 72 }, (_, id) => id);
const ranges = fc.array(
  fc.tuple(fc.nat(60), fc.nat(8)).map(([first, more]) => [first, first + more]),
  { maxLength: 16 },
);
const idsIn = (pairs) => IDS.filter((id) => pairs.some(([first, last]) => first <= id && id <= last));
const pairsOf = (flat) => flat.flatMap((first, at) => (at % 2 ? [] : [[first, flat[at + 1]]]));

test("a RangeSet answers as a plain set of ids does", () => {
  fc.assert(
    fc.property(ranges, (pairs) => {
      const set = new RangeSet().addAll(pairs.flat());
      const ids = idsIn(pairs);
      expect(IDS.filter((id) => set.has(id))).toEqual(ids);
      expect(set.cursor).toBe(IDS.find((id) => !ids.includes(id)) - 1);
      const ends = [...IDS, Infinity];
      expect(ends.map((end) => set.highestBelow(end))).toEqual(ends.map((end) => ids.findLast((id) => id < end) ?? -1));
    }),
    { numRuns: 1000 },
  );
});

test("its ranges are the fewest that hold its ids", () => {
  fc.assert(
    fc.property(ranges, (pairs) => {
      const ids = idsIn(pairs);
      const fewest = ids.reduce((ranges, id) => withRange(ranges, id, id), []);
      expect(fewest.length / 2).toBe(ids.filter((id) => !ids.includes(id - 1)).length);
      expect(new RangeSet().addAll(pairs.flat()).ranges).toEqual(fewest);
    }),
    { numRuns: 1000 },
  );
});

test("overlapping gives whole ranges", () => {
  fc.assert(
    fc.property(ranges, fc.nat(70), fc.nat(20), (pairs, from, more) => {
      const set = new RangeSet().addAll(pairs.flat());
      const touching = pairsOf(set.ranges).filter(([first, last]) => last >= from && first <= from + more);
      expect(set.overlapping(from, from + more)).toEqual(touching.flat());
    }),
  );
});

test("forEachWithin visits the entries in the ranges, and no others", () => {
  fc.assert(
    fc.property(ranges, fc.subarray(IDS), (pairs, present) => {
      const entries = new Map(present.map((id) => [id, { id }]));
      const visited = [];
      forEachWithin(entries, pairs.flat(), ({ id }) => entries.delete(id) && visited.push(id));
      expect(visited.sort((a, b) => a - b)).toEqual(idsIn(pairs).filter((id) => present.includes(id)));
    }),
  );
});

test("forEachWithin does not walk a vast range", () => {
  const visited = [];
  forEachWithin(new Map([[2 ** 47, { id: 2 ** 47 }]]), [0, 2 ** 48], (entry) => visited.push(entry));
  expect(visited).toEqual([{ id: 2 ** 47 }]);
});
