export const ARRAY_32 = 0xdd;
export const EXTENSION_BIGINT = 0x42;
export const EXTENSION_TIMESTAMP = 0xff;
/** Below this length, a loop over ASCII text saves a call into the browser's own coder. */
export const SHORT_TEXT = 32;

/** Turns floats into bytes, and back. */
export const scratch = new DataView(new ArrayBuffer(8));

/** Big-endian two's complement. By way of hex, because shifting a long BigInt for each byte takes quadratic time. */
export function bytesOfBigInt(value: bigint, size: number): number[] {
  const digits = BigInt.asUintN(size * 8, value).toString(16);
  return (digits.padStart(size * 2, "0").match(/../g) as string[]).map((pair) => parseInt(pair, 16));
}

export function unsignedOf(bytes: Uint8Array): bigint {
  return BigInt("0x0" + Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(""));
}
