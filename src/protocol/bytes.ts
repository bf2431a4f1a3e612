const NodeBuffer = (globalThis as { Buffer?: typeof Buffer }).Buffer;

/** Memory that the caller must fill. A Buffer where there are Buffers, so that decoded binary is one too. */
export function allocate(size: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafe(size) : new Uint8Array(size);
}

/** Like `allocate`, but never a view of a shared pool. */
export function allocateAlone(size: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafeSlow(size) : new Uint8Array(size);
}

export function viewOf(binary: ArrayBufferLike | ArrayBufferView): Uint8Array {
  if (NodeBuffer?.isBuffer(binary)) return binary;
  const { buffer, byteOffset } = ArrayBuffer.isView(binary) ? binary : { buffer: binary, byteOffset: 0 };
  return NodeBuffer
    ? NodeBuffer.from(buffer, byteOffset, binary.byteLength)
    : new Uint8Array(buffer, byteOffset, binary.byteLength);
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
  if (IS_NODE && NodeBuffer) return viewOf(bytes);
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

/** This is meant for short inputs only. */
export function toBase64(bytes: Uint8Array, end = bytes.length): string {
  if (NodeBuffer) return (viewOf(bytes) as Buffer).toString("base64", 0, end);
  return btoa(String.fromCharCode(...bytes.subarray(0, end)));
}

/** Returns how many bytes it wrote, or undefined if the text does not fit or is not all base64. */
export function fromBase64Into(target: Uint8Array, text: string): number | undefined {
  const length = (text.length / 4) * 3 - (text.endsWith("==") ? 2 : text.endsWith("=") ? 1 : 0);
  if (length > target.length) return undefined;
  if (NodeBuffer) return (target as Buffer).write(text, "base64") === length ? length : undefined;
  const bytes = fromBase64(text);
  target.set(bytes);
  return bytes.length;
}

/** The same text in memory of its own. V8 keeps the whole behind a text that was cut from it or joined from parts. */
export function copyOf(text: string): string {
  return JSON.parse(JSON.stringify(text)) as string;
}

export function fromBase64(text: string): Uint8Array {
  return NodeBuffer ? NodeBuffer.from(text, "base64") : Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
}

/** A MessagePack token and its 32-bit length. */
export function writeHead(bytes: Uint8Array, token: number, length: number): Uint8Array {
  bytes[0] = token;
  for (let index = 1; index <= 4; index++) bytes[index] = length >>> (32 - index * 8);
  return bytes;
}
