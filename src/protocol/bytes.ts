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
export function toBase64(bytes: Uint8Array): string {
  return NodeBuffer ? (viewOf(bytes) as Buffer).toString("base64") : btoa(String.fromCharCode(...bytes));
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
