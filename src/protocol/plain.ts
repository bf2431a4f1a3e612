// Writes a small body of plain data as MessagePack, checking it on the way. Most bodies are such, and one walk takes
// half the time of `Carriable`'s and msgpackr's two. It gives up on anything else, and those two then do the work.
import { allocateAlone, asBuffer } from "./bytes.js";
import { BYTE_ORDER_MARK, isWellFormed } from "./carriable.js";

const MAX_BODY_BYTES = 4096;
const SLAB_BYTES = 32_768;
/** The most that a number or a head takes. */
const SLACK_BYTES = 16;
/** A loop beats the call into native code up to about this length. */
const MAX_LOOPED_TEXT = 64;

const HAS_BUFFER = typeof Buffer === "function";

/** Bodies are views of it, so a full one is replaced and never written over. */
let slab = asBuffer(allocateAlone(0));
let memory: ArrayBufferLike;
let numbers: DataView;
let position = 0;
let end = 0;
/** A getter in the payload may send a message of its own. */
let isBusy = false;

export function packPlain(body: readonly unknown[], maxLevels: number): Uint8Array | undefined {
  if (isBusy || !HAS_BUFFER) return undefined;
  if (slab.length - position < MAX_BODY_BYTES + SLACK_BYTES) {
    slab = asBuffer(allocateAlone(SLAB_BYTES));
    numbers = new DataView((memory = slab.buffer));
    position = 0;
  }
  const start = position;
  let isWritten = false;
  end = start + MAX_BODY_BYTES;
  isBusy = true;
  try {
    isWritten = writeArray(body, maxLevels + 1);
  } finally {
    isBusy = false;
    if (!isWritten) position = start;
  }
  return isWritten ? new Uint8Array(memory, start, position - start) : undefined;
}

function write(value: unknown, levelsLeft: number): boolean {
  if (position > end) return false;
  if (typeof value === "string") return writeText(value);
  if (typeof value === "number") writeNumber(value);
  else if (typeof value === "boolean") slab[position++] = value ? 0xc3 : 0xc2;
  else if (value === null) slab[position++] = 0xc0;
  else if (value === undefined) writeWide(0xd4, 2, 0);
  else if (typeof value !== "object" || levelsLeft === 0 || "toJSON" in value) return false;
  else {
    const prototype: unknown = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return writeObject(value as Record<string, unknown>, levelsLeft);
    return prototype === Array.prototype && Array.isArray(value) && writeArray(value, levelsLeft);
  }
  return true;
}

function writeWide(token: number, width: 1 | 2 | 4, value: number): void {
  slab[position++] = token;
  for (let shift = width * 8 - 8; shift >= 0; shift -= 8) slab[position++] = value >> shift;
}

function writeNumber(value: number): void {
  if (value >>> 0 === value) {
    if (value < 0x80) slab[position++] = value;
    else if (value < 0x100) writeWide(0xcc, 1, value);
    else if (value < 0x10000) writeWide(0xcd, 2, value);
    else writeWide(0xce, 4, value);
  } else if (value >> 0 === value) {
    if (value >= -0x20) slab[position++] = value;
    else if (value >= -0x80) writeWide(0xd0, 1, value);
    else if (value >= -0x8000) writeWide(0xd1, 2, value);
    else writeWide(0xd2, 4, value);
  } else {
    slab[position] = 0xcb;
    numbers.setFloat64(position + 1, value);
    position += 9;
  }
}

function writeTextHead(bytes: number): void {
  if (bytes < 0x20) slab[position++] = 0xa0 + bytes;
  else if (bytes < 0x100) writeWide(0xd9, 1, bytes);
  else writeWide(0xda, 2, bytes);
}

function writeText(text: string): boolean {
  const { length } = text;
  const start = position;
  if (start + length > end) return false;
  if (length <= MAX_LOOPED_TEXT) {
    writeTextHead(length);
    const target = slab;
    const first = position;
    let seen = 0;
    for (let index = 0; index < length; index++) seen |= target[first + index] = text.charCodeAt(index);
    position = seen < 0x80 ? first + length : start;
    if (seen < 0x80) return true;
  }
  const bytes = Buffer.byteLength(text);
  if (start + bytes > end || !isWellFormed(text) || text.charCodeAt(0) === BYTE_ORDER_MARK) return false;
  writeTextHead(bytes);
  position += slab.write(text, position);
  return true;
}

function writeArray(values: readonly unknown[], levelsLeft: number): boolean {
  const { length } = values;
  if (length < 0x10) slab[position++] = 0x90 + length;
  else writeWide(0xdc, 2, length);
  for (let index = 0; index < length; index++) if (!write(values[index], levelsLeft - 1)) return false;
  return true;
}

function writeObject(object: Record<string, unknown>, levelsLeft: number): boolean {
  const start = position++;
  let count = 0;
  for (const key in object) {
    if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
    const value = object[key];
    if (value === undefined) continue;
    if (key === "__proto__" || !writeText(key) || !write(value, levelsLeft - 1)) return false;
    count++;
  }
  slab[start] = count < 0x10 ? 0x80 + count : 0xde;
  if (count < 0x10) return true;
  if (position > end) return false;
  slab.copyWithin(start + 3, start + 1, position);
  numbers.setUint16(start + 1, count);
  position += 2;
  return true;
}
