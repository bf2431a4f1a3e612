// The short form of a small data frame, for a peer whose hello offers it. Its header is a few plain numbers, and the
// frame goes through one shared buffer, so that a lone message costs neither MessagePack for the header nor a copy.
import { allocateAlone, toBase64 } from "./bytes.js";
import { Encoded, type DecodedBundle } from "./decode.js";
import { expectOfPeer } from "./errors.js";
import type { DataHeader, Run } from "./header.js";
import { NONE } from "./lists.js";
import { unpackBetween } from "./msgpack.js";
import { Scanner } from "./scan.js";

/** MessagePack never uses this byte. As base64 it starts with a "w". */
export const COMPACT = 0xc1;
export const MAX_COMPACT_BYTES = 1024;
const MAX_BODIES = 4;
const MAX_IDS = 16;
/** With those, and with the longest numbers and origins. */
const MAX_HEADER_BYTES = 448;
/** Up to this decoded size, a body is decoded at once. */
const MAX_EAGER_COST = 65_536;

const PING = 1;
const FREED = 2;
const DONE = 4;
const ACKS = 8;
const REPLIES = 16;
const RUNS = 32;
const REVISION = 64;

/** Whoever fills it has to be through with it before calling anybody else. */
export const scratch = allocateAlone(MAX_COMPACT_BYTES);
let bytes = scratch;
let position = 0;
let lastOrigin = "";

function writeNumber(value: number): void {
  for (; value > 0x7f; value = Math.floor(value / 0x80)) scratch[position++] = (value & 0x7f) | 0x80;
  scratch[position++] = value;
}

function writeList(values: readonly number[]): void {
  writeNumber(values.length);
  for (let index = 0; index < values.length; index++) writeNumber(values[index]);
}

function writeRun([firstId, count, origin, firstSerial, redelivered]: Run): void {
  writeNumber(firstId);
  writeNumber(count);
  writeNumber(firstSerial);
  writeNumber((origin?.length ?? 0) * 2 + Number(redelivered));
  if (origin) for (let index = 0; index < origin.length; index++) scratch[position++] = origin.charCodeAt(index);
}

/** The frame as base64 text, or undefined if it does not fit this form. */
export function encodeCompact(header: DataHeader, bodies: readonly Uint8Array[]): string | undefined {
  const { freedMessages, done, acks, replyIds, runs, revision } = header;
  if (header.fragment || bodies.length > MAX_BODIES || done.length + acks.length > MAX_IDS) return undefined;
  let size = MAX_HEADER_BYTES;
  for (let index = 0; index < bodies.length; index++) size += bodies[index].length;
  if (size > MAX_COMPACT_BYTES) return undefined;

  let flags = header.ping ? PING : 0;
  position = 2;
  writeNumber(header.tag);
  writeNumber(header.sequence);
  writeNumber(header.receipt);
  if (freedMessages > 0) {
    flags |= FREED;
    writeNumber(freedMessages);
    writeNumber(header.freedBytes);
  }
  if (done.length > 0) {
    flags |= DONE;
    writeList(done);
  }
  if (acks.length > 0) {
    flags |= ACKS;
    writeList(acks);
  }
  if (replyIds.length > 0) {
    flags |= REPLIES;
    writeList(replyIds);
  }
  if (runs.length > 0) {
    flags |= RUNS;
    writeNumber(runs.length);
    for (let index = 0; index < runs.length; index++) writeRun(runs[index]);
  }
  if (revision) {
    flags |= REVISION;
    writeList(revision);
  }
  scratch[0] = COMPACT;
  scratch[1] = flags;
  for (let index = 0; index < bodies.length; index++) {
    scratch.set(bodies[index], position);
    position += bodies[index].length;
  }
  return toBase64(scratch, position);
}

function readNumber(): number {
  let value = 0;
  for (let scale = 1; scale < 2 ** 49; scale *= 0x80) {
    const byte = bytes[position++];
    value += (byte & 0x7f) * scale;
    if (byte < 0x80) return value;
  }
  return NaN;
}

function readList<Item>(readItem: () => Item): Item[] {
  const length = readNumber();
  expectOfPeer(length <= MAX_IDS, "a list in its header is too long");
  const items = new Array<Item>(length);
  for (let index = 0; index < length; index++) items[index] = readItem();
  return items;
}

/** All the mail of one hub has the same origin, so the last one is nearly always the next. */
function readOrigin(length: number): string {
  let same = length === lastOrigin.length ? 0 : -1;
  while (same >= 0 && same < length && bytes[position + same] === lastOrigin.charCodeAt(same)) same++;
  if (same < length) lastOrigin = String.fromCharCode(...bytes.subarray(position, position + length));
  position += length;
  return lastOrigin;
}

function readRun(): Run {
  const firstId = readNumber();
  const count = readNumber();
  const firstSerial = readNumber();
  const mixed = readNumber();
  expectOfPeer(mixed < 0x80, "an origin is too long");
  return [firstId, count, mixed < 2 ? null : readOrigin(mixed >> 1), firstSerial, (mixed & 1) === 1];
}

/** The same values as the long form would give, the header's fields first. Those are not checked yet. */
export function decodeCompact(frame: Uint8Array, end: number, type: number): DecodedBundle {
  expectOfPeer(end <= MAX_COMPACT_BYTES, "it is larger than a compact frame may be");
  bytes = frame;
  position = 2;
  const flags = frame[1];
  const fields = [
    type,
    readNumber(),
    readNumber(),
    readNumber(),
    (flags & PING) !== 0,
    flags & FREED && readNumber(),
    flags & FREED && readNumber(),
    flags & DONE ? readList(readNumber) : NONE,
    flags & ACKS ? readList(readNumber) : NONE,
    flags & REPLIES ? readList(readNumber) : NONE,
    flags & RUNS ? readList(readRun) : NONE,
    null,
    flags & REVISION ? readList(readNumber) : undefined,
  ];
  const decoded: DecodedBundle = { values: [fields], offsets: [0, position], levels: [0], costs: [position] };
  const scanner = new Scanner(frame, position);
  while (scanner.position < end && decoded.values.length <= MAX_BODIES) {
    const start = scanner.position;
    scanner.skipValue();
    const { position: stop, levels, cost } = scanner;
    if (stop > end) break;
    const isEager = cost <= MAX_EAGER_COST;
    decoded.values.push(
      isEager ? unpackBetween(frame, start, stop) : new Encoded(new Uint8Array(frame.subarray(start, stop))),
    );
    decoded.offsets.push(stop);
    decoded.levels.push(levels);
    decoded.costs.push(cost);
  }
  expectOfPeer(scanner.position === end, "its length does not match its content");
  return decoded;
}
