import type { Awaitable, Store } from "../../transport/persistence/store.js";
import { durableCases } from "./durable.js";
import { mailCases } from "./mail.js";
import { nameCases } from "./names.js";
import { tableCases } from "./tables.js";
import { watchCases } from "./watch.js";

export interface StoreTestOptions<S extends Store> {
  /** The test runner's `test` or `it`. A case fails by rejecting. */
  test: (title: string, run: () => Promise<void>) => unknown;
  /** Gives a new, empty store. The suite closes it. */
  open: () => Awaitable<S>;
  /** For a durable store: gives a new store object on the data of `closed`, which the suite has just closed. */
  reopen?: (closed: S) => Awaitable<S>;
  /** How long to wait for a watcher's call or a row's expiry. Default 10,000. */
  waitMs?: number;
}

/** Registers the cases that every store must pass. */
export function testStore<S extends Store>({ test, open, reopen, waitMs = 10_000 }: StoreTestOptions<S>): void {
  const cases = { ...nameCases, ...mailCases, ...watchCases, ...tableCases, ...(reopen && durableCases) };
  for (const [title, check] of Object.entries(cases)) {
    test(title, async () => {
      let store: S | undefined = await open();
      const restart = async () => {
        const closed = store!;
        store = undefined;
        await closed.close();
        return (store = await reopen!(closed));
      };
      try {
        await check(store, { waitMs, restart });
      } finally {
        await store?.close();
      }
    });
  }
}
