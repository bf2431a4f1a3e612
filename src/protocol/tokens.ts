// The MessagePack numbers that Node's codec and the page's must agree on.

export const ARRAY_32 = 0xdd;
export const EXTENSION_UNDEFINED = 0x00;
export const EXTENSION_BIGINT = 0x42;
export const EXTENSION_TIMESTAMP = 0xff;
export const ARRAY_HEAD_BYTES = 5;
