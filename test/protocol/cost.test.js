// The scan's estimate of a decoded value, held against the heap.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test } from "vitest";
import { decode, scan } from "../../src/protocol/decode.js";
import { pack } from "../../src/protocol/msgpack.js";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

/** Nothing of an earlier case may be freed while a later one is measured. */
const kept = [];

function usedBytes() {
  collect();
  collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

test.each([
  ["empty objects", 300_000, () => ({})],
  ["empty arrays", 300_000, () => []],
  ["small numbers", 2_000_000, (n) => n % 100],
  ["fractions among nulls", 1_000_000, (n) => (n % 2 ? n + 0.5 : null)],
  ["short texts", 500_000, (n) => `t${n}`],
  ["long texts", 200, (n) => String(n).padEnd(100_000, "x")],
  ["dates", 200_000, (n) => new Date(n)],
  ["empty binaries", 100_000, () => Buffer.alloc(0)],
  ["records", 200_000, (n) => ({ id: n, name: `n${n}`, tags: ["a"] })],
  ["objects with a number for a key", 2000, () => ({ 1000: 0 })],
  ["objects with keys of their own", 100_000, (n) => ({ [`key${n}`]: 0 })],
])("is from half to eight times what %s take", (_, length, make) => {
  const original = Array.from({ length }, (_, n) => make(n));
  const bytes = pack(original);
  const before = usedBytes();
  const { value } = decode(bytes);
  kept.push(original, bytes, value);
  const ratio = scan(bytes).cost / (usedBytes() - before);
  expect(value).toHaveLength(length);
  expect(ratio).toBeGreaterThan(0.5);
  expect(ratio).toBeLessThan(8);
});
