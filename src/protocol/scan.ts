import { expectOfPeer } from "./errors.js";
import { MAX_LEVELS_WITH_ENVELOPE } from "./limits.js";
import { EXTENSION_BIGINT, EXTENSION_TIMESTAMP, EXTENSION_UNDEFINED } from "./tokens.js";

/** Payload bytes of the tokens 0xca (float 32) to 0xd8 (fixext 16). */
const FIXED_SIZES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 16];

const valuesLeftAbove = new Float64Array(MAX_LEVELS_WITH_ENVELOPE);

/**
 * Steps over MessagePack values without building them. It runs before msgpackr sees bytes from outside, because
 * msgpackr would follow any extension, and its record extension compiles code.
 */
export class Scanner {
  /** How deep the last value nested; a scalar has 0. */
  levels = 0;

  constructor(
    private readonly bytes: Uint8Array,
    public position: number,
  ) {}

  skipValue(): void {
    const { bytes } = this;
    let { position } = this;
    let level = 0;
    let levels = 0;
    let valuesLeft = 1;
    for (;;) {
      while (valuesLeft === 0 && level > 0) valuesLeft = valuesLeftAbove[--level];
      if (valuesLeft-- === 0) break;
      expectOfPeer(position < bytes.length, "it ends inside a value");
      const token = bytes[position++];
      let children: number;
      if (token >= 0xa0 && token < 0xc0) {
        position += token - 0xa0;
        continue;
      } else if (token < 0x80 || token >= 0xe0) {
        continue;
      } else if (token < 0xa0) {
        children = token < 0x90 ? (token - 0x80) * 2 : token - 0x90;
      } else if (token >= 0xdc) {
        const width = token & 1 ? 4 : 2;
        children = readLength(bytes, position, width) * (token < 0xde ? 1 : 2);
        position += width;
      } else {
        position = skipScalar(bytes, position, token);
        continue;
      }
      expectOfPeer(level < MAX_LEVELS_WITH_ENVELOPE, "it nests too deep");
      valuesLeftAbove[level++] = valuesLeft;
      valuesLeft = children;
      if (level > levels) levels = level;
    }
    expectOfPeer(position <= bytes.length, "it ends inside a value");
    this.position = position;
    this.levels = levels;
  }
}

export function readLength(bytes: Uint8Array, position: number, width: number): number {
  expectOfPeer(position + width <= bytes.length, "it ends inside a length");
  let length = 0;
  for (let index = 0; index < width; index++) length = length * 256 + bytes[position + index];
  return length;
}

function skipScalar(bytes: Uint8Array, position: number, token: number): number {
  if (token < 0xc4) {
    expectOfPeer(token !== 0xc1, "it holds the unused token 0xc1");
    return position;
  }
  if (token >= 0xca && token < 0xd4) return position + FIXED_SIZES[token - 0xca];
  if (token >= 0xd4 && token < 0xd9) return skipExtension(bytes, position, FIXED_SIZES[token - 0xca]);
  const extension = token >= 0xc7 && token < 0xca;
  const width = 1 << (token - (extension ? 0xc7 : token < 0xc7 ? 0xc4 : 0xd9));
  const length = readLength(bytes, position, width);
  return extension ? skipExtension(bytes, position + width, length) : position + width + length;
}

function skipExtension(bytes: Uint8Array, position: number, length: number): number {
  const type = bytes[position];
  expectOfPeer(
    type === EXTENSION_UNDEFINED || type === EXTENSION_BIGINT || type === EXTENSION_TIMESTAMP,
    "it holds a MessagePack extension other than undefined, BigInt or timestamp",
  );
  return position + 1 + length;
}
