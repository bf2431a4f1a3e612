import type { Backlog } from "../../transport/persistence/store.js";
import { HEADS } from "./transaction.js";
import type { Steps, Transaction } from "./transaction.js";

/** All that is kept about a name besides its records and mail. */
export interface Head {
  name: string;
  token: number;
  sequence: number;
  /** The current owner's; both are null when there is none. */
  claimId: string | null;
  owner: string | null;
  /** 0 for a name that the store does not have. */
  activeAt: number;
  outbox: Backlog;
  /** Pieces of mail, and their totals. */
  mailCount: number;
  mailMessages: number;
  mailBytes: number;
  /** Positions in the mailbox: of the newest mail, and of the newest that an owner has read. */
  lastAppended: number;
  lastRead: number;
}

const NO_BACKLOG: Backlog = { messages: 0, bytes: 0, oldestAt: 0 };

export function* headOf(tx: Transaction, slot: string, name = slot): Steps<Head> {
  return (
    ((yield tx.get(HEADS, "", slot)) as Head | undefined) ?? {
      name,
      token: 0,
      sequence: 0,
      claimId: null,
      owner: null,
      activeAt: 0,
      outbox: NO_BACKLOG,
      mailCount: 0,
      mailMessages: 0,
      mailBytes: 0,
      lastAppended: 0,
      lastRead: 0,
    }
  );
}
