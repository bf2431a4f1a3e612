import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { decodeFrame, encodeNotice } from "../../src/protocol/frames.js";
import { COMPACT } from "../../src/protocol/compact.js";
import { unbundle } from "../../src/protocol/decode.js";
import { bundle } from "../../src/protocol/msgpack.js";
import { BAD_FRAME, hex, withBody } from "./bytes.js";
import { Pair } from "./pair.js";

/** Traffic with every part of a frame in it: acks, replies, rejections and fragments, in both directions. */
function converse() {
  const pair = new Pair({ maxHttpBufferSize: 1200 });
  for (const gd of pair.ends) {
    gd.handle("echo", (data) => data);
    gd.handle("fail", () => JSON.parse("{"));
    for (const data of [undefined, { at: new Date(0), big: 2n ** 70n }, "\ud800", Buffer.alloc(900)])
      gd.emit("echo", data);
    gd.emit("fail");
  }
  return pair;
}

const TOKENS = [0x00, 0x7f, 0x91, 0xc0, 0xc1, 0xc6, 0xc7, 0xc9, 0xcf, 0xd4, 0xdb, 0xdd, 0xdf, 0xff];
const byteDamage = fc
  .tuple(
    fc.constantFrom("set", "set", "insert", "delete", "truncate"),
    fc.nat(2000),
    fc.oneof(fc.nat(255), fc.constantFrom(...TOKENS)),
  )
  .map(([how, where, byte]) => (frame) => {
    const at = where % (frame.length || 1);
    const rest = { set: at + 1, insert: at, delete: at + 1, truncate: frame.length }[how];
    return Buffer.concat([
      frame.subarray(0, at),
      Buffer.from(/set|insert/.test(how) ? [byte] : []),
      frame.subarray(rest),
    ]);
  });

/** A compact frame's fields are those of the long form. */
function partsOf(frame) {
  if (frame[0] !== COMPACT) return unbundle(frame);
  const { values, offsets } = decodeFrame(frame);
  const bodies = values.slice(1).map((_, index) => frame.subarray(offsets[index + 1], offsets[index + 2]));
  return { header: JSON.parse(JSON.stringify(values[0].filter((field) => field !== undefined))), bodies };
}

/** Leaves the MessagePack sound and changes one value in the header, which gets past the first checks. */
const oddValue = fc.oneof(
  fc.nat(6),
  fc.constantFrom(-1, 0.5, NaN, 2 ** 32, 2 ** 48 - 1, 2 ** 53, 2n ** 60n, null, undefined, true, false, "", "1.x", {}),
  fc.array(fc.constantFrom(0, 1, 3, 2 ** 48 - 1), { maxLength: 4 }),
);
const fieldDamage = fc.tuple(fc.nat(200), oddValue).map(([where, value]) => (frame) => {
  const { header, bodies } = partsOf(frame);
  const slotsOf = (node) =>
    Object.keys(node).flatMap((key) => [
      [node, key],
      ...(typeof node[key] === "object" && node[key] ? slotsOf(node[key]) : []),
    ]);
  const slots = slotsOf(header);
  const [node, key] = slots[where % slots.length];
  node[key] = value;
  return bundle(header, bodies);
});
const damage = fc.oneof(byteDamage, fieldDamage);

const noise = fc.oneof(
  fc.uint8Array({ maxLength: 100 }),
  fc.uint8Array({ maxLength: 30 }).map((bytes) => Buffer.concat([hex("dd 00000001"), bytes])),
  fc.uint8Array({ maxLength: 30 }).map((bytes) => Buffer.concat([hex("c1"), bytes])),
  fc.anything().map((header) => bundle(header, [])),
  fc.tuple(fc.nat(2), fc.array(oddValue, { maxLength: 12 })).map(([type, fields]) => bundle([type, ...fields], [])),
);

describe("the decoder", () => {
  let frames;
  beforeAll(async () => {
    const pair = converse();
    await pair.flow();
    frames = [...pair.frames.flat(), Buffer.from(encodeNotice("refused", "no"))];
  });

  function expectFrameOrRefusal(bytes) {
    let frame;
    try {
      frame = decodeFrame(bytes);
    } catch (error) {
      return void expect(error).toEqual(BAD_FRAME);
    }
    expect([0, 1, 2]).toContain(frame.type);
  }

  test("reads sound frames, and refuses each of them cut short at any byte", () => {
    const decoded = frames.map(decodeFrame);
    for (const part of ["done", "acks", "replyIds", "runs", "fragment"]) {
      expect(
        decoded.some((frame) => frame[part]?.length > 0),
        part,
      ).toBe(true);
    }
    for (const frame of frames) {
      for (let end = 0; end < frame.length; end++) expect(() => decodeFrame(frame.subarray(0, end))).toThrow(BAD_FRAME);
    }
  });

  test("throws only BAD_FRAME for random bytes", () => {
    fc.assert(fc.property(noise, expectFrameOrRefusal), { numRuns: 4000 });
  });

  test("throws only BAD_FRAME for damaged frames", () => {
    fc.assert(
      fc.property(fc.nat(1000), damage, fc.array(byteDamage, { maxLength: 2 }), (pick, first, more) => {
        expectFrameOrRefusal(more.reduce((bytes, harm) => harm(bytes), first(frames[pick % frames.length])));
      }),
      { numRuns: 4000 },
    );
  });

  test("refuses every extension but undefined, BigInt and timestamp", () => {
    const accepted = Array.from({ length: 256 }, (_, type) => type).filter((type) => {
      try {
        return decodeFrame(withBody(Buffer.from([0xd6, type, 0, 0, 0, 1])));
      } catch {
        return false;
      }
    });
    expect(accepted).toEqual([0x00, 0x42, 0xff]);
  });
});

describe("a live endpoint", () => {
  /** Anything that the frame made it throw by accident would show as another cause. */
  function expectOnlyViolations({ errors, link }) {
    for (const error of errors) expect([error, error.cause]).toEqual([BAD_FRAME, BAD_FRAME]);
    expect(link.cut).toBe(errors.length > 0);
  }

  async function expectRecovery(pair) {
    pair.connect();
    await pair.flow();
    const replies = [];
    for (const gd of pair.ends) gd.emit("echo", "again", (reply) => replies.push(reply));
    await pair.flow();
    expect(replies).toEqual(["again", "again"]);
  }

  test("closes the connection on noise, and works on the next", async () => {
    await fc.assert(
      fc.asyncProperty(noise, fc.nat(1), async (bytes, to) => {
        const pair = converse();
        await pair.flow();
        pair.inject(to, bytes);
        await pair.flow();
        expectOnlyViolations(pair);
        await expectRecovery(pair);
      }),
      { numRuns: 200 },
    );
  });

  // A frame has no checksum, so damage that leaves it well-formed is taken at its word.
  test("throws nothing into its host and comes to rest, whichever frame is damaged", async () => {
    let closed = 0;
    await fc.assert(
      fc.asyncProperty(fc.nat(19), damage, async (victim, harm) => {
        const pair = converse();
        let count = 0;
        await pair.flow((frame) => (count++ === victim ? harm(frame) : frame));
        expectOnlyViolations(pair);
        closed += pair.errors.splice(0).length;
        pair.connect();
        await pair.flow();
        expectOnlyViolations(pair);
      }),
      { numRuns: 800 },
    );
    expect(closed).toBeGreaterThan(100);
  });
});
