import type { Row, RowRange, RowWrite, TableLimits } from "../../transport/persistence/store.js";
import { above, EXPIRIES, PAGE, ROWS, sortable, TABLE_SIZES, trimmed } from "./transaction.js";
import type { Entry, Steps, Transaction } from "./transaction.js";

interface StoredRow {
  value: Uint8Array;
  /** 0 for never. */
  expiresAt: number;
}

interface TableSize {
  rows: number;
  bytes: number;
}

function liveValue(row: StoredRow | undefined): Uint8Array | undefined {
  return row?.expiresAt && row.expiresAt <= Date.now() ? undefined : row?.value;
}

function sameBytes(a?: Uint8Array | null, b?: Uint8Array | null): boolean {
  return a && b ? a === b || (a.length === b.length && a.every((byte, index) => byte === b[index])) : !a && !b;
}

export function* sizeOf(tx: Transaction, table: string): Steps<TableSize> {
  return ((yield tx.get(TABLE_SIZES, "", table)) as TableSize | undefined) ?? { rows: 0, bytes: 0 };
}

export function* getRows(tx: Transaction, table: string, keys: readonly string[]): Steps<(Uint8Array | undefined)[]> {
  const values = [];
  for (const key of keys) values.push(liveValue((yield tx.get(ROWS, table, key)) as StoredRow | undefined));
  return values;
}

export function* scanRows(tx: Transaction, table: string, range: RowRange): Steps<Row[]> {
  const { prefix = "", limit } = range;
  let { after, maxBytes = Infinity } = range;
  const rows: Row[] = [];
  while (rows.length < limit) {
    const from = above(after) > prefix ? above(after) : prefix;
    const page = (yield tx.scan(ROWS, table, from, Math.min(limit - rows.length, PAGE))) as Entry<StoredRow>[];
    if (!page.length) break;
    for (const [key, row] of page) {
      if (!key.startsWith(prefix)) return rows;
      const value = liveValue(row);
      if (value) rows.push({ key, value });
      if (value && (maxBytes -= value.length) <= 0) return rows;
      after = key;
    }
  }
  return rows;
}

export function* writeRows(
  tx: Transaction,
  table: string,
  writes: readonly RowWrite[],
  { maxRows = Infinity, maxBytes = Infinity }: TableLimits = {},
): Steps<boolean> {
  for (const { key, value, expect } of writes) {
    if (expect === undefined) continue;
    const [held] = yield* getRows(tx, table, [key]);
    if (!sameBytes(held, expect) && !sameBytes(held, value)) return false;
  }

  const size = yield* sizeOf(tx, table);
  for (const write of writes) yield* writeRow(tx, table, size, write);

  // Each write clears more expired rows than it adds, but not so many that one call pays for a whole table.
  for (let budget = writes.length + PAGE; size.rows; budget--) {
    const tooBig = size.rows > maxRows || size.bytes > maxBytes;
    if (!tooBig && budget <= 0) break;
    const [soonest] = (yield tx.scan(EXPIRIES, table, "", 1)) as Entry<string>[];
    let key: string;
    if (soonest && soonest[0] < sortable(Date.now() + 1)) key = soonest[1];
    else if (tooBig) [[key]] = (yield tx.scan(ROWS, table, "", 1)) as Entry<StoredRow>[];
    else break;
    yield* writeRow(tx, table, size, { key, value: null });
  }
  tx.put(TABLE_SIZES, "", table, size.rows ? size : undefined);
  return true;
}

function* writeRow(tx: Transaction, table: string, size: TableSize, { key, value, ttlMs }: RowWrite): Steps<void> {
  const old = (yield tx.get(ROWS, table, key)) as StoredRow | undefined;
  if (old) {
    size.rows--;
    size.bytes -= old.value.length;
    if (old.expiresAt) tx.put(EXPIRIES, table, sortable(old.expiresAt) + key);
  }
  if (!value) return tx.put(ROWS, table, key);

  const end = Math.ceil(Date.now() + (ttlMs ?? Infinity));
  const expiresAt = end < Number.MAX_SAFE_INTEGER ? Math.max(end, 1) : 0;
  size.rows++;
  size.bytes += value.length;
  if (expiresAt) tx.put(EXPIRIES, table, sortable(expiresAt) + key, key);
  tx.put(ROWS, table, key, { value: trimmed(value), expiresAt });
}
