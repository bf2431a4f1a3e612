// A Journal holds the facts whose work is not finished. Each fact's id names the journal object that wrote it, and that
// object keeps a row alive in the store, so other nodes can tell a fact that is slow from one that is abandoned.
import { randomUUID } from "node:crypto";
import type { Row, Store } from "../../index.js";
import { Batcher } from "../shared/batches.js";
import { encodeRow } from "../shared/encoding.js";
import type { StoreRetry } from "../shared/store-retry.js";
import { PAGE_ROWS, timeKey } from "./recent-rows.js";

export interface JournalRow extends Row {
  /** Another process wrote this fact, and is still alive to finish it. */
  readonly isInOtherHands: boolean;
}

const ALIVE = encodeRow(true);
const writerOf = (id: string): string => id.slice(id.lastIndexOf("/") + 1);

export class Journal {
  private readonly writer = randomUUID();
  private readonly table: string;
  private readonly writersTable: string;
  private readonly timer: NodeJS.Timeout;
  private readonly removals = new Batcher<string>(async (ids) => {
    const deletes = ids.map((key) => ({ key, value: null }));
    await this.storeRetry.run(() => this.store.writeRows(this.table, deletes));
  });

  constructor(
    private readonly store: Store,
    name: string,
    private readonly leaseMs: number,
    private readonly storeRetry: StoreRetry,
  ) {
    this.table = `receipts-journal:${name}`;
    this.writersTable = `receipts-writers:${name}`;
    void this.markWriter(ALIVE);
    this.timer = setInterval(() => void this.markWriter(ALIVE), leaseMs / 5).unref();
  }

  newId(): string {
    return timeKey(this.writer);
  }

  /** The write starts in this call and joins no batch, because the commit of the fact's ack may come next. */
  write(key: string, value: Uint8Array): Promise<unknown> {
    return this.storeRetry.run(() => this.store.writeRows(this.table, [{ key, value }]));
  }

  remove(id: string): Promise<void> {
    return this.removals.add(id);
  }

  /** Yields the facts a page at a time, oldest first. */
  async *pages(): AsyncGenerator<JournalRow[]> {
    const { store, storeRetry } = this;
    for (let after: string | undefined; ;) {
      const rows = await storeRetry.run(() => store.scanRows(this.table, { after, limit: PAGE_ROWS }));
      const others = [...new Set(rows.map(({ key }) => writerOf(key)))].filter((writer) => writer !== this.writer);
      const marks = others.length > 0 ? await storeRetry.run(() => store.getRows(this.writersTable, others)) : [];
      const living = new Set(others.filter((_, index) => marks[index]));
      yield rows.map((row) => ({ ...row, isInOtherHands: living.has(writerOf(row.key)) }));
      if (rows.length < PAGE_ROWS) return;
      after = rows[PAGE_ROWS - 1].key;
    }
  }

  /** Lets others finish this writer's facts at once. */
  close(): Promise<void> {
    clearInterval(this.timer);
    return this.markWriter(null);
  }

  private async markWriter(value: Uint8Array | null): Promise<void> {
    try {
      await this.store.writeRows(this.writersTable, [{ key: this.writer, value, ttlMs: this.leaseMs }]);
      this.storeRetry.worked();
    } catch (cause) {
      this.storeRetry.failed(cause);
    }
  }
}
