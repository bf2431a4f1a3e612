import { createHash } from "node:crypto";
import { invalidArgument } from "../../protocol/errors.js";
import type { Entry, Transaction } from "../ordered/transaction.js";
import { SortedMap } from "../sorted-map.js";
import type { Root } from "./folder.js";

const GROUP_HASH_BYTES = 16;
/** The space, the group's hash and a zero. Hashing lets the longest table name and key share one lmdb key. */
const PREFIX_BYTES = GROUP_HASH_BYTES + 2;
const MAX_KEY_LENGTH = (1978 - PREFIX_BYTES) / 2;

const MAX_CACHED_HASHES = 1024;
const hashes = new Map<string, Buffer>();

function hashOf(group: string): Buffer {
  let hash = hashes.get(group);
  if (!hash) {
    if (hashes.size === MAX_CACHED_HASHES) hashes.clear();
    hashes.set(group, (hash = createHash("sha256").update(group, "utf16le").digest()));
  }
  return hash;
}

/** Big-endian UTF-16 sorts as JavaScript's strings do. */
function addressOf(space: number, group: string, key: string): Buffer {
  if (key.length > MAX_KEY_LENGTH) {
    throw invalidArgument("A name may have up to 256 characters, and a row's key up to 512. Use a shorter one.");
  }
  const address = Buffer.allocUnsafe(PREFIX_BYTES + key.length * 2);
  address[0] = space;
  hashOf(group).copy(address, 1, 0, GROUP_HASH_BYTES);
  address[PREFIX_BYTES - 1] = 0;
  address.write(key, PREFIX_BYTES, "utf16le");
  address.subarray(PREFIX_BYTES).swap16();
  return address;
}

function keyOf(address: Buffer): string {
  return Buffer.from(address.subarray(PREFIX_BYTES)).swap16().toString("utf16le");
}

/** What a draft has changed in one group. */
interface Changes {
  readonly written: SortedMap;
  /** The address of each key that is written or deleted. */
  readonly touched: Map<string, Buffer>;
  /** Every stored key below this one is touched, so repeated scans from the front need not pass them again. */
  untouchedFrom: string;
}

/** Reads lmdb's current snapshot, and holds its own writes in memory until they are applied. */
export class Draft implements Transaction {
  readonly hints = new Set<string>();
  private readonly groups = new Map<string, Changes>();

  constructor(private readonly root: Root) {}

  get isEmpty(): boolean {
    return this.groups.size === 0;
  }

  get(space: number, group: string, key: string): unknown {
    const changes = this.groups.get(`${space}:${group}`);
    return changes?.touched.has(key) ? changes.written.get(key) : this.root.get(addressOf(space, group, key));
  }

  scan(space: number, group: string, from = "", limit = Infinity): Entry<unknown>[] {
    const changes = this.groups.get(`${space}:${group}`);
    const atFront = changes !== undefined && from <= changes.untouchedFrom;
    const start = addressOf(space, group, atFront ? changes.untouchedFrom : from);
    const end = addressOf(space, group, "");
    end[PREFIX_BYTES - 1] = 1;

    const entries: Entry<unknown>[] = [];
    for (const { key: address, value } of this.root.getRange({ start, end })) {
      const key = keyOf(address);
      if (atFront && entries.length === 0) changes.untouchedFrom = key;
      if (!changes?.touched.has(key) && entries.push([key, value]) === limit) break;
    }
    if (!changes) return entries;
    const merged = entries.concat(changes.written.range(from, limit));
    return merged.sort(([a], [b]) => (a < b ? -1 : 1)).slice(0, limit);
  }

  put(space: number, group: string, key: string, value?: unknown): void {
    const id = `${space}:${group}`;
    let changes = this.groups.get(id);
    if (!changes) this.groups.set(id, (changes = { written: new SortedMap(), touched: new Map(), untouchedFrom: "" }));
    if (!changes.touched.has(key)) changes.touched.set(key, addressOf(space, group, key));
    changes.written.put(key, value);
  }

  hint(name: string): void {
    this.hints.add(name);
  }

  /** Adds the writes to lmdb's current batch or transaction. */
  apply(): void {
    for (const { written, touched } of this.groups.values()) {
      for (const [key, address] of touched) {
        void (written.has(key) ? this.root.put(address, written.get(key)) : this.root.remove(address));
      }
    }
  }
}
