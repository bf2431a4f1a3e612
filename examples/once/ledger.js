import { appendFileSync, existsSync, readFileSync, truncateSync } from "node:fs";

/**
 * Stands in for a database table with a unique index on `key`. What matters is that the key and the side effect are
 * one write: with two, a crash could fall between them.
 */
export function openLedger(path) {
  const bytes = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
  // A line that a crash cut short was never acked, so its message will come again.
  const wholeBytes = bytes.lastIndexOf("\n") + 1;
  if (wholeBytes < bytes.length) truncateSync(path, wholeBytes);
  const lines = bytes.toString("utf8", 0, wholeBytes).split("\n").slice(0, -1);
  const entries = new Map(lines.map((line) => JSON.parse(line)).map((entry) => [entry.key, entry]));
  let balance = [...entries.values()].at(-1)?.balance ?? 0;

  return {
    find: (key) => entries.get(key),
    add(key, amount) {
      const entry = { key, amount, balance: balance + amount };
      appendFileSync(path, `${JSON.stringify(entry)}\n`, { flush: true });
      balance = entry.balance;
      entries.set(key, entry);
      return entry;
    },
  };
}
