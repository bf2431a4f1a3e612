import { createHash } from "node:crypto";
import type { RowWrite, Store } from "../../index.js";
import { decodeRow, encodeRow, invalid } from "../delivery/index.js";

/** Ids are users' text of any length and alphabet, and a store's keys are neither. */
export function keyOf(...parts: string[]): string {
  return createHash("sha256").update(JSON.stringify(parts)).digest("base64url");
}

export function requireStore(store: Store): Store {
  if (typeof store?.writeRows === "function") return store;
  throw invalid("Set store to a socketgd store.");
}

/** Reads and writes that take effect together, and only if no row that was read has changed since. */
export class Draft {
  readonly #rows = new Map<string, { key: string; value: Uint8Array | null; expect: Uint8Array | null }>();

  constructor(
    private readonly store: Store,
    private readonly table: string,
  ) {}

  async get<Value>(key: string): Promise<Value | undefined> {
    const { value } = await this.#row(key);
    return value ? decodeRow<Value>(value) : undefined;
  }

  /** Undefined deletes. */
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
  change: (draft: Draft) => Promise<Result>,
): Promise<Result> {
  for (;;) {
    const draft = new Draft(store, table);
    const result = await change(draft);
    if (await draft.commit()) return result;
  }
}
