const AnyBuffer = (globalThis as { Buffer?: typeof Buffer }).Buffer;
/** Jest's jsdom has a Buffer of another realm, which no `instanceof Uint8Array` takes for bytes. It counts as none. */
const NodeBuffer = AnyBuffer?.prototype instanceof Uint8Array ? AnyBuffer : undefined;

/** Memory that the caller must fill. A Buffer where there are Buffers, so that decoded binary is one too. */
export function allocate(size: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafe(size) : new Uint8Array(size);
}

/** Like `allocate`, but never a view of a shared pool. */
export function allocateAlone(size: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafeSlow(size) : new Uint8Array(size);
}

/** Of any realm. */
export function isBinary(value: unknown): value is ArrayBuffer | ArrayBufferView {
  if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) return true;
  return !(value instanceof Object) && Object.prototype.toString.call(value) === "[object ArrayBuffer]";
}

export function viewOf(binary: ArrayBufferLike | ArrayBufferView): Uint8Array {
  if (NodeBuffer?.isBuffer(binary)) return binary;
  const { buffer, byteOffset } = ArrayBuffer.isView(binary) ? binary : { buffer: binary, byteOffset: 0 };
  return NodeBuffer
    ? NodeBuffer.from(buffer, byteOffset, binary.byteLength)
    : new Uint8Array(buffer, byteOffset, binary.byteLength);
}

/** The same memory, for code that calls a Buffer's methods wherever there is a Buffer, of whatever realm. */
export function asBuffer(bytes: Uint8Array): Buffer {
  const isReady = !AnyBuffer || AnyBuffer.isBuffer(bytes);
  return isReady ? (bytes as Buffer) : AnyBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A small body is a view of memory that held many others. Those that are left with little of it get their own. */
export function trimSparse(holders: readonly { body: Uint8Array }[]): void {
  for (let from = 0, to = 0; from < holders.length; from = to) {
    const { buffer } = holders[from].body;
    let used = 0;
    for (; holders[to]?.body.buffer === buffer; to++) used += holders[to].body.length;
    if (used * 4 < buffer.byteLength) for (; from < to; from++) holders[from].body = new Uint8Array(holders[from].body);
  }
}

const IS_NODE = !!(globalThis as { process?: Partial<NodeJS.Process> }).process?.versions?.node;

/** Binary as every socket.io parser takes it. The MessagePack one needs a Buffer, or in a page an ArrayBuffer. */
export function forParser(bytes: Uint8Array): Uint8Array | ArrayBufferLike {
  if (IS_NODE && AnyBuffer) return asBuffer(bytes);
  const { buffer, byteOffset, length } = bytes;
  return buffer.byteLength === length ? buffer : buffer.slice(byteOffset, byteOffset + length);
}

export function sizeOf(parts: readonly Uint8Array[]): number {
  return parts.reduce((size, part) => size + part.length, 0);
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = allocate(sizeOf(parts));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

// React Native may have neither Buffer nor `btoa` and `atob`.
const BASE64_DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
/** By character code. -1 is no digit. */
const BASE64_VALUES = Int8Array.from({ length: 128 }, (_, code) => BASE64_DIGITS.indexOf(String.fromCharCode(code)));
const BASE64_PADDING = 0x3d;

/** This is meant for short inputs only. */
export function toBase64(bytes: Uint8Array, end = bytes.length): string {
  if (NodeBuffer) return (viewOf(bytes) as Buffer).toString("base64", 0, end);
  const codes: number[] = [];
  for (let at = 0; at < end; at += 3) {
    const left = end - at;
    const bits = (bytes[at] << 16) | (left > 1 ? bytes[at + 1] << 8 : 0) | (left > 2 ? bytes[at + 2] : 0);
    for (let digit = 0; digit < 4; digit++) {
      codes.push(digit > left ? BASE64_PADDING : BASE64_DIGITS.charCodeAt((bits >> (18 - digit * 6)) & 63));
    }
  }
  return String.fromCharCode(...codes);
}

/** Stops at the first character that is no digit. Returns how many bytes it has read. */
function readBase64(target: Uint8Array, text: string): number {
  let length = 0;
  for (let at = 0, bits = 0; at < text.length; at++) {
    const value = BASE64_VALUES[text.charCodeAt(at)] ?? -1;
    if (value < 0) break;
    bits = (bits << 6) | value;
    if (at & 3) target[length++] = bits >> (6 - (at & 3) * 2);
  }
  return length;
}

/** Returns how many bytes it wrote, or undefined if the text does not fit or is not all base64. */
export function fromBase64Into(target: Uint8Array, text: string): number | undefined {
  const length = (text.length / 4) * 3 - (text.endsWith("==") ? 2 : text.endsWith("=") ? 1 : 0);
  if (length > target.length) return undefined;
  const written = NodeBuffer ? (target as Buffer).write(text, "base64") : readBase64(target, text);
  return written === length ? length : undefined;
}

/** The same text in memory of its own. V8 keeps the whole behind a text that was cut from it or joined from parts. */
export function copyOf(text: string): string {
  return JSON.parse(JSON.stringify(text)) as string;
}

export function fromBase64(text: string): Uint8Array {
  if (NodeBuffer) return NodeBuffer.from(text, "base64");
  const bytes = new Uint8Array(Math.floor(text.length * 0.75));
  return bytes.subarray(0, readBase64(bytes, text));
}

/** A MessagePack token and its 32-bit length. */
export function writeHead(bytes: Uint8Array, token: number, length: number): Uint8Array {
  bytes[0] = token;
  for (let index = 1; index <= 4; index++) bytes[index] = length >>> (32 - index * 8);
  return bytes;
}
