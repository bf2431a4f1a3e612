// The MessagePack that pages get, held against the one that Node gets.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import * as pageCodec from "../../browser/msgpack/index.js";
import { scan, scanBundle } from "../../src/protocol/decode.js";
import * as nodeCodec from "../../src/protocol/msgpack.js";
import { hex } from "../protocol/bytes.js";
import { LARGE_PAYLOADS, payload } from "./payloads.js";

/** As src/protocol/decode.ts uses a codec: the scan comes first. */
const withScan = (codec) => ({
  ...codec,
  decode: (bytes) => ({ levels: scan(bytes).levels, value: codec.unpackScanned(bytes, false) }),
});
const [page, node] = [pageCodec, nodeCodec].map(withScan);

const around = (edges, steps) => edges.flatMap((edge) => steps.map((step) => edge + step));

const LENGTHS = around([1, 16, 32, 256, 65_536], [-1, 0]);
const EDGES = [
  ...around([0, -32, 128, -128, 256, -32_768, 65_536, 2 ** 31, -(2 ** 31), 2 ** 32], [-1, 0, 1]),
  ...around([0n, 2n ** 63n, -(2n ** 63n), 2n ** 64n, 2n ** 127n, -(2n ** 127n)], [-1n, 0n]),
  ...around([0, 2 ** 32 * 1000, 2 ** 34 * 1000, -1000], [-1, 0, 1]).map((ms) => new Date(ms)),
  ...[NaN, Infinity, 0.1, undefined, new Date(NaN), new Date(8.64e15), new Date(-8.64e15), "\0\n"],
  ...LENGTHS.flatMap((length) => [
    "a".repeat(length),
    "é".repeat(length >> 1) + "a".repeat(length & 1),
    Buffer.alloc(length, 7),
    Array(length).fill(null),
    Object.fromEntries(Array.from({ length }, (_, index) => [`k${index}`, true])),
  ]),
];

function outcomeOf(read, bytes) {
  try {
    return read(Buffer.from(bytes));
  } catch (error) {
    return { refused: error.code };
  }
}

/** Leaves dates out: msgpackr wraps a timestamp that is out of range, where the page gives an invalid date. */
const textOf = (outcome) => fc.stringify(outcome).replace(/new Date\([^)]*\)/g, "a date");

describe("the page's MessagePack", () => {
  it("has the same exports", () => {
    expect(Object.keys(page).sort()).toEqual(Object.keys(node).sort());
  });

  it("writes the same bytes at the edge of every form", () => {
    for (const [index, value] of EDGES.entries()) {
      const bytes = node.pack(value);
      expect(Buffer.compare(page.pack(value), bytes), `edge ${index}`).toBe(0);
      expect(page.decode(bytes).value, `edge ${index}`).toEqual(value);
    }
  });

  it("writes the same bytes for any payload, and reads them the same", () => {
    const same = (value) => {
      const bytes = node.pack(value);
      expect(Buffer.compare(page.pack(value), bytes)).toBe(0);
      expect(page.decode(bytes)).toEqual(node.decode(bytes));
    };
    fc.assert(fc.property(payload, same), { numRuns: 2000 });
  });

  // Only here may the bytes differ: msgpackr stops padding a BigInt to whole words at 65,536 bits.
  it("carries very large payloads both ways", () => {
    for (const value of [...LARGE_PAYLOADS, -(2n ** 70_000n)]) {
      expect(node.decode(page.pack(value)).value).toEqual(value);
      expect(page.decode(node.pack(value)).value).toEqual(value);
    }
  });

  it("is not disturbed by a getter that packs, or by one that throws", () => {
    const inner = [];
    const busy = {
      get a() {
        return inner.push(page.pack("x".repeat(2_000_000)));
      },
    };
    expect(node.decode(page.pack(["before", busy, "after"])).value).toEqual(["before", { a: 1 }, "after"]);
    expect(node.decode(inner[0]).value).toHaveLength(2_000_000);
    const failing = Object.defineProperty({}, "a", { enumerable: true, get: () => JSON.parse("{") });
    expect(() => page.pack(["half", failing])).toThrow(SyntaxError);
    expect([...page.pack(1)]).toEqual([1]);
  });

  it("carries text without TextEncoder and TextDecoder, as in Jest's jsdom", async () => {
    onTestFinished(() => void vi.unstubAllGlobals());
    vi.stubGlobal("TextEncoder", undefined).stubGlobal("TextDecoder", undefined).resetModules();
    const { pack, decode } = withScan(await import("../../browser/msgpack/index.js"));
    expect(pack).not.toBe(page.pack);
    const texts = ["grüße 🙂", "a".repeat(300)];
    expect([...pack(texts)]).toEqual([...node.pack(texts)]);
    expect(decode(node.pack(texts)).value).toEqual(texts);
  });

  it("writes binary from another realm as binary", () => {
    expect([...page.pack(runInNewContext("new Uint8Array([7])"))]).toEqual([0xc4, 1, 7]);
  });

  it("gives binary a buffer of its own, so that `.buffer` holds nothing else", () => {
    for (const { decode } of [page, node]) {
      const { value } = decode(node.pack(Buffer.from([1, 2, 3])));
      expect(value).toBeInstanceOf(Buffer);
      expect([...new Uint8Array(value.buffer)]).toEqual([1, 2, 3]);
    }
  });

  // Text that is built a character at a time is kept as a chain of as many pieces.
  it("gives text that takes about its own size in memory", () => {
    setFlagsFromString("--expose-gc");
    const collect = runInNewContext("gc");
    const heapBytes = () => collect() ?? process.memoryUsage().heapUsed;
    const bytes = node.pack(Array.from({ length: 100_000 }, (_, n) => String(n).padEnd(50, "x")));
    const before = heapBytes();
    const { value } = page.decode(bytes);
    expect((heapBytes() - before) / value.length).toBeLessThan(200);
  });

  it("makes and opens the same bundles", () => {
    const same = (header, values) => {
      const bodies = values.map((value) => node.pack(value));
      const bytes = page.bundle(header, bodies);
      expect(Buffer.compare(bytes, node.bundle(header, bodies))).toBe(0);
      expect(page.decode(bytes)).toEqual(node.decode(bytes));
      expect(page.decode(bytes).value[0]).toEqual(header);
      const { offsets } = scanBundle(bytes);
      expect(bodies.map((_, at) => Uint8Array.from(bytes.subarray(offsets[at + 1], offsets[at + 2])))).toEqual(bodies);
    };
    fc.assert(fc.property(payload, fc.array(payload, { maxLength: 3 }), same), { numRuns: 300 });
  });

  it.each([
    ["float 32", "ca 3fc00000", 1.5],
    ["a number wider than it need be", "d2 00000001", 1],
    ["text wider than it need be", "db 00000001 61", "a"],
    ["a key that is not text", "82 01 02 c0 03", { 1: 2, null: 3 }],
    ["the key __proto__, without setting a prototype", "81 a9 5f5f70726f746f5f5f 81 a1 61 01", { __proto_: { a: 1 } }],
  ])("reads what it never writes: %s", (_, bytes, value) => {
    for (const { decode } of [page, node]) expect(decode(hex(bytes)).value).toStrictEqual(value);
  });

  it.each([
    ["a record", "d4 72 40"],
    ["the unused token", "c1"],
    ["a vast array", "dd ffffffff 00"],
    ["a vast binary", "c6 ffffffff 00"],
    ["a key that is an array", "81 91 a9 5f5f70726f746f5f5f 00"],
    ["1,003 levels", "91".repeat(1003) + "00"],
  ])("refuses %s", (_, bytes) => {
    for (const { decode } of [page, node]) expect(outcomeOf(decode, hex(bytes))).toEqual({ refused: "BAD_FRAME" });
  });

  it("judges damaged and random bytes the same", () => {
    const damaged = fc.tuple(payload, fc.nat(), fc.nat(255)).map(([value, where, byte]) => {
      const bytes = node.pack(value);
      bytes[where % bytes.length] = byte;
      return bytes;
    });
    const verdicts = { read: 0, refused: 0 };
    const agree = (bytes) => {
      const [ours, theirs] = [page, node].map(({ decode }) => textOf(outcomeOf(decode, bytes)));
      verdicts[ours.includes("BAD_FRAME") ? "refused" : "read"]++;
      // Each mends broken UTF-8 in its own way.
      if (ours.includes("\ufffd")) expect(theirs).not.toContain("BAD_FRAME");
      else expect(ours).toBe(theirs);
    };
    fc.assert(fc.property(fc.oneof(damaged, fc.uint8Array({ maxLength: 6 })), agree), { numRuns: 20_000, seed: 1 });
    expect(Math.min(verdicts.read, verdicts.refused)).toBeGreaterThan(2000);
  });
});
