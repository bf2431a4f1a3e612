// Writes what `Carriable` lets through, byte for byte as msgpackr does, so that sizes and limits agree.
import { EXTENSION_BIGINT, EXTENSION_TIMESTAMP } from "../../src/protocol/tokens.js";
import { encodeText } from "./text.js";

/** A buffer that has grown beyond this is let go. */
const KEPT_BYTES = 1024 * 1024;
/** Below this length, a loop over ASCII text is faster than a call into the browser's encoder. */
const SHORT_TEXT = 256;

/** Turns floats into bytes. */
const scratch = new DataView(new ArrayBuffer(8));
let buffer = new Uint8Array();
let end = 0;

function makeRoom(length: number): void {
  if (end + length <= buffer.length) return;
  const written = buffer.subarray(0, end);
  buffer = new Uint8Array(end * 2 + length);
  buffer.set(written);
}

/** Big-endian, in up to four bytes. */
function put(number: number, width = 1): void {
  makeRoom(width);
  while (width > 0) buffer[end++] = number >> (--width * 8);
}

function putBytes(bytes: Uint8Array): void {
  makeRoom(bytes.length);
  buffer.set(bytes, end);
  end += bytes.length;
}

/** `token` is the form with an 8-bit number. Those with 16 and 32 bits follow it, and `magnitude` picks one. */
function putSized(token: number, number: number, magnitude = number): void {
  const form = magnitude < 0x100 ? 0 : magnitude < 0x10000 ? 1 : 2;
  put(token + form);
  put(number, 1 << form);
}

/** Arrays and maps have no form with 8 bits. */
function putCount(fixToken: number, token16: number, count: number): void {
  if (count < 16) put(fixToken + count);
  else putSized(token16 - 1, count, count | 0x100);
}

function putTextHead(length: number): void {
  if (length < 32) put(0xa0 + length);
  else putSized(0xd9, length);
}

function putExtensionHead(type: number, length: number): void {
  const fixForm = [1, 2, 4, 8, 16].indexOf(length);
  if (fixForm < 0) putSized(0xc7, length);
  else put(0xd4 + fixForm);
  put(type);
}

function writeText(text: string): void {
  const start = end;
  const { length } = text;
  let index = 0;
  if (length < SHORT_TEXT) {
    putTextHead(length);
    makeRoom(length);
    while (index < length && text.charCodeAt(index) < 0x80) buffer[end++] = text.charCodeAt(index++);
  }
  if (index === length) return;
  const bytes = encodeText(text);
  end = start;
  putTextHead(bytes.length);
  putBytes(bytes);
}

function writeNumber(number: number): void {
  if (number >> 0 === number && number >= -32 && number < 0x80) put(number);
  else if (number >>> 0 === number) putSized(0xcc, number);
  else if (number >> 0 === number) putSized(0xd0, number, ~number * 2);
  else {
    scratch.setFloat64(0, number);
    put(0xcb);
    put(scratch.getInt32(0), 4);
    put(scratch.getInt32(4), 4);
  }
}

/** Two's complement in whole 64-bit words. By way of hex, as shifting a long BigInt takes quadratic time. */
function writeBigInt(big: bigint): void {
  const unsigned64 = big >> 63n === 1n;
  const words = unsigned64 ? 1 : ((big < 0 ? ~big : big).toString(2).length >> 6) + 1;
  if (words > 1) putExtensionHead(EXTENSION_BIGINT, words * 8);
  else put(unsigned64 ? 0xcf : 0xd3);
  const digits = BigInt.asUintN(words * 64, big)
    .toString(16)
    .padStart(words * 16, "0");
  for (let at = 0; at < digits.length; at += 8) put(parseInt(digits.slice(at, at + 8), 16), 4);
}

/** The shortest of the three timestamps. An invalid date is one of no known length. */
function writeDate(date: Date): void {
  const ms = date.getUTCMilliseconds();
  const seconds = (+date - ms) / 1000;
  const high = Math.floor(seconds / 2 ** 32);
  const length = Number.isNaN(ms) ? 1 : high < 0 || high > 3 ? 12 : ms || high ? 8 : 4;
  putExtensionHead(EXTENSION_TIMESTAMP, length);
  if (length === 1) return put(0xff);
  if (length === 12) put(ms * 1e6, 4);
  if (length > 4) put(length === 12 ? high : ms * 4e6 + high, 4);
  put(seconds, 4);
}

function write(value: unknown): void {
  if (typeof value === "string") writeText(value);
  else if (typeof value === "number") writeNumber(value);
  else if (typeof value === "bigint") writeBigInt(value);
  else if (typeof value === "boolean") put(value ? 0xc3 : 0xc2);
  else if (value === undefined) put(0xd40000, 3);
  else if (value === null) put(0xc0);
  else if (Array.isArray(value)) {
    const { length } = value;
    putCount(0x90, 0xdc, length);
    for (let index = 0; index < length; index++) write(value[index]);
  } else if (ArrayBuffer.isView(value)) {
    putSized(0xc4, value.byteLength);
    putBytes(value as Uint8Array);
  } else if (value instanceof Date) writeDate(value);
  else {
    const keys = Object.keys(value);
    putCount(0x80, 0xde, keys.length);
    for (const key of keys) {
      writeText(key);
      write((value as Record<string, unknown>)[key]);
    }
  }
}

export function pack(value: unknown): Uint8Array {
  // A getter in the value may send a message of its own, which is then written behind this one's start.
  const start = end;
  try {
    write(value);
    return buffer.slice(start, end);
  } finally {
    end = start;
    if (start === 0 && buffer.length > KEPT_BYTES) buffer = new Uint8Array();
  }
}
