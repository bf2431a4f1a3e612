import { Packr } from "msgpackr";
import { afterEach, describe, expect, test, vi } from "vitest";
import { decodeFrame, MAX_FRAME_BYTES } from "../../src/protocol/frames.js";
import { pack } from "../../src/protocol/msgpack.js";
import { BAD_FRAME, hex, withBody } from "./bytes.js";

afterEach(() => {
  vi.unstubAllGlobals();
  vi.restoreAllMocks();
});

describe("the scan in front of msgpackr", () => {
  test.each([
    ["a vast array", hex("dd ffffffff")],
    ["a vast map", hex("df ffffffff")],
    ["a vast string", hex("db ffffffff")],
    ["vast binary", hex("c6 ffffffff")],
    ["a vast BigInt", hex("c9 ffffffff 42")],
    ["arrays that each claim more than there is", hex("dc ffff".repeat(900))],
    ["endless nesting", Buffer.alloc(100_000, 0x91)],
    ["more bytes than a frame may have", pack(Buffer.alloc(MAX_FRAME_BYTES))],
  ])("refuses %s before it builds anything", (_what, body) => {
    const unpack = vi.spyOn(Packr.prototype, "unpack");
    expect(() => decodeFrame(withBody(body))).toThrow(BAD_FRAME);
    expect(unpack).not.toHaveBeenCalled();
    decodeFrame(withBody(pack(["event", 1])));
    expect(unpack).toHaveBeenCalled();
  });

  test("never compiles code, as msgpackr alone does for records", () => {
    const records = Buffer.from(new Packr().pack(Array.from({ length: 20 }, (_, n) => ({ n }))));
    const compile = vi.fn();
    vi.stubGlobal("Function", new Proxy(Function, { construct: (target, args) => compile() ?? new target(...args) }));
    expect(() => decodeFrame(withBody(records))).toThrow(BAD_FRAME);
    expect(compile).not.toHaveBeenCalled();
    new Packr({ useRecords: false }).unpack(records);
    expect(compile).toHaveBeenCalled();
  });
});
