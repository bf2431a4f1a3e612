// Payloads that between them use every MessagePack form that socketgd writes.
import fc from "fast-check";

const long = { maxLength: 300, size: "max" };

const scalar = fc.oneof(
  fc.constantFrom(null, true, false),
  fc.string(),
  fc.string({ unit: "grapheme", ...long }),
  fc.integer({ min: -300, max: 300 }),
  fc.integer({ min: -70_000, max: 70_000 }),
  fc.integer(),
  fc.double({ noNaN: true }).filter((number) => !Object.is(number, -0)),
  fc.bigInt(),
  fc.bigInt({ min: -(2n ** 65n), max: 2n ** 65n }),
  fc.date({ noInvalidDate: true }),
  fc.date({ noInvalidDate: true, min: new Date(0), max: new Date("2100-01-01") }),
  fc.nat().map((seconds) => new Date(seconds * 1000)),
  fc.uint8Array(long).map((bytes) => Buffer.from(bytes)),
);

const key = fc.oneof(fc.stringMatching(/^[a-zé]{0,5}$/), fc.constantFrom("constructor", "k".repeat(40)));

export const { payload } = fc.letrec((tie) => ({
  payload: fc.oneof(
    { maxDepth: 2 },
    scalar,
    fc.array(tie("payload"), { maxLength: 20, size: "max" }),
    fc.dictionary(key, tie("payload"), { maxKeys: 20, size: "max", noNullPrototype: true }),
  ),
}));

const many = Array.from({ length: 70_000 }, (_, index) => index);

export const LARGE_PAYLOADS = [
  "é".repeat(100_000),
  many,
  Buffer.from(many),
  Object.fromEntries(many.map((index) => [`k${index}`, index])),
  2n ** 70_000n,
];
