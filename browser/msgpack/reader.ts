// Reads every form that docs/protocol.md allows, as msgpackr does. `Scanner` has refused the rest.
import { viewOf } from "../../src/protocol/bytes.js";
import { expectOfPeer } from "../../src/protocol/errors.js";
import { EXTENSION_BIGINT, EXTENSION_TIMESTAMP } from "../../src/protocol/tokens.js";
import { decodeText } from "./text.js";

/** Below this length, a loop over ASCII text is faster than a call into the browser's decoder. */
const SHORT_TEXT = 64;

/** Turns bytes into floats. */
const scratch = new DataView(new ArrayBuffer(8));

/** In a buffer of its own. A Node Buffer's `slice` would not copy. */
const copyOf = (bytes: Uint8Array): Uint8Array => Uint8Array.prototype.slice.call(viewOf(bytes));

/** Binary is copied out. */
export function unpackScanned(bytes: Uint8Array): unknown {
  let position = 0;

  /** Returns where the bytes start. */
  const skip = (length: number): number => (position += length) - length;
  const readBytes = (length: number): Uint8Array => bytes.subarray(skip(length), position);
  const readUnsigned = (width: number): number => {
    let number = 0;
    for (let index = skip(width); index < position; index++) number = number * 256 + bytes[index];
    return number;
  };
  const readText = (length: number): string => {
    // Joined one by one, the characters would stay a chain of pieces, ten times the size.
    const codes: number[] = [];
    let index = skip(length);
    while (length < SHORT_TEXT && index < position && bytes[index] < 0x80) codes.push(bytes[index++]);
    return index < position ? decodeText(bytes.subarray(position - length, position)) : String.fromCharCode(...codes);
  };
  const readBigInt = (length: number): bigint => {
    let digits = "0x";
    for (const byte of readBytes(length)) digits += byte.toString(16).padStart(2, "0");
    return BigInt.asIntN(length * 8, BigInt(digits));
  };
  /** The three timestamps, in milliseconds. */
  const readTime = (length: number): number => {
    const nanoseconds = length > 8 ? readUnsigned(4) : 0;
    const high = length > 4 ? readUnsigned(4) : 0;
    const lowMs = readUnsigned(4) * 1000;
    return length > 8
      ? nanoseconds / 1e6 + ((high | 0) * 2 ** 32 * 1000 + lowMs)
      : (high >>> 2) / 1e6 + ((high & 3) * 2 ** 32 * 1000 + lowMs);
  };
  const readExtension = (length: number): unknown => {
    const type = readUnsigned(1);
    if (type === EXTENSION_BIGINT && length > 0) return readBigInt(length);
    if (type === EXTENSION_TIMESTAMP && [4, 8, 12].includes(length)) return new Date(readTime(length));
    expectOfPeer(type !== EXTENSION_BIGINT, "it holds a value that cannot be decoded");
    skip(length);
    return type ? new Date(NaN) : undefined;
  };
  const readChildren = (count: number, isMap: boolean): unknown => {
    const children = (isMap ? {} : []) as Record<string, unknown>;
    for (let index = 0; index < count; index++) {
      const key = isMap ? read() : index;
      expectOfPeer(typeof key !== "object" || !key, "it holds a value that cannot be decoded");
      // A sender escapes this key. Taken as it is, it would set the prototype.
      children[key === "__proto__" ? "__proto_" : (key as string)] = read();
    }
    return children;
  };

  /** Takes the tokens in their order. Within a family, each one doubles the width of the last. */
  const read = (): unknown => {
    const token = readUnsigned(1);
    const width = 1 << (token & 3);
    if (token < 0x80) return token;
    if (token < 0xa0) return readChildren(token & 15, token < 0x90);
    if (token < 0xc0) return readText(token - 0xa0);
    if (token < 0xc4) return token > 0xc0 ? token > 0xc2 : null;
    if (token < 0xc7) return copyOf(readBytes(readUnsigned(width)));
    if (token < 0xca) return readExtension(readUnsigned(1 << (token - 0xc7)));
    if (token < 0xcc) {
      for (let index = 0; index < width; index++) scratch.setUint8(index, readUnsigned(1));
      return width > 4 ? scratch.getFloat64(0) : scratch.getFloat32(0);
    }
    if (token < 0xd0) return width > 4 ? BigInt.asUintN(64, readBigInt(8)) : readUnsigned(width);
    if (token < 0xd3) return (readUnsigned(width) << (32 - width * 8)) >> (32 - width * 8);
    if (token < 0xd4) return readBigInt(8);
    if (token < 0xd9) return readExtension(1 << (token - 0xd4));
    if (token < 0xdc) return readText(readUnsigned(1 << (token - 0xd9)));
    if (token < 0xe0) return readChildren(readUnsigned(2 << (token & 1)), token > 0xdd);
    return token - 0x100;
  };

  return read();
}
