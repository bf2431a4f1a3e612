import { OrderedStore } from "./ordered/store.js";
import type { Work } from "./ordered/store.js";
import { RECORDS, runSynchronously, trimmed } from "./ordered/transaction.js";
import type { Transaction } from "./ordered/transaction.js";
import { SortedMap } from "./sorted-map.js";

/** Keeps everything in this process, and loses it when the process ends. Every method returns synchronously. */
export class MemoryStore extends OrderedStore {
  private readonly spaces: (Map<string, SortedMap> | undefined)[] = [];

  private readonly tx: Transaction = {
    get: (space, group, key) => this.spaces[space]?.get(group)?.get(key),
    scan: (space, group, from = "", limit) => {
      const entries = this.spaces[space]?.get(group);
      return entries && limit ? entries.range(from, limit) : [...(entries ?? [])];
    },
    put: (space, group, key, value) => {
      const groups = (this.spaces[space] ??= new Map<string, SortedMap>());
      let entries = groups.get(group);
      if (!entries) groups.set(group, (entries = new SortedMap()));
      entries.put(key, value);
      if (!entries.size) groups.delete(group);
    },
    hint: (name) => this.wake(name),
  };

  protected run<Result>(work: Work<Result>, _writes: boolean, name = ""): Result {
    return runSynchronously(work(this.tx, name));
  }

  override release(name: string, token: number, forget?: boolean) {
    // Commits keep views as they are, for speed. A name that goes idle lets go of the buffers behind them.
    this.spaces[RECORDS]?.get(name)?.forEach((bytes, key, records) => records.set(key, trimmed(bytes as Uint8Array)));
    return super.release(name, token, forget);
  }

  close(): void {}
}
