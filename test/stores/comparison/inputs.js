// Names, keys and bytes that the contract allows and that a store could mishandle.
import { AWKWARD } from "../../../src/stores/testing/kit.js";

export const HOUR_MS = 3_600_000;

// The one-letter prefixes and the words are those of the fields in a Redis hash.
const LIKE_A_LAYOUT = ["r:a", "m:a", "l:a", "w:a", "q:1", "state", "version", "h", "x", "1:a", "1e3", "-1", "false"];
const ESCAPES = ["\0", "\x01", "a\x01", "a\x01\x01", "a\x01\x02", "a\0\0", "a\x02", "a\x7f", "%", "\r\n"];
const BEYOND_ASCII = ["\ufeffa", "\ufffd", "\u00ff", "a\uffff", "a\u{10ffff}", "a\ue000"];

const TEXTS = [...AWKWARD, ...LIKE_A_LAYOUT, ...ESCAPES, ...BEYOND_ASCII];
const ASCII = TEXTS.filter((text) => Buffer.byteLength(text) === text.length);

export const NAMES = [...TEXTS, "n".repeat(256), "\u4e00".repeat(256)];
export const TABLES = [...TEXTS, "\u4e00".repeat(512)];
/** For record keys, mail ids and writers. */
export const SHORT_KEYS = [...ASCII, "k".repeat(100)];
export const ASCII_ROW_KEYS = [...ASCII, "k".repeat(512)];
export const ANY_ROW_KEYS = [...TEXTS, "\u4e00".repeat(512)];

/** RedisStore sends a value above 1,024 bytes apart from its batch, and ends a batch at 1 MiB. */
const LENGTHS = [
  [100, 0],
  [400, 1],
  [400, 5],
  [40, 70],
  [20, 1024],
  [30, 1025],
  [9, 70_000],
  [1, 1_200_000],
];

const NOISE = Buffer.alloc(1_200_256).map((_, index) => Math.imul(index, index + 0x9e3779b1) >>> 13);

/** A Buffer or a plain Uint8Array, as a view of a larger buffer or with its own. */
export function someBytes(random, length = random.weighted(LENGTHS)) {
  const from = random.below(256);
  const view = NOISE.subarray(from, from + length);
  if (random.oneIn(3)) return view;
  return random.oneIn(2) ? new Uint8Array(view) : new Uint8Array(view.buffer, view.byteOffset, length);
}
