import { APPEND_MEMORY_MS } from "../../transport/persistence/store.js";
import { getRows, writeRows } from "./tables.js";
import type { Steps, Transaction } from "./transaction.js";

/** Numbers that outlive a deleted name for a while. No caller's table has the empty name. */
const MEMOS = "";

/** A writer's last sequence. */
export const writerMemo = (name: string, writer: string): string => `${name.length}:${name}${writer}`;
/** The token that deleted the name. */
export const forgetterMemo = (name: string): string => `:${name}`;

export function* recall(tx: Transaction, key: string): Steps<number> {
  const [digits] = yield* getRows(tx, MEMOS, [key]);
  return digits ? Number(String.fromCharCode(...digits)) : -1;
}

export function* remember(tx: Transaction, key: string, whole: number): Steps<void> {
  const value = Uint8Array.from(String(whole), (digit) => digit.charCodeAt(0));
  yield* writeRows(tx, MEMOS, [{ key, value, ttlMs: APPEND_MEMORY_MS }]);
}
