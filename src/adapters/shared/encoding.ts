import { createHash } from "node:crypto";
import { Packr } from "msgpackr";
import { SocketGDError } from "../../index.js";
import { textOf } from "./errors.js";

const FORMAT_VERSION = 1;
const packr = new Packr({ useRecords: false, variableMapSize: true, copyBuffers: true, useBigIntExtension: true });

/** A stored row is the format's version in one byte, then MessagePack. */
export function encodeRow(value: unknown): Uint8Array {
  try {
    const packed = packr.pack(value);
    const row = Buffer.allocUnsafe(1 + packed.length);
    row[0] = FORMAT_VERSION;
    row.set(packed, 1);
    return row;
  } catch (cause) {
    throw new SocketGDError("UNENCODABLE", `The record cannot be stored (${textOf(cause)}). Pass plain data.`, {
      cause,
    });
  }
}

export function decodeRow<Value>(bytes: Uint8Array): Value {
  if (bytes[0] === FORMAT_VERSION) return packr.unpack(bytes.subarray(1)) as Value;
  throw new SocketGDError("STORE_FORMAT", `A stored record has format ${bytes[0]}. Upgrade socketgd to read it.`);
}

/** Makes a row's key from ids, which are users' text of a length or an alphabet that a store may refuse. */
export function keyOf(...parts: unknown[]): string {
  return createHash("sha256").update(JSON.stringify(parts)).digest("base64url");
}

/** Returns JSON for anything that a message can carry: binary as base64, and a BigInt, NaN or Infinity as a string. */
export function toJson(value: unknown): string {
  function replace(this: Record<string, unknown>, key: string, converted: unknown): unknown {
    if (typeof converted === "number") return Number.isFinite(converted) ? converted : String(converted);
    if (typeof converted !== "object") return typeof converted === "bigint" ? String(converted) : converted;
    const original = this[key];
    if (original instanceof ArrayBuffer) return Buffer.from(original).toString("base64");
    if (original instanceof Uint8Array) return Buffer.from(original).toString("base64");
    if (converted instanceof Map) return Object.fromEntries(converted);
    return converted instanceof Set ? [...converted] : converted;
  }
  return JSON.stringify(value, replace) ?? "null";
}

/** Returns the charset that a Content-Type names, in lower case. */
export function charsetOf(contentType = ""): string | undefined {
  return /;\s*charset\s*=\s*["']?([\w.:-]{1,40})/i.exec(contentType)?.[1].toLowerCase();
}

/** Text and bytes go out as they are, and anything else as JSON. */
export function bytesOf(body: unknown): Uint8Array {
  return body instanceof Uint8Array ? body : Buffer.from(typeof body === "string" ? body : toJson(body));
}
