import type { Append, Awaitable, ClaimRequest, Commit, Fence, RowRange } from "../../transport/persistence/store.js";
import type { RowWrite, Store, TableLimits } from "../../transport/persistence/store.js";
import { append, readMail, withdraw } from "./mailbox.js";
import { claim, commit, describe, list, peek, release } from "./names.js";
import { getRows, scanRows, sizeOf, writeRows } from "./tables.js";
import type { Steps, Transaction } from "./transaction.js";

export type Work<Result> = (tx: Transaction, slot: string) => Steps<Result>;

/** The store contract, on top of any ordered key-value storage with transactions. */
export abstract class OrderedStore implements Store {
  protected readonly watchers = new Map<string, (() => void)[]>();

  /** Runs the work in one atomic, durable transaction, giving it the slot of `name` if there is one. */
  protected abstract run<Result>(work: Work<Result>, writes: boolean, name?: string): Awaitable<Result>;
  abstract close(): Awaitable<void>;

  claim(name: string, request: ClaimRequest) {
    return this.run((tx, slot) => claim(tx, slot, name, request), true, name);
  }

  commit(name: string, request: Commit) {
    return this.run((tx, slot) => commit(tx, slot, name, request), true, name);
  }

  release(name: string, token: number, forget?: boolean) {
    return this.run((tx, slot) => release(tx, slot, token, forget), true, name);
  }

  append(name: string, request: Append) {
    return this.run((tx, slot) => append(tx, slot, name, request), true, name);
  }

  readMail(name: string, fence: Fence, maxBytes: number) {
    return this.run((tx, slot) => readMail(tx, slot, name, fence, maxBytes), maxBytes > 0, name);
  }

  withdraw(name: string, mailId: string) {
    return this.run((tx, slot) => withdraw(tx, slot, mailId), true, name);
  }

  watch(name: string, listener: () => void): () => void {
    const { watchers } = this;
    // It is wrapped, so that one function can be watching twice and be stopped once.
    const call = () => void (watchers.get(name)?.includes(call) && listener());
    watchers.set(name, (watchers.get(name) ?? []).concat(call));
    return () => {
      const others = watchers.get(name)?.filter((other) => other !== call);
      if (others?.length) watchers.set(name, others);
      else watchers.delete(name);
    };
  }

  notify(name: string) {
    return this.run(function* (tx) {
      yield tx.hint(name);
    }, true);
  }

  describe(name: string) {
    return this.run(describe, false, name);
  }

  list(cursor?: string) {
    return this.run((tx) => list(tx, cursor), false);
  }

  peek(name: string) {
    return this.run(peek, false, name);
  }

  writeRows(table: string, writes: readonly RowWrite[], limits?: TableLimits) {
    return this.run((tx) => writeRows(tx, table, writes, limits), true);
  }

  getRows(table: string, keys: readonly string[]) {
    return this.run((tx) => getRows(tx, table, keys), false);
  }

  scanRows(table: string, range: RowRange) {
    return this.run((tx) => scanRows(tx, table, range), false);
  }

  countRows(table: string) {
    return this.run(function* (tx) {
      return (yield* sizeOf(tx, table)).rows;
    }, false);
  }

  protected wake(name: string): void {
    this.watchers.get(name)?.forEach((call) => queueMicrotask(call));
  }
}
