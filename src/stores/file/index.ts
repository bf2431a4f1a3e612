import { resolve } from "node:path";
import { invalidArgument, messageOf, SocketGDError } from "../../protocol/errors.js";
import { withDeadline } from "../deadline.js";
import { loadOptional } from "../optional.js";
import { peekMail } from "../ordered/mailbox.js";
import { OrderedStore } from "../ordered/store.js";
import type { Work } from "../ordered/store.js";
import { runSynchronously } from "../ordered/transaction.js";
import { Problems } from "../problems.js";
import { Database } from "./database.js";
import { createStore, damaged, findStore, openChecked, storeIn } from "./folder.js";
import type { Lmdb } from "./folder.js";
import { hintCount, hintsBetween } from "./hint-log.js";

export interface FileStoreOptions {
  /** False makes the constructor throw unless the directory already holds a store. Default true. */
  create?: boolean;
}

const POLL_MS = 50;
const REOPEN_MS = 1000;

/** A durable store in a local directory, which several processes may share. Needs the package `lmdb`. */
export class FileStore extends OrderedStore {
  /** As an absolute path. */
  readonly directory: string;
  private readonly create: boolean;
  private readonly lmdb: Lmdb;
  private opening?: Promise<Database>;
  private database?: Database;
  private closing?: Promise<void>;
  private pollTimer?: NodeJS.Timeout;
  /** At first every watcher may have missed a hint. */
  private hintsSeen = -Infinity;
  private hintsDue = false;
  private readonly problems = new Problems();

  constructor(directory: string, { create = true }: FileStoreOptions = {}) {
    super();
    if (typeof directory !== "string" || !directory) {
      throw invalidArgument('FileStore needs the path of a directory, as in new FileStore("./data").');
    }
    this.lmdb = loadOptional("lmdb", "FileStore");
    this.directory = resolve(directory);
    this.create = create;
    try {
      if (!create) this.existingStore();
    } catch (error) {
      throw this.explain(error);
    }
  }

  override watch(name: string, listener: () => void): () => void {
    const stop = super.watch(name, listener);
    if (!this.pollTimer) this.pollIn(0);
    return stop;
  }

  onProblem(listener: (error: SocketGDError) => void): () => void {
    return this.problems.listen(listener);
  }

  peekMail(name: string, mailId: string) {
    return this.run((tx, slot) => peekMail(tx, slot, mailId), false, name);
  }

  /** Waits for the writes under way. Later calls fail. */
  close(): Promise<void> {
    clearTimeout(this.pollTimer);
    this.database = undefined;
    return (this.closing ??= Promise.resolve(this.opening).then(
      (database) => database?.close(),
      () => {},
    ));
  }

  protected async run<Result>(work: Work<Result>, writes: boolean, name = ""): Promise<Result> {
    try {
      const database = await this.open();
      if (!writes) return database.read((tx) => runSynchronously(work(tx, name)));
      const result = await withDeadline(database.write((tx) => work(tx, name)));
      if (database.isOrphaned) throw this.replace(database);
      this.takeHintsSoon();
      return result;
    } catch (error) {
      throw this.explain(error);
    }
  }

  private existingStore(): string {
    const path = findStore(this.directory);
    if (!path) throw invalidArgument(`There is no socketgd store in ${this.directory}. Check the path.`);
    return path;
  }

  private open(): Promise<Database> {
    if (this.closing) {
      throw new SocketGDError("STORE_UNAVAILABLE", "This FileStore is closed. Make a new one.", { delivered: "no" });
    }
    return (this.opening ??= this.acquire().catch((error: unknown) => {
      if (this.explain(error).code !== "STORE_FORMAT") this.opening = undefined;
      throw error;
    }));
  }

  private async acquire(): Promise<Database> {
    const found = this.create ? findStore(this.directory) : this.existingStore();
    const path = found ?? (await createStore(this.lmdb, this.directory));
    const database = new Database(openChecked(this.lmdb, path), path);
    if (!this.closing) this.database = database;
    return database;
  }

  /** The next call opens what is there now. Its owners are hinted, find their state lost, and write it back. */
  private replace(orphaned: Database): SocketGDError {
    if (this.database === orphaned) {
      this.opening = this.database = undefined;
      this.hintsSeen = -Infinity;
      orphaned.close().catch((error: unknown) => this.problems.begin("hints", this.explain(error)));
    }
    const text = `The store in ${this.directory} was deleted or replaced while it was open. Stop its processes first.`;
    return new SocketGDError("STORE_UNAVAILABLE", text);
  }

  private pollIn(delayMs: number): void {
    this.pollTimer = this.watchers.size && !this.closing ? setTimeout(() => this.poll(), delayMs).unref() : undefined;
  }

  private async poll(): Promise<void> {
    try {
      const database = await this.open();
      if (database.isOrphaned) throw this.replace(database);
      this.takeHints();
      this.pollIn(POLL_MS);
    } catch (error) {
      if (!this.closing) this.problems.begin("hints", this.explain(error));
      this.pollIn(REOPEN_MS);
    }
  }

  /** Once for all the writes of a transaction, so that this process's own watchers need not wait for the timer. */
  private takeHintsSoon(): void {
    if (this.hintsDue || !this.watchers.size) return;
    this.hintsDue = true;
    queueMicrotask(() => {
      this.hintsDue = false;
      this.takeHints();
    });
  }

  private takeHints(): void {
    if (!this.database) return;
    let names: Iterable<string> | undefined;
    try {
      names = this.database.read((tx) => {
        const seen = this.hintsSeen;
        this.hintsSeen = hintCount(tx);
        return hintsBetween(tx, seen, this.hintsSeen);
      });
      this.problems.end("hints");
    } catch (error) {
      // Unreadable hints count as missed ones.
      this.problems.begin("hints", this.explain(error));
    }
    for (const name of names ?? this.watchers.keys()) this.wake(name);
  }

  private explain(cause: unknown): SocketGDError {
    if (cause instanceof SocketGDError) return cause;
    const reason = messageOf(cause);
    if (/MDB_(CORRUPTED|INVALID|PAGE_NOTFOUND|VERSION_MISMATCH)/.test(reason))
      return damaged(storeIn(this.directory), cause);
    const message = `Cannot use the store in ${this.directory} (${reason}).`;
    const remedy = "Check that the disk has room and that this user may write there.";
    return new SocketGDError("STORE_UNAVAILABLE", `${message} ${remedy}`, { cause, delivered: "no" });
  }
}
