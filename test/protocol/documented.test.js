import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { encodeCompact } from "../../src/protocol/compact.js";
import { decodeFrame } from "../../src/protocol/frames.js";
import { bundle, pack } from "../../src/protocol/msgpack.js";
import { Pair } from "./pair.js";

const page = readFileSync(new URL("../../docs/protocol.md", import.meta.url), "utf8");
const [knock, message, reply, confirmation, compactReply] = [...page.matchAll(/```hex\n(.*?)```/gs)].map(([, block]) =>
  Buffer.from(block.replace(/#.*|\s/g, ""), "hex"),
);

test("the compact frame in docs/protocol.md says the same as the long one, and is what socketgd writes", () => {
  const contentOf = ({ values, offsets: _offsets, levels: _levels, costs: _costs, ...header }) => [header, values[1]];
  expect(contentOf(decodeFrame(compactReply))).toEqual(contentOf(decodeFrame(reply)));
  expect(encodeCompact(decodeFrame(reply), [pack([0, 5])])).toBe(compactReply.toString("base64"));
});

test("a server holds the conversation in docs/protocol.md, byte for byte", async () => {
  const pair = new Pair();
  const [client, server] = pair.ends;
  client.setSocket(null);
  pair.link.queues[0].length = 0;
  const keys = [];
  server.handle("add", ([a, b], { key }) => keys.push(key) && a + b);

  pair.inject(1, knock);
  await pair.flow();
  const answer = decodeFrame(pair.frames[1].at(-1)).hello;
  const resume = { cursor: -1, highestSeen: -1, highestAcked: -1, messageParts: [], replyParts: [] };
  expect(answer).toMatchObject({ version: 2, echo: 7, final: false, resume });
  pair.inject(1, bundle([0, { ...decodeFrame(knock).hello, echo: answer.nonce, final: true, resume }], []));

  // The page takes the server's nonce to be 9, so that the tag is the one byte after the type.
  const tagged = (frame) => Buffer.concat([frame.subarray(0, 7), pack((answer.nonce ^ 7) >>> 0), frame.subarray(8)]);
  expect([message[7], reply[7], confirmation[7]]).toEqual([7 ^ 9, 7 ^ 9, 7 ^ 9]);
  pair.inject(1, tagged(message));
  await pair.flow();
  expect(keys).toEqual(["o:0"]);
  expect(pair.frames[1].at(-1).toString("hex")).toBe(tagged(reply).toString("hex"));

  pair.inject(1, tagged(confirmation));
  pair.inject(1, bundle([0, { ...decodeFrame(knock).hello, nonce: 8 }], []));
  await pair.flow();
  expect(decodeFrame(pair.frames[1].at(-1)).hello.resume).toMatchObject({ cursor: 0, highestSeen: 0 });
  expect(pair.errors).toEqual([]);
});
