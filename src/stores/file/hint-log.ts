// Hints reach other processes through a ring of entries in the store, one per transaction that made any.
import { PRIVATE } from "../ordered/transaction.js";
import type { Transaction } from "../ordered/transaction.js";

const RING_ENTRIES = 256;

export function hintCount(tx: Transaction): number {
  return (tx.get(PRIVATE, "hints", "count") as number | undefined) ?? 0;
}

export function logHints(tx: Transaction, names: Set<string>): void {
  if (names.size === 0) return;
  const count = hintCount(tx);
  tx.put(PRIVATE, "hints", `${count % RING_ENTRIES}`, [...names]);
  tx.put(PRIVATE, "hints", "count", count + 1);
}

/** The names hinted between two counts, or undefined if the ring no longer has them all. */
export function hintsBetween(tx: Transaction, seen: number, count: number): string[] | undefined {
  if (count - seen > RING_ENTRIES) return undefined;
  const entry = (index: number) => tx.get(PRIVATE, "hints", `${index % RING_ENTRIES}`) as string[];
  return Array.from({ length: count - seen }, (_, offset) => entry(seen + offset)).flat();
}
