import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decodeBody, encodeBody } from "../../src/protocol/codec.js";
import { DEFAULT_LIMITS } from "../../src/protocol/limits.js";
import { unbundle } from "../../src/protocol/decode.js";
import { bundle } from "../../src/protocol/msgpack.js";

const encode = (data, limits) => encodeBody(["event", data], { ...DEFAULT_LIMITS, ...limits });
const carry = (data, limits) => decodeBody(encode(data, limits))[1];
const nested = (levels) => (levels === 0 ? 0 : [nested(levels - 1)]);
const refusal = (code) => expect.objectContaining({ code, delivered: "no" });

const unit = fc.oneof(
  fc.constantFrom(...'a"\\\0é€', "\ufeff", "\ud800", "\udfff", "😀"),
  fc.nat(0xffff).map((code) => String.fromCharCode(code)),
);
const text = fc.oneof(
  fc.string({ unit }),
  fc.string({ unit: fc.constantFrom("a", "é", "😀", "\ufeff"), minLength: 60, maxLength: 300 }),
  fc.constantFrom("__proto__", "constructor", "toJSON", "toString", "hasOwnProperty", "length", "0", ""),
);
const jsonLeaf = fc.oneof(
  text,
  fc.boolean(),
  fc.constant(null),
  fc.maxSafeInteger(),
  fc.integer(),
  fc.double({ noNaN: true, noDefaultInfinity: true }).map((x) => x + 0),
);
const extraLeaf = fc.oneof(
  fc.date({ noInvalidDate: true }),
  fc.bigInt(),
  fc.bigInt(-(2n ** 65n), 2n ** 65n),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  fc.constantFrom(NaN, Infinity, -Infinity),
);
const treeOf = (leaf) =>
  fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      leaf,
      fc.array(tie("value"), { maxLength: 4 }),
      fc.array(fc.tuple(text, tie("value")), { maxLength: 4 }).map(Object.fromEntries),
    ),
  })).value;

/** Spells out types, prototypes and key order, which toEqual lets pass. */
function spell(value) {
  if (Buffer.isBuffer(value)) return ["bytes", value.toString("hex")];
  if (value instanceof Date) return ["date", value.getTime()];
  if (Array.isArray(value)) return ["array", value.map(spell)];
  if (typeof value !== "object" || !value) return value;
  return [Object.getPrototypeOf(value) === Object.prototype, Object.entries(value).map(spell)];
}

describe("a payload arrives", () => {
  test("as it would through JSON", () => {
    fc.assert(
      fc.property(treeOf(jsonLeaf), (data) => {
        expect(spell(carry(data))).toEqual(spell(JSON.parse(JSON.stringify(data))));
      }),
      { numRuns: 2000 },
    );
  });

  test("with its Dates, BigInts and binary, and the original is left alone", () => {
    fc.assert(
      fc.property(treeOf(fc.oneof(jsonLeaf, extraLeaf)), (data) => {
        const before = spell(data);
        expect(spell(carry(data))).toEqual(before);
        expect(spell(data)).toEqual(before);
      }),
      { numRuns: 2000 },
    );
  });

  test("under any event name and headers", () => {
    const headers = fc.array(fc.tuple(text, text), { maxLength: 3 }).map(Object.fromEntries);
    fc.assert(
      fc.property(fc.tuple(text, jsonLeaf, headers), (body) => {
        expect(spell(decodeBody(encodeBody(body, DEFAULT_LIMITS)))).toEqual(spell(body));
      }),
      { numRuns: 500 },
    );
  });

  test("from a bundle of any sizes", () => {
    fc.assert(
      fc.property(fc.array(fc.nat(20_000), { maxLength: 6 }), (sizes) => {
        const payloads = sizes.map((size, index) => `${index}é`.repeat(size));
        const { header, bodies } = unbundle(
          bundle(
            sizes,
            payloads.map((data) => encode(data)),
          ),
        );
        expect([header, bodies.map((body) => decodeBody(body)[1])]).toEqual([sizes, payloads]);
      }),
    );
  });

  test("with __proto__ as an ordinary key", () => {
    const arrived = carry(JSON.parse('{"__proto__":{"admin":true}}'));
    expect(Object.entries(arrived)).toEqual([["__proto__", { admin: true }]]);
    expect(arrived.admin).toBeUndefined();
  });

  test("as its toJSON says, on any object", () => {
    class Money {
      toJSON = (key) => `5 at ${key}`;
    }
    const data = {
      plain: { hidden: 1, toJSON: () => ({ shown: 2 }) },
      list: [new Money()],
      array: Object.assign([1], { toJSON: () => "array" }),
      map: Object.assign(new Map(), { toJSON: () => [] }),
      url: new URL("http://localhost/a"),
      gone: { toJSON: () => undefined },
      boxed: [Object(1), Object("a"), Object(false)],
      missing: undefined,
    };
    expect(carry(data)).toStrictEqual(JSON.parse(JSON.stringify(data)));
  });

  test("with the bytes that a view shows, and not its whole buffer", () => {
    const { buffer } = Uint8Array.of(1, 2, 3, 4, 5, 6);
    const views = [buffer, new Uint8Array(buffer, 1, 2), new DataView(buffer, 4), new Uint16Array(buffer, 2, 1)];
    expect(carry(views).map((bytes) => bytes.toString("hex"))).toEqual(["010203040506", "0203", "0506", "0304"]);
  });

  test.each([65_535, 65_536])("with %i keys", (count) => {
    const data = Object.fromEntries(Array.from({ length: count }, (_, index) => [`k${index}`, index]));
    expect(JSON.stringify(carry(data))).toBe(JSON.stringify(data));
  });

  test.each([10, 100_000])("as it was when it was sent (%i bytes)", (size) => {
    const data = { bytes: Buffer.alloc(size, 1) };
    const body = encode(data);
    encode({ bytes: data.bytes.fill(2) });
    expect(decodeBody(body)[1].bytes.equals(Buffer.alloc(size, 1))).toBe(true);
  });

  test("at the deepest nesting that can be allowed", () => {
    const data = ["\ud800", nested(999)];
    expect(JSON.stringify(carry(data, { maxNestingLevels: 1000 }))).toBe(JSON.stringify(data));
  });
});

describe("a payload is refused", () => {
  const cycle = {};
  cycle.self = cycle;

  test.each([
    ["a function", () => {}],
    ["a symbol", Symbol("s")],
    ["a Map", new Map([[1, 2]])],
    ["a Set", new Set([1])],
    ["an Error", new Error("e")],
    ["a RegExp", /a/],
    ["a Promise", Promise.resolve()],
    ["a Blob", new Blob(["a"])],
    ["a cycle", cycle],
    ["too many levels", nested(256)],
    ["a toJSON that throws", { toJSON: () => JSON.parse("{") }],
  ])("if it holds %s, and the next one is unharmed", (_what, inner) => {
    expect(() => encode({ inner })).toThrow(refusal("UNENCODABLE"));
    expect(carry({ next: 1 })).toEqual({ next: 1 });
  });

  test("one byte over maxMessageBytes", () => {
    const { length } = encode("é".repeat(5000));
    expect(encode("é".repeat(5000), { maxMessageBytes: length })).toHaveLength(length);
    expect(() => encode("é".repeat(5000), { maxMessageBytes: length - 1 })).toThrow(refusal("MESSAGE_TOO_LARGE"));
  });
});
