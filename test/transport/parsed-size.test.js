import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, it } from "vitest";
import { sizeOfParsed } from "../../src/transport/v1/format.js";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");
const heapUsed = () => (collect(), collect(), process.memoryUsage().heapUsed);
const list = (element) => Array.from({ length: 200_000 }, (_, n) => element(n));

it.each([
  ["empty objects", () => list(() => "{}")],
  ["empty arrays", () => list(() => "[]")],
  ["nested arrays", () => list(() => "[[[0]]]")],
  ["whole numbers", () => list(String)],
  ["short texts", () => list((n) => `"text ${n}"`)],
  ["wide texts", () => list((n) => `"${"€".repeat(40)}${n}"`)],
  ["records", () => list((n) => `{"id":${n},"name":"name ${n}","price":${n}.5,"tags":[]}`)],
  ["objects with a key of their own", () => list((n) => `{"key${n}":0}`)],
  ["objects with a numbered key", () => list(() => `{"30":0}`)],
  ["one large table", () => [`{${list((n) => `"key${n}":0`)}}`]],
])("estimates the heap that %s take", (_kind, elements) => {
  // The detour through bytes leaves no rope for the parser to flatten, and nothing else to collect meanwhile.
  const text = (() => Buffer.from(`[${elements()}]`).toString())();
  const before = heapUsed();
  const parsed = JSON.parse(text);
  const real = heapUsed() - before;
  const ratio = sizeOfParsed(parsed) / real;
  expect(text).not.toBe("");
  expect(ratio).toBeGreaterThan(2 / 3);
  expect(ratio).toBeLessThan(2);
});
