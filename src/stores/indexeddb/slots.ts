// Every tab uses the same names, so each page keeps a name's state in a slot of its own. The entry at
// (PRIVATE, name, page) says which slot that is; passing a slot on is one transaction on that entry.
import { randomId } from "../../transport/random.js";
import { IDENTITY, identityIn, outboxAsMail, userIn } from "../../transport/persistence/records.js";
import { headOf } from "../ordered/head.js";
import { addMail, removeMail } from "../ordered/mailbox.js";
import { deleteName, peek } from "../ordered/names.js";
import type { Work } from "../ordered/store.js";
import { HEADS, PRIVATE, RECORDS } from "../ordered/transaction.js";
import type { Entry, Steps, Transaction } from "../ordered/transaction.js";
import { thisPage } from "./presence.js";

function* slotOf(tx: Transaction, name: string, page: string): Steps<string | undefined> {
  return (yield tx.get(PRIVATE, name, page)) as string | undefined;
}

function* identityOf(tx: Transaction, name: string, page: string): Steps<Uint8Array | undefined> {
  return (yield tx.get(RECORDS, (yield* slotOf(tx, name, page)) ?? "", IDENTITY)) as Uint8Array | undefined;
}

export function* inOwnSlot<Result>(tx: Transaction, name: string, work: Work<Result>): Steps<Result> {
  const known = yield* slotOf(tx, name, thisPage());
  const slot = known ?? randomId();
  const result = yield* work(tx, slot);
  // The work may have created the name, or deleted it.
  const exists = yield tx.get(HEADS, "", slot);
  if (!exists !== !known) tx.put(PRIVATE, name, thisPage(), exists && slot);
  return result;
}

export function* otherPages(tx: Transaction, name: string): Steps<string[]> {
  const entries = (yield tx.scan(PRIVATE, name)) as Entry<string>[];
  return entries.map(([page]) => page).filter((page) => page !== thisPage());
}

/** Makes a gone page's slot this page's. False if another page was quicker. */
export function* takeOver(tx: Transaction, name: string, page: string): Steps<boolean> {
  if (yield* slotOf(tx, name, thisPage())) return true;
  const slot = yield* slotOf(tx, name, page);
  tx.put(PRIVATE, name, page);
  tx.put(PRIVATE, name, thisPage(), slot);
  return !!slot;
}

/** False if a gone page's slot is a user's that the hub has not taken this page for. It only reads. */
export function* mayAdopt(tx: Transaction, name: string, page: string): Steps<boolean> {
  const user = userIn(yield* identityOf(tx, name, page));
  return user === undefined || user === identityIn(yield* identityOf(tx, name, thisPage()))?.[0];
}

/**
 * Moves what a gone page left unsent into this page's mailbox, if this page has an owner to send it. Returns false if
 * it may not yet. A slot that was written back after a loss names no owner, so a watcher also counts as one.
 */
export function* adopt(tx: Transaction, name: string, page: string, isWatched: boolean): Steps<boolean> {
  const orphan = yield* slotOf(tx, name, page);
  const slot = yield* slotOf(tx, name, thisPage());
  if (!orphan || !slot) return true;
  const head = yield* headOf(tx, slot);
  if (head.owner === null && !isWatched) return true;
  if (!(yield* mayAdopt(tx, name, page))) return false;

  const orphanHead = yield* headOf(tx, orphan);
  const { records, mail } = yield* peek(tx, orphan);
  for (const { id } of mail) yield* removeMail(tx, orphan, orphanHead, id);
  yield* deleteName(tx, orphan, orphanHead);
  tx.put(PRIVATE, name, page);
  addMail(tx, slot, head, [...outboxAsMail(records), ...mail]);
  return true;
}
