// Weighs what goes into a MemoryStore and out of it, entry by entry. The overheads are what an entry takes of the heap
// beside its key and its bytes, with its share of the maps that hold it.
import { HEADS, MAIL, ROWS, TABLE_SIZES, type Transaction } from "../../stores/ordered/transaction.js";

const NAME_BYTES = 640;
export const MAIL_BYTES = 512;
const TABLE_BYTES = 448;
export const ROW_BYTES = 256;

export interface MeterHost {
  /** `bytes` is the mail's own length, and `cost` all that it takes. Both are negative when it goes. */
  mailChanged(name: string, mailId: string, bytes: number, cost: number): void;
  tableChanged(table: string, cost: number): void;
  nameChanged(cost: number): void;
}

type Entry = { bytes?: Uint8Array; value?: Uint8Array; expiresAt?: number } | undefined;

function rowCost(key: string, row: Entry): number {
  return row?.value ? (ROW_BYTES + key.length) * (row.expiresAt ? 2 : 1) + row.value.length : 0;
}

/** Records are left out: those of a loaded peer are charged with its outbox. */
export function metered(tx: Transaction, host: MeterHost): Transaction {
  const put: Transaction["put"] = (space, group, key, value) => {
    if (space === HEADS || space === MAIL || space === ROWS || space === TABLE_SIZES) {
      const [before, after] = [tx.get(space, group, key) as Entry, value as Entry];
      const added = Number(after !== undefined) - Number(before !== undefined);
      if (space === ROWS) host.tableChanged(group, rowCost(key, after) - rowCost(key, before));
      else if (added === 0) return tx.put(space, group, key, value);
      else if (space === HEADS) host.nameChanged(added * (NAME_BYTES + key.length));
      else if (space === TABLE_SIZES) host.tableChanged(key, added * (TABLE_BYTES + key.length));
      else {
        const length = (after ?? before)?.bytes?.length ?? 0;
        host.mailChanged(group, key, added * length, added * (MAIL_BYTES + length));
      }
    }
    tx.put(space, group, key, value);
  };
  return { ...tx, put };
}
