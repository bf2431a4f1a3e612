// lmdb trusts its data file: a truncated or overwritten one ends the process with a signal. These checks read the
// file's structure with plain reads first. They know the layout on 64-bit little-endian machines and pass elsewhere.
import { fstatSync, readSync } from "node:fs";
import { arch, endianness } from "node:os";

const KNOWN_LAYOUT = endianness() === "LE" && arch().endsWith("64");

const MAGIC = 0xbeefc0de;
const LMDB_DATA_VERSION = 2;
/** Byte offsets in any page, and in the two meta pages that begin the file. */
const PAGE = { number: 0, flags: 18, pointerBytes: 20, body: 24 };
const META = {
  magic: 24,
  version: 28,
  pageBytes: 48,
  flags: 100,
  roots: [88, 136],
  lastPage: 144,
  transaction: 152,
  end: 160,
};
const [BRANCH, LEAF, ON_OVERFLOW_PAGES] = [1, 2, 1];
const USES_VERSIONS = 0x100;
const NODE_HEADER_BYTES = 8;
const NO_PAGE = 2n ** 64n - 1n;

/** Keeps the check of a large store short. */
const MAX_PAGES_CHECKED = 16_384;

function read(fd: number, position: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  return bytes.subarray(0, readSync(fd, bytes, 0, length, position));
}

function metaAt(fd: number, position: number): Buffer | undefined {
  const meta = read(fd, position, META.end);
  if (meta.length < META.end || meta.readUInt32LE(META.magic) !== MAGIC) return undefined;
  const pageBytes = meta.readUInt32LE(META.pageBytes);
  const sound = pageBytes >= 512 && pageBytes <= 65_536 && (pageBytes & (pageBytes - 1)) === 0;
  return sound && meta.readUInt16LE(META.version) === LMDB_DATA_VERSION ? meta : undefined;
}

function newestMeta(fd: number): Buffer | undefined {
  const first = metaAt(fd, 0);
  const second = first && metaAt(fd, first.readUInt32LE(META.pageBytes));
  if (!second) return undefined;
  return first.readBigUInt64LE(META.transaction) > second.readBigUInt64LE(META.transaction) ? first : second;
}

/** Whether lmdb can safely open the file, and would not rewrite its flags to match ours. */
export function hasSoundHeader(fd: number): boolean {
  return !KNOWN_LAYOUT || newestMeta(fd)?.readUInt16LE(META.flags) === USES_VERSIONS;
}

/** Whether lmdb can safely follow the file's trees. Hold a read transaction, so that no writer reuses their pages. */
export function hasSoundPages(fd: number): boolean {
  if (!KNOWN_LAYOUT) return true;
  const meta = newestMeta(fd);
  if (!meta) return false;
  const pageBytes = meta.readUInt32LE(META.pageBytes);
  const filePages = Math.floor(fstatSync(fd).size / pageBytes);
  const roots = META.roots.map((offset) => meta.readBigUInt64LE(offset));
  const waiting = new Set(roots.filter((root) => root !== NO_PAGE).map(Number));
  // A sound file may lack its last pages if they are free, so only a whole walk tells it from a truncated one.
  let budget = filePages > meta.readBigUInt64LE(META.lastPage) ? MAX_PAGES_CHECKED : Infinity;

  for (const number of waiting) {
    if (budget-- === 0) break;
    if (number >= filePages) return false;
    const children = childrenOf(read(fd, number * pageBytes, pageBytes), number, filePages);
    if (!children) return false;
    for (const child of children) {
      if (waiting.has(child)) return false;
      waiting.add(child);
    }
  }
  return true;
}

/** Undefined unless this is the tree page it should be, with every node inside the page or the file. */
function childrenOf(page: Buffer, number: number, filePages: number): number[] | undefined {
  const kind = page.readUInt16LE(PAGE.flags) & 0xff;
  const pointersEnd = PAGE.body + page.readUInt16LE(PAGE.pointerBytes);
  if (page.readBigUInt64LE(PAGE.number) !== BigInt(number) || pointersEnd > page.length) return undefined;
  if (kind !== BRANCH && kind !== LEAF) return undefined;

  const children = [];
  for (let pointer = PAGE.body; pointer < pointersEnd; pointer += 2) {
    const node = PAGE.body + page.readUInt16LE(pointer);
    if (node < pointersEnd || node + NODE_HEADER_BYTES > page.length) return undefined;
    const value = node + NODE_HEADER_BYTES + page.readUInt16LE(node + 6);
    const valueBytes = page.readUInt32LE(node);
    if (kind === BRANCH) {
      if (value > page.length) return undefined;
      children.push(page.readUIntLE(node, 6));
    } else if (page.readUInt16LE(node + 4) & ON_OVERFLOW_PAGES) {
      if (value + 8 > page.length) return undefined;
      const pages = Math.ceil((PAGE.body + valueBytes) / page.length);
      if (Number(page.readBigUInt64LE(value)) + pages > filePages) return undefined;
    } else if (value + valueBytes > page.length) {
      return undefined;
    }
  }
  return children;
}
