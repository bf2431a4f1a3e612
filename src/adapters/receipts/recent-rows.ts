// RecentRows keeps a bounded set of values by id, and drops the oldest first. A full table drops its lowest keys, so
// each value has a key that sorts by time, and a second table points from the id to that key.
import { randomUUID } from "node:crypto";
import type { Store, TableLimits } from "../../index.js";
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
export function timeKey(): string {
  return `${String(Date.now()).padStart(15, "0")}/${String(serial++).padStart(15, "0")}/${randomUUID()}`;
}

export class RecentRows<Value> {
  private readonly pointers: string;
  private readonly retentionMs: number;
  private readonly limits: Required<TableLimits>;
  private created = 0;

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
    const { row } = await this.read(id);
    return row && decodeRow<Value>(row);
  }

  /** `change` runs again if another process got there first. It returns undefined to leave the value as it is. */
  async update(id: string, change: (old: Value | undefined) => Value | undefined): Promise<void> {
    for (;;) {
      const { pointer, key, row } = await this.read(id);
      const changed = change(row && decodeRow<Value>(row));
      if (changed === undefined) return;
      const value = encodeRow(changed);
      if (await (key && row ? this.write(key, value, row) : this.create(id, value, pointer))) return;
    }
  }

  private async read(id: string): Promise<{ pointer?: Uint8Array; key?: string; row?: Uint8Array }> {
    const [pointer] = await this.store.getRows(this.pointers, [id]);
    if (!pointer) return {};
    const key = decodeRow<string>(pointer);
    return { pointer, key, row: (await this.store.getRows(this.table, [key]))[0] };
  }

  private async write(key: string, value: Uint8Array, expect: Uint8Array | null): Promise<boolean> {
    const ttlMs = Math.max(1, this.retentionMs - (Date.now() - parseInt(key, 10)));
    return this.store.writeRows(this.table, [{ key, value, expect, ttlMs }], this.limits);
  }

  private async create(id: string, value: Uint8Array, stale: Uint8Array | undefined): Promise<boolean> {
    const key = timeKey();
    await this.write(key, value, null);
    const pointer = { key: id, value: encodeRow(key), expect: stale ?? null, ttlMs: this.retentionMs };
    const won = await this.store.writeRows(this.pointers, [pointer]);
    if (!won) await this.store.writeRows(this.table, [{ key, value: null }]);
    else if (this.created++ % Math.min(1000, this.limits.maxRows) === 0) await this.dropStalePointers();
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
