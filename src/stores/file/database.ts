import { statSync } from "node:fs";
import { join } from "node:path";
import { STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";
import { runSynchronously } from "../ordered/transaction.js";
import type { Steps, Transaction } from "../ordered/transaction.js";
import { Draft } from "./draft.js";
import { DATA_FILE, MARK } from "./folder.js";
import type { Root } from "./folder.js";
import { logHints } from "./hint-log.js";

interface Write {
  work(tx: Transaction): Steps<unknown>;
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** From the latest draft. */
  result?: unknown;
}

const MAX_CONFLICTS = 3;

/**
 * An open data file. A batch of writes is drafted on a snapshot, and lmdb's thread commits the draft if no other
 * process has committed since. lmdb's own asynchronous transactions would hold the write lock while they wait for the
 * event loop: a busy process would stall all the others, and `process.exit` would hang.
 */
export class Database {
  private readonly queue: Write[] = [];
  private writing?: Promise<void>;

  private readonly file: string;
  private readonly inode: bigint | undefined;

  constructor(
    private readonly root: Root,
    folder: string,
  ) {
    this.file = join(folder, DATA_FILE);
    this.inode = inodeOf(this.file);
  }

  /** The open file is no longer the one at its path, so nobody would find what is written to it. */
  get isOrphaned(): boolean {
    return inodeOf(this.file) !== this.inode;
  }

  async close(): Promise<void> {
    await this.writing;
    await this.root.close();
  }

  /** Runs `look` on what every process has committed so far. */
  read<Result>(look: (tx: Transaction) => Result): Result {
    this.root.resetReadTxn();
    try {
      return look(new Draft(this.root));
    } finally {
      // No writer reuses space while a snapshot is held, and lmdb would hold this one until a timer runs.
      this.root.resetReadTxn();
    }
  }

  /** Resolves once the work is on disk. Writes that wait together share a transaction and its sync. */
  write<Result>(work: (tx: Transaction) => Steps<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.queue.push({ work, resolve, reject });
      this.writing ??= this.drain();
    });
  }

  private async drain(): Promise<void> {
    do {
      await new Promise(setImmediate);
      const batch = new Set(this.queue.splice(0));
      try {
        await this.commit(batch);
        for (const write of batch) write.resolve(write.result);
      } catch (error) {
        const cause = await causeOf(error);
        for (const write of batch) write.reject(cause);
      }
    } while (this.queue.length > 0);
    this.writing = undefined;
  }

  private async commit(batch: Set<Write>): Promise<void> {
    // A process that died in a read still holds its snapshot, and lmdb looks for those only every ten minutes.
    this.root.readerCheck();
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      const [version, draft] = this.read(() => [this.version(), this.draft(batch)] as const);
      if (draft.isEmpty || (await this.root.ifVersion(MARK, version, () => this.apply(draft, version)))) return;
    }
    // Quicker writers keep winning. Taking the lock first cannot lose, but blocks the event loop for one sync.
    this.root.transactionSync(() => this.apply(this.draft(batch), this.version()));
  }

  private version(): number {
    return this.root.getEntry(MARK)!.version!;
  }

  /** Rejects and removes any write that throws: one caller's bad argument must not fail the others. */
  private draft(batch: Set<Write>): Draft {
    for (;;) {
      const draft = new Draft(this.root);
      const sizeBefore = batch.size;
      for (const write of batch) {
        try {
          write.result = runSynchronously(write.work(draft));
        } catch (error) {
          batch.delete(write);
          write.reject(error);
          break;
        }
      }
      if (batch.size < sizeBefore) continue;
      logHints(draft, draft.hints);
      return draft;
    }
  }

  private apply(draft: Draft, version: number): void {
    draft.apply();
    void this.root.put(MARK, STORE_FORMAT_VERSION, version + 1);
  }
}

function inodeOf(file: string): bigint | undefined {
  return statSync(file, { bigint: true, throwIfNoEntry: false })?.ino;
}

/** lmdb gives the reason for a failed commit as a second promise, which must not reject unhandled. */
async function causeOf(error: unknown): Promise<unknown> {
  const reason = (error as { commitError?: Promise<never> }).commitError?.catch((cause: unknown) => cause);
  // It is never settled if lmdb reported the reason first.
  return (await Promise.race([reason, new Promise(setImmediate)])) ?? error;
}
