/**
 * The memory, file and IndexedDB stores share one implementation of the contract, written against this small ordered
 * key-value transaction. An entry's address is a space, a group and a key. The numbers below and the field names of
 * the values are the stored format.
 */

/** Group "", key slot: a `Head`. A slot is where a name's state lives; only in IndexedDB is it not the name itself. */
export const HEADS = 1;
/** Group slot, key record key: bytes. */
export const RECORDS = 2;
/** Group slot, key sortable position: a `Queued`. */
export const MAIL_QUEUE = 3;
/** Group slot, key mail id: a `StoredMail`. */
export const MAIL = 4;
/** Group table, key row key: a `StoredRow`. */
export const ROWS = 5;
/** Group table, key sortable expiry time and row key: the row key. */
export const EXPIRIES = 6;
/** Group "", key table: a `TableSize`. */
export const TABLE_SIZES = 7;
/** Group "", key "token": the greatest token of any deleted name. */
export const FORGOTTEN = 8;
/** For a store's own bookkeeping. */
export const PRIVATE = 9;

/**
 * Work inside a transaction. It yields each read and is resumed with the result, so the same code runs synchronously
 * in memory and in lmdb, and asynchronously in IndexedDB.
 */
export type Steps<Result> = Generator<unknown, Result, unknown>;

export type Entry<Value> = [key: string, value: Value];

export interface Transaction {
  /** Yields to the value, or undefined. A changed value must be `put` again. */
  get(space: number, group: string, key: string): unknown;
  /** Yields to up to `limit` entries from `from` on, in key order; without a limit, to all of them in any order. */
  scan(space: number, group: string, from?: string, limit?: number): unknown;
  /** Without a value it deletes. */
  put(space: number, group: string, key: string, value?: unknown): void;
  /** Calls the name's watchers once the transaction has committed. */
  hint(name: string): void;
}

/** Entries per scan. */
export const PAGE = 100;

export function runSynchronously<Result>(steps: Steps<Result>): Result {
  let step = steps.next();
  while (!step.done) step = steps.next(step.value);
  return step.value;
}

/** Text that sorts as the whole number does. */
export function sortable(whole: number): string {
  return whole.toString(36).padStart(11, "0");
}

/** The least key above this one. */
export function above(key: string | undefined): string {
  return key === undefined ? "" : key + "\0";
}

/** Keeping a view would keep, and in IndexedDB write, the whole buffer behind it. */
export function trimmed(bytes: Uint8Array): Uint8Array {
  return bytes.length < bytes.buffer.byteLength ? new Uint8Array(bytes) : bytes;
}
