import type { Append, Fence, Mail, NameStatus, Refusal } from "../../transport/persistence/store.js";
import { refusalFor } from "../fencing.js";
import { headOf } from "./head.js";
import type { Head } from "./head.js";
import { forgetterMemo, recall, remember, writerMemo } from "./memos.js";
import { HEADS, MAIL, MAIL_QUEUE, PAGE, sortable, trimmed } from "./transaction.js";
import type { Entry, Steps, Transaction } from "./transaction.js";

/** The queue holds no bytes, so looking at it is cheap however large the mail is. */
interface Queued {
  id: string;
  appendedAt: number;
}

interface StoredMail {
  position: number;
  messages: number;
  bytes: Uint8Array;
  size?: number;
}

export function* append(tx: Transaction, slot: string, name: string, request: Append): Steps<"appended" | "full"> {
  const key = writerMemo(name, request.writer);
  if (request.sequence <= (yield* recall(tx, key))) return "appended";

  const head = yield* headOf(tx, slot, name);
  if (head.mailMessages >= request.maxMessages || head.mailBytes >= request.maxBytes) return "full";
  yield* remember(tx, key, request.sequence);
  // A repeat that outlives its memo brings ids that may still wait. An id queued twice makes the mailbox unreadable.
  const fresh = new Map<string, Mail>();
  for (const mail of request.mail) {
    if (!fresh.has(mail.id) && !(yield tx.get(MAIL, slot, mail.id))) fresh.set(mail.id, mail);
  }
  addMail(tx, slot, head, fresh.values());
  return "appended";
}

export function addMail(tx: Transaction, slot: string, head: Head, mail: Iterable<Mail>): void {
  const appendedAt = Date.now();
  for (const { id, messages, bytes, size } of mail) {
    const position = ++head.lastAppended;
    tx.put(MAIL_QUEUE, slot, sortable(position), { id, appendedAt });
    tx.put(MAIL, slot, id, { position, messages, bytes: trimmed(bytes), ...(size && { size }) });
    head.mailCount++;
    head.mailMessages += messages;
    head.mailBytes += size || bytes.length;
  }
  head.activeAt ||= appendedAt;
  tx.put(HEADS, "", slot, head);
  tx.hint(head.name);
}

/** Deletes the mail if it lies above that position. The caller puts the changed head. */
export function* removeMail(tx: Transaction, slot: string, head: Head, id: string, above = 0): Steps<boolean> {
  const stored = (yield tx.get(MAIL, slot, id)) as StoredMail | undefined;
  if (!stored || stored.position <= above) return false;
  tx.put(MAIL_QUEUE, slot, sortable(stored.position));
  tx.put(MAIL, slot, id);
  head.mailCount--;
  head.mailMessages -= stored.messages;
  head.mailBytes -= stored.size ?? stored.bytes.length;
  return true;
}

export function* withdraw(tx: Transaction, slot: string, id: string): Steps<boolean> {
  const head = yield* headOf(tx, slot);
  const removed = yield* removeMail(tx, slot, head, id, head.lastRead);
  if (removed) tx.put(HEADS, "", slot, head);
  return removed;
}

/** Only the stores that no page loads offer this, as a script-tag file has no room for it. */
export function* peekMail(tx: Transaction, slot: string, id: string): Steps<Mail | undefined> {
  const stored = (yield tx.get(MAIL, slot, id)) as StoredMail | undefined;
  return stored && { id, messages: stored.messages, bytes: stored.bytes };
}

/** The oldest mail, and the position of the last piece. */
export function* oldestMail(tx: Transaction, slot: string, maxBytes = Infinity): Steps<[Mail[], number]> {
  const mail: Mail[] = [];
  let last = 0;
  while (maxBytes > 0) {
    const page = (yield tx.scan(MAIL_QUEUE, slot, sortable(last + 1), PAGE)) as Entry<Queued>[];
    if (!page.length) break;
    for (const [, { id }] of page) {
      const { position, messages, bytes, size } = (yield tx.get(MAIL, slot, id)) as StoredMail;
      mail.push({ id, messages, bytes });
      last = position;
      maxBytes -= size ?? bytes.length;
      if (maxBytes <= 0) break;
    }
  }
  return [mail, last];
}

export function* readMail(
  tx: Transaction,
  slot: string,
  name: string,
  fence: Fence,
  maxBytes: number,
): Steps<Mail[] | Refusal> {
  const head = yield* headOf(tx, slot);
  if (!head.token && fence.token < (yield* recall(tx, forgetterMemo(name)))) return "superseded";
  const refusal = refusalFor(head, fence);
  if (refusal) return refusal;
  const [mail, last] = yield* oldestMail(tx, slot, maxBytes);
  if (last > head.lastRead) {
    head.lastRead = last;
    tx.put(HEADS, "", slot, head);
  }
  return mail;
}

export function* statusOf(tx: Transaction, slot: string, head: Head): Steps<NameStatus> {
  const { name, owner, activeAt, outbox } = head;
  const [oldest] = (yield tx.scan(MAIL_QUEUE, slot, "", 1)) as Entry<Queued>[];
  const mailbox = { messages: head.mailMessages, bytes: head.mailBytes, oldestAt: oldest?.[1].appendedAt ?? 0 };
  return { name, ...(owner !== null && { owner }), activeAt, outbox, mailbox };
}
