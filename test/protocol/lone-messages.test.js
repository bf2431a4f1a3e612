// What makes a lone message cheap, and a distant link fast.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { encodeCompact } from "../../src/protocol/compact.js";
import { decodeFrame, decodeText, encodeData } from "../../src/protocol/frames.js";
import { pack } from "../../src/protocol/msgpack.js";
import { BAD_FRAME } from "./bytes.js";
import { Pair } from "./pair.js";

const range = (count) => Array.from({ length: count }, (_, index) => index);
const dataFrames = (pair, side) => pair.frames[side].map(decodeFrame).filter(({ type }) => type === 1);

async function connectedPair(options) {
  const pair = new Pair(options);
  await pair.flow();
  return pair;
}

describe("a compact frame", () => {
  const id = fc.oneof(fc.nat(200), fc.integer({ min: 0, max: 2 ** 48 - 2 }), fc.constant(2 ** 48 - 2));
  const ranges = fc.array(id, { maxLength: 4 }).map((ids) => ids.flatMap((first) => [first, first + 1]));
  const origin = fc.option(fc.stringMatching(/^[\w-]{1,32}$/));
  const header = fc.record({
    ...{ tag: fc.nat(2 ** 32 - 1), sequence: id, receipt: id, ping: fc.boolean(), done: ranges, acks: ranges },
    ...{ freedMessages: fc.integer({ min: 1, max: 2 ** 40 }), freedBytes: id, fragment: fc.constant(null) },
    replyIds: fc.array(id, { maxLength: 1 }),
    runs: fc.array(fc.tuple(id, fc.constant(1), origin, id, fc.boolean()), { maxLength: 3 }),
    revision: fc.option(fc.tuple(id, id), { nil: undefined }),
  });
  const contentOf = ({ values, offsets, levels, costs, ...fields }) => ({
    ...fields,
    bodies: values
      .slice(1)
      .map((value, at) => [value, offsets[at + 2] - offsets[at + 1], levels[at + 1], costs[at + 1]]),
  });

  test("says what the long form says, with bodies that fill it", () => {
    const same = (fields, text) => {
      const bodies = range(fields.replyIds.length + fields.runs.length).map((n) => pack([text.padEnd(130), { n }]));
      const long = contentOf(decodeFrame(encodeData(fields, bodies)));
      expect(contentOf(decodeText(encodeCompact(fields, bodies)))).toEqual(long);
    };
    fc.assert(fc.property(header, fc.string({ maxLength: 20 }), same), { numRuns: 1000 });
  });

  test("gives binary that the next frame does not overwrite", async () => {
    const pair = await connectedPair();
    const got = [];
    pair.ends[1].handle("bytes", (bytes) => void got.push(bytes));
    for (const byte of [1, 2]) {
      pair.ends[0].emit("bytes", Buffer.alloc(20, byte));
      await pair.flow();
    }
    expect(pair.frames[0].at(-1)[0]).toBe(0xc1);
    expect(got.map((bytes) => [...bytes])).toEqual([Array(20).fill(1), Array(20).fill(2)]);
  });

  test("is refused if its text is not all base64", () => {
    const fields = { tag: 1, sequence: 1, receipt: 0, freedMessages: 0, done: [], acks: [], replyIds: [], runs: [] };
    const text = encodeCompact(fields, []);
    expect(decodeText(text).sequence).toBe(1);
    expect(() => decodeText(`${text.slice(0, 4)}!!!!${text.slice(4)}`)).toThrow(BAD_FRAME);
  });
});

describe("the confirmation of a reply", () => {
  async function afterCall(replyBytes) {
    const pair = await connectedPair();
    pair.ends[1].handle("ask", () => "r".repeat(replyBytes));
    void pair.ends[0].emitWithAck("ask");
    await pair.flow();
    return pair;
  }
  const confirmed = (pair) => dataFrames(pair, 0).flatMap(({ done }) => done);

  test("rides on the next call, so that a lone call is two frames", async () => {
    const pair = await afterCall(10);
    void pair.ends[0].emitWithAck("ask");
    await pair.flow();
    expect([dataFrames(pair, 0).length, dataFrames(pair, 1).length, confirmed(pair)]).toEqual([2, 2, [0, 0]]);
  });

  test("follows by itself within half a second", async () => {
    const pair = await afterCall(10);
    await pair.time.pass(500);
    await pair.flow();
    expect(confirmed(pair)).toEqual([0, 0]);
  });

  test("goes before a disconnect", async () => {
    const pair = await afterCall(10);
    pair.ends[0].disconnect();
    expect(confirmed(pair)).toEqual([0, 0]);
  });

  test("goes at once if the reply is large", async () => {
    expect(confirmed(await afterCall(3000))).toEqual([0, 0]);
  });
});

describe("the window", () => {
  /** Returns the most messages that were in flight at once, with a link that carries a round at a time. */
  async function mostInFlight(limits, handler = () => {}) {
    const pair = await connectedPair({ options: [{}, limits] });
    const [client, server] = pair.ends;
    server.handle("n", handler);
    for (const n of range(400)) client.emit("n", n);
    let most = 0;
    for (let round = 0; round < 250; round++) {
      await pair.time.endTick();
      most = Math.max(most, client.stats().sent - client.stats().acked);
      for (const from of [0, 1]) while (pair.link.queues[from].length > 0) pair.link.carry(from);
    }
    expect(pair.errors).toEqual([]);
    return most;
  }

  test("grows to maxWindowMessages while messages are answered as they come", async () => {
    expect(await mostInFlight({ windowMessages: 4, maxWindowMessages: 24 })).toBe(24);
  });

  test("stays as it is if only windowMessages is set", async () => {
    expect(await mostInFlight({ windowMessages: 4 })).toBe(4);
  });

  test("stays as it is if the handler is what holds messages up", async () => {
    expect(await mostInFlight({ windowMessages: 4, maxWindowMessages: 24 }, () => new Promise(() => {}))).toBe(4);
  });
});
