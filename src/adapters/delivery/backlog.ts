import { randomUUID } from "node:crypto";
import type { Row, RowWrite, Store } from "../../index.js";
import { decodeRow, encodeRow } from "./encoding.js";
import type { DeliveryLimits } from "./limits.js";

type Totals = [records: number, bytes: number, writeId?: string];

const ADDED = "added";
const REMOVED = "removed";
const LEASE = "lease";
const RECORD = "r/";
export const PAGE_ROWS = 256;

const totalsOf = (row: Uint8Array | undefined): Totals => (row ? decodeRow<Totals>(row) : [0, 0]);

/**
 * One queue's table. Any process appends, by compare-and-set on the running total, so rows appear in key order. Only
 * the holder of the lease removes them.
 */
export class Backlog {
  readonly table: string;
  private readonly holder = encodeRow(randomUUID());

  constructor(
    readonly store: Store,
    name: string,
    private readonly limits: DeliveryLimits,
  ) {
    this.table = `delivery:${name}`;
  }

  async size(): Promise<{ records: number; bytes: number }> {
    const [added, removed] = (await this.store.getRows(this.table, [ADDED, REMOVED])).map(totalsOf);
    return { records: Math.max(0, added[0] - removed[0]), bytes: Math.max(0, added[1] - removed[1]) };
  }

  /** Returns a function that appends what fits and says which did. Calling it again after a failure is safe. */
  appender(values: readonly Uint8Array[]): () => Promise<boolean[]> {
    const writeId = randomUUID();
    let fits: boolean[] = [];
    return async () => {
      for (;;) {
        const [head, tail] = await this.store.getRows(this.table, [ADDED, REMOVED]);
        let [records, bytes, lastWriteId] = totalsOf(head);
        if (lastWriteId === writeId) return fits;
        const [goneRecords, goneBytes] = totalsOf(tail);
        const writes: RowWrite[] = [];
        fits = values.map((value) => {
          const { maxQueuedRecords, maxQueuedBytes } = this.limits;
          if (records - goneRecords >= maxQueuedRecords || bytes - goneBytes + value.length > maxQueuedBytes)
            return false;
          bytes += value.length;
          writes.push({ key: RECORD + String(records++).padStart(16, "0"), value });
          return true;
        });
        if (writes.length === 0) return fits;
        writes.push({ key: ADDED, value: encodeRow([records, bytes, writeId]), expect: head ?? null });
        if (await this.store.writeRows(this.table, writes)) return fits;
      }
    };
  }

  async read(after?: string): Promise<Row[]> {
    return this.store.scanRows(this.table, { prefix: RECORD, after, limit: PAGE_ROWS });
  }

  /** Takes a free lease, or renews one that is still held. */
  async lease(renew: boolean): Promise<boolean> {
    return this.store.writeRows(this.table, [{ ...this.fence(), expect: renew ? this.holder : null }]);
  }

  async release(): Promise<void> {
    await this.store.writeRows(this.table, [{ key: LEASE, value: null, expect: this.holder }]);
  }

  /** False if the lease is lost. */
  async remove(rows: readonly Row[]): Promise<boolean> {
    const [tail] = await this.store.getRows(this.table, [REMOVED]);
    const [records, bytes] = totalsOf(tail);
    const totals = [records + rows.length, rows.reduce((sum, { value }) => sum + value.length, bytes)];
    const deletes = rows.map(({ key }) => ({ key, value: null }));
    return this.store.writeRows(this.table, [this.fence(), { key: REMOVED, value: encodeRow(totals) }, ...deletes]);
  }

  /** A write that ran twice can skew the totals. An empty queue is the moment to set them right. */
  async squareTotals(): Promise<void> {
    const [head, tail] = await this.store.getRows(this.table, [ADDED, REMOVED]);
    const [added, removed] = [totalsOf(head), totalsOf(tail)];
    if ((added[0] === removed[0] && added[1] === removed[1]) || (await this.read()).length > 0) return;
    await this.store.writeRows(this.table, [this.fence(), { key: REMOVED, value: encodeRow(added.slice(0, 2)) }]);
  }

  private fence(): RowWrite {
    return { key: LEASE, value: this.holder, expect: this.holder, ttlMs: this.limits.leaseMs };
  }
}
