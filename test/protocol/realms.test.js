// Values that were made in another realm, such as an iframe or Jest's sandbox, and bytes where there is no Buffer.
import { fileURLToPath } from "node:url";
import { runInNewContext } from "node:vm";
import { buildSync } from "esbuild";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { decodeBody, encodeBody } from "../../src/protocol/codec.js";
import { encodeNotice, isHeaders } from "../../src/protocol/frames.js";
import { readFrame } from "../../src/transport/connection/frame-payload.js";

const LIMITS = { maxMessageBytes: 1_000_000, maxNestingLevels: 32 };
const carry = (source) => decodeBody(encodeBody(["event", runInNewContext(`(${source})`)], LIMITS))[1];

describe("from another realm", () => {
  it("only a plain object is headers", () => {
    const sources = ["({ a: 'b' })", "new Map()", "['b']", "new (class {})()"];
    expect(sources.map((source) => isHeaders(runInNewContext(source)))).toEqual([true, false, false, false]);
  });

  it("an ArrayBuffer is a frame", () => {
    const payload = runInNewContext("Uint8Array.from(bytes).buffer", { bytes: encodeNotice("superseded") });
    expect(readFrame(payload)).toMatchObject({ kind: "superseded" });
  });

  it.each([
    ["new Uint8Array([1, 2])", Buffer.from([1, 2])],
    ["new Uint8Array([1, 2]).buffer", Buffer.from([1, 2])],
    ["new DataView(new Uint8Array([1, 2, 3]).buffer, 1)", Buffer.from([2, 3])],
    ["new Int16Array([-1])", Buffer.from([255, 255])],
    ["new Date(5)", new Date(5)],
    ["{ list: [{ at: new Date(5) }], text: '\\ud800' }", { list: [{ at: new Date(5) }], text: "\ud800" }],
  ])("%s arrives as it would from this one", (source, expected) => {
    expect(carry(source)).toStrictEqual(expected);
  });

  it.each(["new Map([[1, 2]])", "new Set([1])", "Object.assign(new Error(), { code: 1 })"])(
    "%s is refused",
    (source) => {
      expect(() => carry(source)).toThrow(expect.objectContaining({ code: "UNENCODABLE" }));
    },
  );
});

describe("in a realm with no Buffer, TextEncoder or TextDecoder", () => {
  function load(path) {
    const entryPoints = [fileURLToPath(new URL(path, import.meta.url))];
    const { outputFiles } = buildSync({ entryPoints, bundle: true, write: false, globalName: "loaded" });
    return runInNewContext(`${outputFiles[0].text}; loaded`);
  }
  const { toBase64, fromBase64, fromBase64Into } = load("../../src/protocol/bytes.ts");
  const { encodeText, decodeText } = load("../../browser/msgpack/text.ts");

  it("base64 agrees with Node's", () => {
    const agrees = (bytes) => {
      const text = Buffer.from(bytes).toString("base64");
      expect(toBase64(Uint8Array.of(...bytes, 255, 255), bytes.length)).toBe(text);
      expect([...fromBase64(text)]).toEqual([...bytes]);
      const target = new Uint8Array(bytes.length);
      expect([fromBase64Into(target, text), target]).toEqual([bytes.length, bytes]);
    };
    fc.assert(fc.property(fc.uint8Array({ maxLength: 50 }), agrees));
  });

  it.each(["wA!A", "wAüA", "w=AA", "wAA", "wAAAAAAAAAAA"])("%s is not base64 that fits 8 bytes", (text) => {
    expect(fromBase64Into(new Uint8Array(8), text)).toBeUndefined();
  });

  it("UTF-8 agrees with Node's, and bad UTF-8 is a bad frame", () => {
    for (const text of ["", "%41+ü🙂", "half \ud83d", "€".repeat(10_000)]) {
      expect(Buffer.from(encodeText(text))).toEqual(Buffer.from(text));
      expect(decodeText(Buffer.from(text))).toBe(Buffer.from(text).toString());
    }
    expect(() => decodeText(Uint8Array.of(0xff))).toThrow(expect.objectContaining({ code: "BAD_FRAME" }));
  });
});
