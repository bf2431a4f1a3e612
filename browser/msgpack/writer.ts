// Writes what `Carriable` lets through, byte for byte as msgpackr does, so that sizes and limits agree.
import { concat } from "../../src/protocol/bytes.js";
import { bytesOfBigInt, EXTENSION_BIGINT, EXTENSION_TIMESTAMP, scratch, SHORT_TEXT } from "./forms.js";

const encoder = new TextEncoder();

function timestampOf(date: Date): number[] {
  const ms = date.getUTCMilliseconds();
  const seconds = (+date - ms) / 1000;
  // An invalid date is a timestamp of no known length.
  if (Number.isNaN(ms)) return [0xff];
  const size = seconds < 0 || seconds >= 2 ** 34 ? 12 : ms || seconds >= 2 ** 32 ? 8 : 4;
  return bytesOfBigInt((BigInt(ms * 1e6) << (size > 8 ? 64n : 34n)) | BigInt.asUintN(64, BigInt(seconds)), size);
}

export function pack(root: unknown): Uint8Array {
  /** Single bytes gather here, between the parts that are copied whole. */
  let loose: number[] = [];
  const parts: ArrayLike<number>[] = [loose];

  const writeBytes = (bytes: ArrayLike<number>): void => void parts.push(bytes, (loose = []));
  /** `token` is the form with an 8-bit number. Those with 16 and 32 bits follow it, and `magnitude` picks one. */
  const writeSized = (token: number, number: number, magnitude = number): void => {
    const form = magnitude < 0x100 ? 0 : magnitude < 0x10000 ? 1 : 2;
    loose.push(token + form);
    for (let shift = 8 << form; shift > 0;) loose.push(number >> (shift -= 8));
  };
  /** Arrays and maps have no form with 8 bits. */
  const writeCount = (fixToken: number, token16: number, count: number): void => {
    if (count < 16) loose.push(fixToken + count);
    else writeSized(token16 - 1, count, count | 0x100);
  };
  const writeExtension = (type: number, bytes: number[]): void => {
    const fixForm = [1, 2, 4, 8, 16].indexOf(bytes.length);
    if (fixForm < 0) writeSized(0xc7, bytes.length);
    else loose.push(0xd4 + fixForm);
    loose.push(type);
    writeBytes(bytes);
  };

  const writeText = (text: string): void => {
    const bytes = (text.length >= SHORT_TEXT || /[^ -~]/.test(text)) && encoder.encode(text);
    const { length } = bytes || text;
    if (length < 32) loose.push(0xa0 + length);
    else writeSized(0xd9, length);
    if (bytes) writeBytes(bytes);
    else for (let index = 0; index < length; index++) loose.push(text.charCodeAt(index));
  };
  const writeNumber = (number: number): void => {
    if (number >> 0 === number && number >= -32 && number < 0x80) loose.push(number);
    else if (number >>> 0 === number) writeSized(0xcc, number);
    else if (number >> 0 === number) writeSized(0xd0, number, ~number * 2);
    else {
      scratch.setFloat64(0, number);
      loose.push(0xcb);
      for (let index = 0; index < 8; index++) loose.push(scratch.getUint8(index));
    }
  };
  const writeBigInt = (big: bigint): void => {
    const token = BigInt.asIntN(64, big) === big ? 0xd3 : BigInt.asUintN(64, big) === big && 0xcf;
    if (token) return void loose.push(token, ...bytesOfBigInt(big, 8));
    const words = ((big < 0 ? ~big : big).toString(2).length >> 6) + 1;
    writeExtension(EXTENSION_BIGINT, bytesOfBigInt(big, words * 8));
  };

  const write = (value: unknown): void => {
    if (typeof value === "string") writeText(value);
    else if (typeof value === "number") writeNumber(value);
    else if (typeof value === "bigint") writeBigInt(value);
    else if (typeof value === "boolean") loose.push(value ? 0xc3 : 0xc2);
    else if (value === undefined) loose.push(0xd4, 0, 0);
    else if (value === null) loose.push(0xc0);
    else if (Array.isArray(value)) {
      writeCount(0x90, 0xdc, value.length);
      for (const element of value) write(element);
    } else if (value instanceof Uint8Array) {
      writeSized(0xc4, value.length);
      writeBytes(value);
    } else if (value instanceof Date) writeExtension(EXTENSION_TIMESTAMP, timestampOf(value));
    else {
      const keys = Object.keys(value);
      writeCount(0x80, 0xde, keys.length);
      for (const key of keys) {
        writeText(key);
        write((value as Record<string, unknown>)[key]);
      }
    }
  };

  write(root);
  return concat(parts);
}
