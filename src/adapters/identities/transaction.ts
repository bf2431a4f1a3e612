// A Transaction gathers reads and writes of one table. Its writes take effect together, and only if no row that it read
// has changed since.
import type { RowWrite, Store } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";

export class Transaction {
  readonly #rows = new Map<string, { key: string; value: Uint8Array | null; expect: Uint8Array | null }>();

  constructor(
    private readonly store: Store,
    private readonly table: string,
  ) {}

  async get<Value>(key: string): Promise<Value | undefined> {
    const { value } = await this.#row(key);
    return value ? decodeRow<Value>(value) : undefined;
  }

  /** A value of undefined deletes the row. */
  async set(key: string, value: unknown): Promise<void> {
    (await this.#row(key)).value = value === undefined ? null : encodeRow(value);
  }

  async commit(): Promise<boolean> {
    const writes: RowWrite[] = [...this.#rows.values()];
    const same = ({ value, expect }: RowWrite): boolean =>
      value && expect ? Buffer.compare(value, expect) === 0 : value === expect;
    return writes.every(same) || this.store.writeRows(this.table, writes);
  }

  async #row(key: string): Promise<{ value: Uint8Array | null }> {
    const known = this.#rows.get(key);
    if (known) return known;
    const [value = null] = await this.store.getRows(this.table, [key]);
    const row = { key, value, expect: value };
    this.#rows.set(key, row);
    return row;
  }
}

/** Runs `change` again whenever another writer got there first. */
export async function transact<Result>(
  store: Store,
  table: string,
  change: (tx: Transaction) => Promise<Result>,
): Promise<Result> {
  for (;;) {
    const tx = new Transaction(store, table);
    const result = await change(tx);
    if (await tx.commit()) return result;
  }
}
