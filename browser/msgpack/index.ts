// What pages get in place of src/protocol/msgpack.ts, because msgpackr alone is 12 kB gzipped.
import { allocate, concat, writeHead } from "../../src/protocol/bytes.js";
import type * as original from "../../src/protocol/msgpack.js";
import { ARRAY_32 } from "../../src/protocol/tokens.js";
import { decodeBundle } from "./reader.js";
import { pack } from "./writer.js";

export { decodeBundle, pack, pack as packBody };

export const bundle: typeof original.bundle = (header, parts, values = parts.length) =>
  concat([writeHead(allocate(5), ARRAY_32, values + 1), pack(header), ...parts]);

export const decode: typeof original.decode = (bytes) => {
  const { values, levels } = decodeBundle(bytes, false);
  return { value: values[0], levels: levels[0] };
};

export function unbundle<Header>(bytes: Uint8Array): { header: Header; bodies: Uint8Array[] } {
  const { values, offsets } = decodeBundle(bytes);
  const bodies = offsets.slice(2).map((end, index) => bytes.subarray(offsets[index + 1], end));
  return { header: values[0] as Header, bodies };
}
