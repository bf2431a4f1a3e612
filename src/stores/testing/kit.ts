import type { Append, Awaitable, Claim, Commit, Mail, NameStatus, Store } from "../../transport/persistence/store.js";

export type Cases = Record<
  string,
  (store: Store, context: { waitMs: number; restart: () => Promise<Store> }) => Promise<void>
>;

export const NO_BACKLOG = { messages: 0, bytes: 0, oldestAt: 0 };

/** Strings that collide, or break, in a store that joins, escapes, folds or normalises them carelessly. */
export const AWKWARD = [
  ...["a", "A", "a ", "a:", "a:b", "a%3Ab", ":", "{a}", "}{", "{}", "*", "a*", "[a]", "a?", "\\", "a/b", "../a"],
  ...["a\0", "a\0b", "\n", '"', "0", "00", "__proto__", "constructor", "\u00e9", "e\u0301", "\uffff", "\u{1f600}"],
];

export function check(holds: unknown, rule: string): asserts holds {
  if (!holds) throw new Error(`The store broke a rule: ${rule}`);
}

/** Any Uint8Array subclass will do, Maps have no order, and an undefined field counts as absent. */
function canonical(value: unknown): string {
  if (value instanceof Uint8Array) return `bytes(${value.join()})`;
  if (Array.isArray(value)) return `[${Array.from(value, canonical).join(", ")}]`;
  if (value instanceof Map) return `Map${canonical([...value].map(([k, v]) => `${k}=${canonical(v)}`).sort())}`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value) ?? "undefined";
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  const shown = fields.map(([key, field]) => `${key}: ${canonical(field)}`);
  return `{${shown.sort().join(", ")}}`;
}

export function same(actual: unknown, expected: unknown, rule: string): void {
  const [got, wanted] = [canonical(actual), canonical(expected)];
  check(got === wanted, `${rule}\n  expected ${wanted.slice(0, 500)}\n  got      ${got.slice(0, 500)}`);
}

export const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

export async function eventually(holds: () => Awaitable<unknown>, waitMs: number, rule: string): Promise<void> {
  for (const deadline = Date.now() + waitMs; !(await holds()); await sleep(5)) check(Date.now() < deadline, rule);
}

export const bytes = (text: string) => new TextEncoder().encode(text);

export const count = <Item>(length: number, make: (index: number) => Item) => Array.from({ length }, (_, i) => make(i));

export const mail = (id: string, text = id, messages = 1): Mail => ({ id, messages, bytes: bytes(text) });

export const recordsOf = (texts: Record<string, string>) =>
  new Map(Object.entries(texts).map(([key, text]) => [key, bytes(text)]));

let serial = 0;

export async function own(store: Store, name: string, owner = "node"): Promise<Claim> {
  const claim = await store.claim(name, { claimId: `claim-${++serial}`, owner });
  check(claim, "a claim without idleForMs always succeeds");
  return claim;
}

export function commitOf(token: number, sequence: number, texts = {}, more?: Partial<Commit>): Commit {
  return { token, sequence, records: recordsOf(texts), takeMail: [], backlog: NO_BACKLOG, ...more };
}

/** An append by a writer that has not written before. */
export function appendOf(mail: Mail[], more?: Partial<Append>): Append {
  return { writer: `writer-${++serial}`, sequence: 1, mail, maxMessages: 1e9, maxBytes: 1e12, ...more };
}

export async function mailIds(store: Store, name: string): Promise<string[]> {
  return (await store.peek(name)).mail.map(({ id }) => id);
}

export async function statusOf(store: Store, name: string): Promise<NameStatus> {
  const status = await store.describe(name);
  check(status, "describe finds a name that exists");
  return status;
}

export async function listAll(store: Store): Promise<Map<string, NameStatus>> {
  const found = new Map<string, NameStatus>();
  let cursor: string | undefined;
  let pages = 0;
  do {
    const page = await store.list(cursor);
    for (const status of page.names) found.set(status.name, status);
    cursor = page.cursor;
    check(++pages < 100_000, "list comes to an end");
  } while (cursor !== undefined);
  return found;
}
