// What pages get in place of src/protocol/msgpack.ts, because msgpackr alone is 12 kB gzipped.
import { allocate, concat, writeHead } from "../../src/protocol/bytes.js";
import type * as original from "../../src/protocol/msgpack.js";
import { ARRAY_32, ARRAY_HEAD_BYTES } from "../../src/protocol/tokens.js";
import { unpackScanned } from "./reader.js";
import { pack } from "./writer.js";

export { pack, pack as packBody, unpackScanned };

export const unpackBetween: typeof original.unpackBetween = (bytes, start, end) =>
  unpackScanned(bytes.subarray(start, end));

/** A page has no room for a second writer. */
export const packPlain: typeof original.packPlain = () => undefined;

export const bundle: typeof original.bundle = (header, parts, values = parts.length) =>
  concat([writeHead(allocate(ARRAY_HEAD_BYTES), ARRAY_32, values + 1), pack(header), ...parts]);
