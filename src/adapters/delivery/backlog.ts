// A Backlog is one queue's table. Any process appends, by compare-and-set on the running total, so rows appear in key
// order. Only the holder of the lease removes rows.
import { randomUUID } from "node:crypto";
import type { Row, RowWrite, Store } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import type { DeliveryLimits } from "./limits.js";

type Totals = [records: number, bytes: number, writeId?: string];

const ADDED = "added";
const REMOVED = "removed";
const LEASE = "lease";
const RECORD = "r/";
const WRITER = "w/";
/** For this long, a writer whose answer was lost can still learn that its append was applied. */
const WRITER_MEMORY_MS = 3_600_000;
export const PAGE_ROWS = 1024;

const totalsOf = (row: Uint8Array | undefined): Totals => (row ? decodeRow<Totals>(row) : [0, 0]);

export class Backlog {
  readonly table: string;
  /** This row holds the id of this object's last append. The total's id is gone once another process has appended. */
  private readonly writerKey = WRITER + randomUUID();
  private leaseToken = encodeRow(randomUUID());
  private mayHoldLease = false;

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
    const fitsByWriteId = new Map<string, boolean[]>();
    return async () => {
      for (;;) {
        const [head, tail, lastWrite] = await this.store.getRows(this.table, [ADDED, REMOVED, this.writerKey]);
        const applied = lastWrite && fitsByWriteId.get(decodeRow<string>(lastWrite));
        if (applied) return applied;
        let [records, bytes] = totalsOf(head);
        const [goneRecords, goneBytes] = totalsOf(tail);
        const writes: RowWrite[] = [];
        const fits = values.map((value) => {
          const { maxQueuedRecords, maxQueuedBytes } = this.limits;
          if (records - goneRecords >= maxQueuedRecords || bytes - goneBytes + value.length > maxQueuedBytes)
            return false;
          bytes += value.length;
          writes.push({ key: RECORD + String(records++).padStart(16, "0"), value });
          return true;
        });
        if (writes.length === 0) return fits;
        // Each try has its own id, or one that lands late would pass for a repeat and bring sent records back.
        const writeId = randomUUID();
        fitsByWriteId.set(writeId, fits);
        writes.push({ key: ADDED, value: encodeRow([records, bytes, writeId]), expect: head ?? null });
        writes.push({ key: this.writerKey, value: encodeRow(writeId), ttlMs: WRITER_MEMORY_MS });
        if (await this.store.writeRows(this.table, writes)) return fits;
      }
    };
  }

  async read(after?: string, limit = PAGE_ROWS): Promise<Row[]> {
    return this.store.scanRows(this.table, { prefix: RECORD, after, limit });
  }

  async hasRecords(): Promise<boolean> {
    return (await this.read(undefined, 1)).length > 0;
  }

  /** Takes a free lease, or renews one that is still held. */
  async lease(renew: boolean): Promise<boolean> {
    if (renew) return this.store.writeRows(this.table, [this.leaseRenewal()]);
    // Each lease has its own token, so that a removal that lands late cannot count a record twice.
    if (this.mayHoldLease) await this.release();
    this.leaseToken = encodeRow(randomUUID());
    // The flag stays true if the call fails, since the write may have been applied.
    this.mayHoldLease = true;
    this.mayHoldLease = await this.store.writeRows(this.table, [{ ...this.leaseRenewal(), expect: null }]);
    return this.mayHoldLease;
  }

  async release(): Promise<void> {
    await this.store.writeRows(this.table, [{ key: LEASE, value: null, expect: this.leaseToken }]);
  }

  /** Returns false if the lease is lost. */
  async remove(rows: readonly Row[]): Promise<boolean> {
    const leaseRenewal = this.leaseRenewal();
    const [tail] = await this.store.getRows(this.table, [REMOVED]);
    const [records, bytes] = totalsOf(tail);
    const totals = [records + rows.length, rows.reduce((sum, { value }) => sum + value.length, bytes)];
    const deletes = rows.map(({ key }) => ({ key, value: null }));
    return this.store.writeRows(this.table, [leaseRenewal, { key: REMOVED, value: encodeRow(totals) }, ...deletes]);
  }

  /** A write that ran twice can skew the totals. An empty queue is the moment to set them right. */
  async correctTotals(): Promise<void> {
    const [head, tail] = await this.store.getRows(this.table, [ADDED, REMOVED]);
    const [added, removed] = [totalsOf(head), totalsOf(tail)];
    if ((added[0] === removed[0] && added[1] === removed[1]) || (await this.hasRecords())) return;
    const corrected = { key: REMOVED, value: encodeRow(added.slice(0, 2)), expect: tail ?? null };
    await this.store.writeRows(this.table, [this.leaseRenewal(), corrected]);
  }

  private leaseRenewal(): RowWrite {
    return { key: LEASE, value: this.leaseToken, expect: this.leaseToken, ttlMs: this.limits.leaseMs };
  }
}
