// The one-pass writer has to give the bytes that the library's path gives, or leave the body to that path.
import fc from "fast-check";
import { expect, test } from "vitest";
import { Carriable } from "../../src/protocol/carriable.js";
import { decodeBody, encodeBody } from "../../src/protocol/codec.js";
import { DEFAULT_LIMITS } from "../../src/protocol/limits.js";
import { packBody } from "../../src/protocol/msgpack.js";
import { packPlain } from "../../src/protocol/plain.js";

const hexOf = (bytes) => Buffer.from(bytes).toString("hex");
const lengths = fc.constantFrom(15, 16, 31, 32, 64, 65, 255, 256, 1300, 4000, 4090, 5000);
const edges = [0x7f, 0xff, 0xffff, 2 ** 32 - 1, -0x20, -0x80, -0x8000, -(2 ** 31)].flatMap((n) => [n - 1, n, n + 1]);
const text = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.constantFrom("\ud800", "\ufeffa", "a\ufeff", "__proto__", "toJSON", "\u0100"),
  fc.tuple(fc.constantFrom("a", "é", "€", "😀"), lengths).map(([unit, count]) => unit.repeat(count)),
);
const values = [text, fc.constantFrom(null, undefined, true, false, -0, ...edges), fc.double(), fc.integer()];
const payload = fc.oneof(
  fc.anything({ key: text, values, maxDepth: 3, withSparseArray: true, withDate: true, withNullPrototype: true }),
  lengths.map((count) => Array(count).fill(1)),
  lengths.map((count) => Object.fromEntries(Array.from({ length: count }, (_, n) => [`k${n}`, n % 9 ? n : undefined]))),
);

test("writes the library's bytes, and leaves earlier bodies as they were", () => {
  const written = [];
  const check = (data, maxLevels) => {
    const bytes = packPlain(["event", data], maxLevels);
    if (!bytes) return;
    // The first walk drops undefined properties, whose keys then need no escape.
    const carriable = new Carriable(maxLevels);
    const carried = carriable.from(new Carriable(maxLevels).from(data, "", 0), "", 0);
    expect(carriable.needsEscape).toBe(false);
    written.push([bytes, hexOf(packBody(["event", carried], carriable.sizeHint))]);
    expect(hexOf(bytes)).toBe(written.at(-1)[1]);
  };
  fc.assert(fc.property(payload, fc.constantFrom(1, 2, 256), check), { numRuns: 3000 });
  expect(written.length).toBeGreaterThan(1000);
  expect(written.filter(([bytes, hex]) => hexOf(bytes) !== hex)).toEqual([]);
});

test("a getter that sends or throws spoils no body", () => {
  const encode = (data) => encodeBody(["event", data], DEFAULT_LIMITS);
  let inner;
  const outer = encode({
    before: "a",
    get sends() {
      inner = encode("inner");
      return "b";
    },
  });
  const throws = Object.defineProperty({}, "key", { enumerable: true, get: () => JSON.parse("{") });
  expect(() => encode(throws)).toThrow(expect.objectContaining({ code: "UNENCODABLE" }));
  expect([outer, inner, packPlain(["event", 1], 1)].map((bytes) => decodeBody(bytes)[1])).toEqual([
    { before: "a", sends: "b" },
    "inner",
    1,
  ]);
});
