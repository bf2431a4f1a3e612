// MessagePack through msgpackr. The builds for a page have browser/msgpack in this file's place.
import { Packr, type Options } from "msgpackr";
import { allocate, allocateAlone, asBuffer, viewOf, writeHead } from "./bytes.js";
import { asBadFrame } from "./errors.js";
import { ARRAY_32, ARRAY_HEAD_BYTES } from "./tokens.js";

export { packPlain } from "./plain.js";

const SETTINGS = {
  useRecords: false,
  structuredClone: false,
  variableMapSize: true,
  useBigIntExtension: true,
  useToJSON: false,
};
const packr = new Packr({ ...SETTINGS, copyBuffers: true } as Options);
const aliasingPackr = new Packr({ ...SETTINGS } as Options);

/** msgpackr's REUSE_BUFFER_MODE: return the working buffer, with the value's place in it. */
const IN_PLACE = 512;
/** With RESET_BUFFER_MODE: the next value overwrites this one. */
const BORROW = IN_PLACE | 1024;
const SLAB_BYTES = 32_768;
const LARGE_BYTES = 4096;

type Borrowed = Uint8Array & { start: number; end: number };

/** msgpackr's working buffer, while it is one that we gave it. Every user of msgpackr in the process shares that. */
let slab: Buffer | undefined;
let slabMemory: ArrayBufferLike;

export interface SpareMemory {
  take(size: number): ArrayBufferLike | undefined;
}

function startSlab(size = SLAB_BYTES): void {
  slab = asBuffer(allocateAlone(size));
  slabMemory = slab.buffer;
  packr.useBuffer(slab);
}

/** Encodes a value of ours that needs no checks, into memory of its own, as it may be kept for long. */
export function pack(value: unknown): Uint8Array {
  const working = packr.pack(value, BORROW) as unknown as Borrowed;
  const bytes = new Uint8Array(working.end - working.start);
  copyOut(working, bytes, 0);
  return bytes;
}

function copyOut(working: Borrowed, target: Uint8Array, offset: number): void {
  const { start, end } = working;
  if (end - start > 160) target.set(working.subarray(start, end), offset);
  else for (let index = start; index < end; index++) target[offset++] = working[index];
}

/** Small bodies stay where msgpackr wrote them, unless that is a buffer that its owner may write over. */
function packSmall(value: unknown): Uint8Array {
  const working = packr.pack(value, IN_PLACE) as unknown as Borrowed;
  if ((working as Uint8Array) === slab) return new Uint8Array(slabMemory, working.start, working.end - working.start);
  const bytes = allocate(working.end - working.start);
  copyOut(working, bytes, 0);
  startSlab();
  return bytes;
}

/** Packs straight into memory of its own, which saves a copy. msgpackr must not go on writing there. */
function packLarge(value: unknown, sizeHint: number, spares: SpareMemory | undefined): Uint8Array {
  const spare = spares?.take(sizeHint + LARGE_BYTES / 2);
  packr.useBuffer(asBuffer(spare ? viewOf(spare) : allocateAlone(sizeHint + LARGE_BYTES)));
  try {
    const bytes = viewOf(packr.pack(value));
    return bytes.buffer.byteLength > bytes.length * 2 ? Uint8Array.prototype.slice.call(bytes) : bytes;
  } finally {
    startSlab(LARGE_BYTES);
  }
}

/** Encodes what `Carriable` gave. The result may be a view of memory that holds other bodies. */
export function packBody(value: unknown, sizeHint: number, spares?: SpareMemory): Uint8Array {
  return sizeHint > LARGE_BYTES ? packLarge(value, sizeHint, spares) : packSmall(value);
}

/** Only for bytes that `Scanner` has passed. With `alias`, binary in the result may point into them. */
export function unpackScanned(bytes: Uint8Array, alias: boolean): unknown {
  return asBadFrame(() => (alias ? aliasingPackr : packr).unpack(viewOf(bytes)) as unknown);
}

/** The same for one value among others. Binary in the result is a copy. */
export function unpackBetween(bytes: Uint8Array, start: number, end: number): unknown {
  return asBadFrame(() => packr.unpack(viewOf(bytes), { start, end } as never) as unknown);
}

/** One MessagePack array: a header, then values that are already encoded. `parts` may split a value. */
export function bundle(header: unknown, parts: readonly Uint8Array[], values = parts.length): Uint8Array {
  const working = packr.pack(header, BORROW) as unknown as Borrowed;
  let offset = ARRAY_HEAD_BYTES + working.end - working.start;
  let size = offset;
  for (const part of parts) size += part.length;
  const bytes = allocate(size);
  writeHead(bytes, ARRAY_32, values + 1);
  copyOut(working, bytes, ARRAY_HEAD_BYTES);
  for (const part of parts) {
    bytes.set(part, offset);
    offset += part.length;
  }
  return bytes;
}
