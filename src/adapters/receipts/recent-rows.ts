// RecentRows keeps a bounded set of values by id, and drops the oldest first. A full table drops its lowest keys, so
// each value has a key that sorts by time, and a second table points from the id to that key.
import { randomUUID } from "node:crypto";
import type { RowWrite, Store, TableLimits } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { requireCount } from "../shared/errors.js";

export interface Retention {
  /** A status is kept for this long, from when it was first written. The default is 7 days. */
  readonly retentionMs?: number;
  /** Past either of these the oldest statuses are dropped. The defaults are 100,000 and 256 MiB. */
  readonly maxStatuses?: number;
  readonly maxStatusBytes?: number;
}

export const RETENTION_OPTIONS = ["retentionMs", "maxStatuses", "maxStatusBytes"];
export const PAGE_ROWS = 256;
let serial = 0;

/** Sorts by time, and within one process by the order of the calls. */
export function timeKey(unique: string = randomUUID()): string {
  return `${String(Date.now()).padStart(15, "0")}/${String(serial++).padStart(15, "0")}/${unique}`;
}

/** A Change returns undefined to leave the value as it is. It runs again if another process got there first. */
export type Change<Value> = (old: Value | undefined) => Value | undefined;

interface Found {
  readonly id: string;
  readonly pointer?: Uint8Array;
  readonly key?: string;
  readonly row?: Uint8Array;
}

export class RecentRows<Value> {
  private readonly pointers: string;
  private readonly retentionMs: number;
  private readonly limits: Required<TableLimits>;
  private readonly writer = randomUUID();
  private createsUntilSweep = 0;

  constructor(
    private readonly store: Store,
    private readonly table: string,
    { retentionMs = 7 * 24 * 3_600_000, maxStatuses = 100_000, maxStatusBytes = 2 ** 28 }: Retention,
  ) {
    this.pointers = `ids:${table}`;
    this.retentionMs = requireCount(retentionMs, "retentionMs", 1, Number.MAX_SAFE_INTEGER);
    const maxBytes = requireCount(maxStatusBytes, "maxStatusBytes", 1, Number.MAX_SAFE_INTEGER);
    this.limits = { maxRows: requireCount(maxStatuses, "maxStatuses"), maxBytes };
  }

  async get(id: string): Promise<Value | undefined> {
    const [{ row }] = await this.read([id]);
    return row && decodeRow<Value>(row);
  }

  update(id: string, change: Change<Value>): Promise<void> {
    return this.updateAll(new Map([[id, change]]));
  }

  /** Changes many values, by their ids, with the store calls that one would take. */
  async updateAll(changes: ReadonlyMap<string, Change<Value>>): Promise<void> {
    for (let isDone = false; !isDone;) {
      const writes: RowWrite[] = [];
      const newPointers: RowWrite[] = [];
      for (const { id, pointer, key: oldKey, row } of await this.read([...changes.keys()])) {
        const changed = changes.get(id)?.(row && decodeRow<Value>(row));
        if (changed === undefined) continue;
        const key = row && oldKey ? oldKey : timeKey(this.writer);
        const ttlMs = Math.max(1, this.retentionMs - (Date.now() - parseInt(key, 10)));
        writes.push({ key, value: encodeRow(changed), expect: row ?? null, ttlMs });
        if (!row) newPointers.push({ key: id, value: encodeRow(key), expect: pointer ?? null, ttlMs });
      }
      if (writes.length === 0) return;
      isDone = (await this.store.writeRows(this.table, writes, this.limits)) && (await this.point(newPointers));
    }
  }

  private async read(ids: readonly string[]): Promise<Found[]> {
    const pointers = await this.store.getRows(this.pointers, ids);
    const keys = pointers.map((pointer) => pointer && decodeRow<string>(pointer));
    const known = keys.filter((key) => key !== undefined);
    const rows = known.length > 0 ? await this.store.getRows(this.table, known) : [];
    let next = 0;
    return ids.map((id, at) => (keys[at] ? { id, pointer: pointers[at], key: keys[at], row: rows[next++] } : { id }));
  }

  /** Points ids at their new rows. If another process has taken one of the ids, it removes the rows again. */
  private async point(pointers: readonly RowWrite[]): Promise<boolean> {
    if (pointers.length === 0) return true;
    const won = await this.store.writeRows(this.pointers, pointers);
    if (!won) {
      const deletes = pointers.map(({ value }) => ({ key: decodeRow<string>(value as Uint8Array), value: null }));
      await this.store.writeRows(this.table, deletes);
    } else if ((this.createsUntilSweep -= pointers.length) <= 0) {
      this.createsUntilSweep = Math.min(1000, this.limits.maxRows);
      await this.dropStalePointers();
    }
    return won;
  }

  private async dropStalePointers(): Promise<void> {
    const { store, pointers } = this;
    if ((await store.countRows(pointers)) <= 2 * this.limits.maxRows) return;
    const [oldest] = await store.scanRows(this.table, { limit: 1 });
    for (let after: string | undefined; oldest;) {
      const rows = await store.scanRows(pointers, { after, limit: PAGE_ROWS });
      const stale = rows.filter(({ value }) => decodeRow<string>(value) < oldest.key);
      const deletes = stale.map(({ key, value }) => ({ key, value: null, expect: value }));
      if (deletes.length > 0) await store.writeRows(pointers, deletes);
      if (rows.length < PAGE_ROWS) return;
      after = rows[PAGE_ROWS - 1].key;
    }
  }
}
