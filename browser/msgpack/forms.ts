export const ARRAY_32 = 0xdd;
export const EXTENSION_BIGINT = 0x42;
export const EXTENSION_TIMESTAMP = 0xff;

/** Turns floats into bytes, and back. */
export const scratch = new DataView(new ArrayBuffer(8));
