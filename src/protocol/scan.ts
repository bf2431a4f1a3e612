import { expectOfPeer } from "./errors.js";
import { MAX_LEVELS_WITH_ENVELOPE } from "./limits.js";
import { EXTENSION_BIGINT, EXTENSION_TIMESTAMP, EXTENSION_UNDEFINED } from "./tokens.js";

/** Payload bytes of the tokens 0xca (float 32) to 0xd8 (fixext 16). */
const FIXED_SIZES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 16];

// Roughly what V8 takes for a decoded value, beside its encoded length. A one-byte `{}` becomes 64 bytes.
const SLOT_BYTES = 8;
const TEXT_BYTES = 24;
const CONTAINER_BYTES = 56;
const BINARY_BYTES = 200;
/** An object with the key "1000" gets a slot for each lower number too, unless the gap or the number is larger. */
const MAX_KEY_GAP = 1040;
const MAX_KEY_WITH_SLOTS = 8192;
const KEY_SLOT_BYTES = 12;
const IN_ARRAY = -1;
const DIGIT_9 = 0x39;

const valuesLeftAbove = new Int32Array(MAX_LEVELS_WITH_ENVELOPE);
const keySlotsAbove = new Int32Array(MAX_LEVELS_WITH_ENVELOPE);

/**
 * Steps over MessagePack values without building them. It runs before msgpackr sees bytes from outside, because
 * msgpackr would follow any extension, its record extension compiles code, and a few bytes can fill the heap.
 */
export class Scanner {
  /** How deep the last value nested; a scalar has 0. */
  levels = 0;
  /** An estimate of the memory that it takes once decoded. */
  cost = 0;

  constructor(
    private readonly bytes: Uint8Array,
    public position: number,
  ) {}

  /** It stops early, inside the value, once the cost is over `maxCost`. */
  skipValue(maxCost = Infinity): void {
    const { bytes } = this;
    let { position } = this;
    let level = 0;
    let levels = 0;
    let valuesLeft = 1;
    let keySlots = IN_ARRAY;
    let cost = 0;
    for (;;) {
      while (valuesLeft === 0 && level > 0) {
        valuesLeft = valuesLeftAbove[--level];
        keySlots = keySlotsAbove[level];
      }
      if (valuesLeft-- === 0 || cost > maxCost) break;
      expectOfPeer(position < bytes.length, "it ends inside a value");
      const token = bytes[position++];
      const isShortText = token >> 5 === 5;
      // Nearly every key is a short text that starts with a letter.
      if (keySlots !== IN_ARRAY && valuesLeft & 1 && !(isShortText && bytes[position] > DIGIT_9)) {
        const number = numberInKey(bytes, position - 1);
        if (number > keySlots && number < Math.min(keySlots * 1.5 + MAX_KEY_GAP, MAX_KEY_WITH_SLOTS)) {
          cost += (number - keySlots) * KEY_SLOT_BYTES;
          keySlots = number;
        }
      }
      let children: number;
      if (isShortText) {
        position += token - 0xa0;
        cost += SLOT_BYTES + TEXT_BYTES;
        continue;
      } else if (token < 0x80 || token >= 0xe0) {
        cost += SLOT_BYTES;
        continue;
      } else if (token < 0xa0) {
        children = token < 0x90 ? (token - 0x80) * 2 : token - 0x90;
      } else if (token >= 0xdc) {
        const width = token & 1 ? 4 : 2;
        children = readLength(bytes, position, width) * (token < 0xde ? 1 : 2);
        position += width;
        expectOfPeer(children <= bytes.length, "it ends inside a value");
      } else {
        position = skipScalar(bytes, position, token);
        cost += SLOT_BYTES + costOfScalar(token);
        continue;
      }
      expectOfPeer(level < MAX_LEVELS_WITH_ENVELOPE, "it nests too deep");
      keySlotsAbove[level] = keySlots;
      valuesLeftAbove[level++] = valuesLeft;
      valuesLeft = children | 0;
      keySlots = token < 0x90 || token >= 0xde ? 0 : IN_ARRAY;
      cost += SLOT_BYTES + CONTAINER_BYTES;
      if (level > levels) levels = level;
    }
    expectOfPeer(position <= bytes.length, "it ends inside a value");
    this.cost = cost + position - this.position;
    this.position = position;
    this.levels = levels;
  }
}

/** Binary and extensions become objects, and numbers of four bytes or more are boxed. */
function costOfScalar(token: number): number {
  if (token < 0xc4 || (token >= 0xcc && token < 0xd2 && (token & 2) === 0)) return 0;
  return token < 0xca ? BINARY_BYTES : token > 0xd4 && token < 0xd9 ? CONTAINER_BYTES * 2 : TEXT_BYTES;
}

/** The whole number that a key spells, perhaps in quotes, or else 0. One that is no text is taken for the worst. */
function numberInKey(bytes: Uint8Array, start: number): number {
  const token = bytes[start];
  const isShort = token >= 0xa0 && token < 0xc0;
  if (!isShort && (token < 0xd9 || token > 0xdb)) return MAX_KEY_GAP - 1;
  const width = isShort ? 0 : 1 << (token - 0xd9);
  const first = start + 1 + width;
  const end = first + Math.min(isShort ? token - 0xa0 : readLength(bytes, start + 1, width), 8);
  let number = 0;
  for (let at = first; at < end; at++) {
    const digit = bytes[at] - 0x30;
    if (digit >= 0 && digit <= 9) number = number * 10 + digit;
    else if (bytes[at] !== 0x22) return 0;
  }
  return number;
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
