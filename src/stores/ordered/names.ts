import type {
  Backlog,
  Claim,
  ClaimRequest,
  Commit,
  CommitResult,
  Mail,
  NameStatus,
} from "../../transport/persistence/store.js";
import { judgeCommit, nextToken } from "../fencing.js";
import { headOf } from "./head.js";
import type { Head } from "./head.js";
import { oldestMail, removeMail, statusOf } from "./mailbox.js";
import { forgetterMemo, recall, remember } from "./memos.js";
import { above, FORGOTTEN, HEADS, PAGE, RECORDS } from "./transaction.js";
import type { Entry, Steps, Transaction } from "./transaction.js";

function* recordsOf(tx: Transaction, slot: string): Steps<Map<string, Uint8Array>> {
  return new Map((yield tx.scan(RECORDS, slot)) as Entry<Uint8Array>[]);
}

function* dropRecords(tx: Transaction, slot: string): Steps<void> {
  for (const [key] of yield* recordsOf(tx, slot)) tx.put(RECORDS, slot, key);
}

function* forgottenToken(tx: Transaction): Steps<number> {
  return ((yield tx.get(FORGOTTEN, "", "token")) as number | undefined) ?? 0;
}

export function* claim(tx: Transaction, slot: string, name: string, request: ClaimRequest): Steps<Claim | undefined> {
  const head = yield* headOf(tx, slot, name);
  if (head.claimId !== request.claimId) {
    const now = Date.now();
    if (request.idleForMs !== undefined && (!head.activeAt || now - head.activeAt < request.idleForMs)) return;
    // A name that is deleted and claimed again within one tick of the clock must not get its old token back.
    head.token = nextToken(head, Math.max(now, (yield* forgottenToken(tx)) + 1));
    head.sequence = 0;
    head.claimId = request.claimId;
    head.owner = request.owner;
    head.activeAt = now;
    tx.put(HEADS, "", slot, head);
    tx.hint(name);
  }
  return { token: head.token, records: yield* recordsOf(tx, slot) };
}

export function* commit(tx: Transaction, slot: string, name: string, request: Commit): Steps<CommitResult> {
  const head = yield* headOf(tx, slot, name);
  if (!head.token && request.token < (yield* recall(tx, forgetterMemo(name)))) return "superseded";
  const verdict = judgeCommit(head, request);
  if (verdict === "apply") {
    if (request.replace) yield* dropRecords(tx, slot);
    // A rolled-back head names an earlier owner, whose repeated claim must not be answered with this token.
    if (head.token !== request.token) head.claimId = head.owner = null;
    request.records.forEach((bytes, key) => tx.put(RECORDS, slot, key, bytes ?? undefined));
    for (const id of request.takeMail) yield* removeMail(tx, slot, head, id);
    head.token = request.token;
    head.sequence = request.sequence;
    head.outbox = { ...request.backlog };
    head.activeAt = Date.now();
    tx.put(HEADS, "", slot, head);
  } else if (verdict !== "repeat") {
    return verdict;
  }
  return head.mailCount ? "mail" : "committed";
}

/** Writes what a name's owner holds, with no commit. Only for a store that shares its process with that owner. */
export function* replaceRecords(
  tx: Transaction,
  slot: string,
  records?: ReadonlyMap<string, Uint8Array>,
  backlog?: Backlog,
): Steps<void> {
  yield* dropRecords(tx, slot);
  records?.forEach((bytes, key) => tx.put(RECORDS, slot, key, bytes));
  if (backlog) tx.put(HEADS, "", slot, { ...(yield* headOf(tx, slot)), outbox: backlog });
}

export function* release(tx: Transaction, slot: string, token: number, forget?: boolean): Steps<boolean> {
  const head = yield* headOf(tx, slot);
  if (!head.token || head.token !== token) return false;
  if (forget && !head.mailCount) {
    yield* deleteName(tx, slot, head);
    yield* remember(tx, forgetterMemo(head.name), token);
    return true;
  }
  head.claimId = head.owner = null;
  head.activeAt = Date.now();
  tx.put(HEADS, "", slot, head);
  return !forget;
}

/** The mailbox must be empty. */
export function* deleteName(tx: Transaction, slot: string, head: Head): Steps<void> {
  yield* dropRecords(tx, slot);
  tx.put(FORGOTTEN, "", "token", Math.max(head.token, yield* forgottenToken(tx)));
  tx.put(HEADS, "", slot);
}

export function* describe(tx: Transaction, slot: string): Steps<NameStatus | undefined> {
  const head = yield* headOf(tx, slot);
  return head.activeAt ? yield* statusOf(tx, slot, head) : undefined;
}

export function* list(tx: Transaction, cursor?: string): Steps<{ names: NameStatus[]; cursor?: string }> {
  const page = (yield tx.scan(HEADS, "", above(cursor), PAGE)) as Entry<Head>[];
  const names = [];
  for (const [slot, head] of page) names.push(yield* statusOf(tx, slot, head));
  return page.length < PAGE ? { names } : { names, cursor: page[PAGE - 1][0] };
}

export function* peek(tx: Transaction, slot: string): Steps<{ records: Map<string, Uint8Array>; mail: Mail[] }> {
  return { records: yield* recordsOf(tx, slot), mail: (yield* oldestMail(tx, slot))[0] };
}
