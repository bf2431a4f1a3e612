import { AsyncResource } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { MemoryStore, SocketGDError, type Row, type Store } from "../../index.js";
import { Backlog, PAGE_ROWS } from "./backlog.js";
import { senderFor, type Destination, type Parcel, type Send } from "./destinations.js";
import { decodeRow, encodeRow } from "./encoding.js";
import { asError, DeliveryError, invalid, reporter, requireText, type Report } from "./failures.js";
import { checkHeaders } from "./http.js";
import { limitsFrom, type DeliveryLimits } from "./limits.js";
import { Persistence } from "./persist.js";
import { Shift, type Burial, type ShiftHost, type StoredParcel } from "./shift.js";
import { currentInterchangeId, withInterchangeId } from "./targets.js";

export interface QueueOptions<Body> {
  /** Processes that use one name on one store share the queue, so they must give it the same destination. */
  readonly name: string;
  /** Default: a MemoryStore. */
  readonly store?: Store;
  readonly destination?: Destination<Body>;
  /** In place of `destination`, for a sender that needs the whole parcel. */
  readonly send?: Send<Body>;
  /** For a queue that serves many recipients. Each then has its own `concurrency` and its own pauses. */
  readonly recipientOf?: (parcel: StoredParcel<Body>) => string;
  readonly limits?: Partial<DeliveryLimits>;
  /** Hears of dead letters and store failures. Default: `console.warn`. */
  readonly onError?: (error: SocketGDError) => unknown;
  /** Awaited before the record leaves the queue. If it throws, the attempt has failed. */
  readonly onDelivered?: (parcel: StoredParcel<Body>, response: unknown) => unknown;
  readonly onRetry?: (parcel: StoredParcel<Body>, error: DeliveryError, attempt: number) => unknown;
  /** Awaited after the dead letter is stored and before the record leaves the queue. If it throws, it runs again. */
  readonly onDead?: (parcel: StoredParcel<Body>, error: DeliveryError) => unknown;
}

export interface DeadRecord<Body = unknown> {
  readonly record: StoredParcel<Body>;
  readonly code: string;
  readonly reason: string;
  readonly attempts: number;
  /** Epoch milliseconds. */
  readonly failedAt: number;
}

export interface QueueStats {
  /** In the store, from every process. */
  readonly queued: number;
  readonly queuedBytes: number;
  readonly deadLetters: number;
  /** Pushed here and not yet in the store: what a kill would lose. */
  readonly unstored: number;
  /** Counts since this object was made. */
  readonly delivered: number;
  readonly refused: number;
}

/** What the adapters show of a queue. */
export type QueueView = Pick<DeliveryQueue, "stats" | "deadLetters" | "retryDeadLetters">;

interface Unstored {
  readonly value: Uint8Array;
  settle(error?: SocketGDError): void;
}

const POLL_MS = 20;

/** A bounded queue in a store. It sends each record at least once, in order per key, or else dead-letters it. */
export class DeliveryQueue<Body = unknown> {
  readonly #options: QueueOptions<Body>;
  readonly #limits: DeliveryLimits;
  readonly #backlog: Backlog;
  readonly #deadTable: string;
  readonly #report: Report;
  readonly #persistence: Persistence;
  readonly #host: ShiftHost;
  readonly #timer: NodeJS.Timeout;
  readonly #unwatch: () => void;
  /** Background work must not inherit the correlation id of the push that happened to start it. */
  readonly #scope = new AsyncResource("socketgd.delivery");
  readonly #unstored: Unstored[] = [];
  #unstoredBytes = 0;
  #writing: Promise<void> | undefined;
  #looking: Promise<void> | undefined;
  #lookAgain = false;
  #leaseDue = true;
  #shift: Shift | undefined;
  #closing: Promise<void> | undefined;
  #stopped = false;
  #delivered = 0;
  #refused = 0;

  constructor(options: QueueOptions<Body>) {
    const { name, store = new MemoryStore(), onDelivered, onRetry } = (this.#options = options);
    if (requireText(name, "name").length > 200) throw invalid("Use a name of up to 200 characters.");
    if (typeof store?.writeRows !== "function") throw invalid("Set store to a socketgd store.");
    const send = options.send ?? senderFor(options.destination as Destination);
    this.#limits = limitsFrom(options.limits);
    this.#report = reporter(options.onError);
    this.#persistence = new Persistence(this.#report);
    this.#backlog = new Backlog(store, name, this.#limits);
    this.#deadTable = `delivery-dead:${name}`;
    this.#host = {
      limits: this.#limits,
      backlog: this.#backlog,
      send: async (parcel, attempt) => {
        const run = (): unknown => send(parcel as StoredParcel<Body>, attempt);
        const response = await (parcel.interchangeId ? withInterchangeId(parcel.interchangeId, run) : run());
        await onDelivered?.(parcel as StoredParcel<Body>, response);
        this.#delivered++;
      },
      retrying: (parcel, error, attempt) => this.#hook(() => onRetry?.(parcel as StoredParcel<Body>, error, attempt)),
      bury: (row, parcel, burial) => this.#bury(row, parcel as StoredParcel<Body>, burial),
      burialsOf: (rows) => this.#burialsOf(rows),
      recipientOf: (parcel) => options.recipientOf?.(parcel as StoredParcel<Body>),
      storeFailed: (cause) => this.#persistence.failed(cause),
    };
    this.#timer = setInterval(() => this.#look(true), this.#limits.leaseMs / 5).unref();
    this.#unwatch = store.watch(this.#backlog.table, () => this.#look());
    queueMicrotask(() => this.#look());
  }

  /** Resolves with the record's id once it is in the store. Rejects with QUEUE_FULL rather than wait for room. */
  async push(parcel: Parcel<Body>): Promise<string> {
    const id = parcel.id ?? randomUUID();
    if (typeof parcel.key !== "string") throw invalid("Give the record a key, as a string.");
    if (!/^[!-~]{1,200}$/.test(id)) throw invalid("Use a record id of 1 to 200 visible ASCII characters.");
    if (parcel.headers && "url" in (this.#options.destination ?? {})) checkHeaders(parcel.headers);
    const value = encodeRow({ interchangeId: currentInterchangeId(), ...parcel, id });
    const { maxRecordBytes, maxQueuedRecords, maxQueuedBytes } = this.#limits;
    if (this.#stopped) throw this.#refusal("CLOSED", "is closed. Use one that is open.");
    if (value.length > maxRecordBytes) {
      throw this.#refusal("MESSAGE_TOO_LARGE", `refused a record of ${value.length} bytes. Raise maxRecordBytes.`);
    }
    if (this.#unstored.length >= maxQueuedRecords || this.#unstoredBytes + value.length > maxQueuedBytes) {
      throw this.#full();
    }
    return new Promise((resolve, reject) => {
      this.#unstored.push({ value, settle: (error) => (error ? reject(error) : resolve(id)) });
      this.#unstoredBytes += value.length;
      this.#writing ??= this.#scope.runInAsyncScope(() => this.#write());
    });
  }

  /** Resolves once everything pushed so far is in the store, or has been refused. */
  async flushed(): Promise<void> {
    const last = this.#unstored.at(-1);
    if (!last) return;
    const { settle } = last;
    await new Promise<void>((resolve) => (last.settle = (error) => (settle(error), resolve())));
  }

  /** Resolves when the queue is empty, whichever process sent the records. */
  async drained(): Promise<void> {
    while (!(await this.#isEmpty())) {
      if (this.#stopped)
        throw new SocketGDError("CLOSED", `The queue "${this.#options.name}" closed with records left.`);
      await sleep(POLL_MS);
    }
  }

  async stats(): Promise<QueueStats> {
    const { records: queued, bytes: queuedBytes } = await this.#backlog.size();
    const deadLetters = await this.#backlog.store.countRows(this.#deadTable);
    const unstored = this.#unstored.length;
    return { queued, queuedBytes, deadLetters, unstored, delivered: this.#delivered, refused: this.#refused };
  }

  /** The oldest first. */
  async deadLetters(limit = 100): Promise<DeadRecord<Body>[]> {
    const rows = await this.#backlog.store.scanRows(this.#deadTable, { limit });
    return rows.map(({ value }) => decodeRow<DeadRecord<Body>>(value));
  }

  /** Puts dead letters back at the end of the queue, with their ids. Returns how many. */
  async retryDeadLetters(limit = 100): Promise<number> {
    const { store } = this.#backlog;
    const rows = await store.scanRows(this.#deadTable, { limit });
    for (const { key, value } of rows) {
      await this.push(decodeRow<DeadRecord<Body>>(value).record);
      await this.#persistence.run(() => store.writeRows(this.#deadTable, [{ key, value: null }]));
    }
    return rows.length;
  }

  /** Sends on for up to `closeTimeoutMs`, then leaves the rest in the store. It never rejects. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    const deadline = performance.now() + this.#limits.closeTimeoutMs;
    while (performance.now() < deadline && !(await this.#isEmpty())) {
      if (!this.#shift && !this.#looking && !this.#writing) break;
      await sleep(POLL_MS);
    }
    this.#stopped = true;
    this.#persistence.stop();
    clearInterval(this.#timer);
    this.#unwatch();
    await Promise.all([this.#writing, this.#looking]);
    const { store, table } = this.#backlog;
    try {
      this.#shift?.end();
      if (this.#shift) await this.#backlog.release().then(() => store.notify(table));
      const left = store instanceof MemoryStore ? (await this.#backlog.size()).records : 0;
      const text = `The queue "${this.#options.name}" closed with ${left} unsent records in memory. Use a durable store.`;
      if (left > 0) this.#report(new SocketGDError("RECORDS_UNSENT", text));
    } catch (cause) {
      this.#persistence.failed(cause);
    }
  }

  async #isEmpty(): Promise<boolean> {
    const size = await this.#backlog.size().catch(() => undefined);
    return size?.records === 0 && !this.#writing;
  }

  async #write(): Promise<void> {
    await nextTurn();
    while (this.#unstored.length > 0) {
      const batch = this.#unstored.slice(0, 4 * PAGE_ROWS);
      const append = this.#backlog.appender(batch.map(({ value }) => value));
      const outcome = await this.#persistence.run(append).catch((error: SocketGDError) => error);
      this.#unstored.splice(0, batch.length);
      batch.forEach((entry, index) => {
        this.#unstoredBytes -= entry.value.length;
        if (Array.isArray(outcome)) return entry.settle(outcome[index] ? undefined : this.#full());
        this.#refused++;
        entry.settle(outcome);
      });
      this.#look();
      // The sender may be another process. It also polls, so a lost hint only costs time.
      if (!this.#shift) void (async () => this.#backlog.store.notify(this.#backlog.table))().catch(() => undefined);
    }
    this.#writing = undefined;
  }

  #look(leaseDue = false): void {
    this.#leaseDue ||= leaseDue;
    this.#lookAgain = true;
    if (!this.#stopped) this.#looking ??= this.#scope.runInAsyncScope(() => this.#keepLooking());
  }

  async #keepLooking(): Promise<void> {
    try {
      while (this.#lookAgain && !this.#stopped) {
        // A store that answers at once must not keep messages waiting while a long backlog is read.
        await nextTurn();
        this.#lookAgain = false;
        await this.#keepLease();
        if (await this.#shift?.load()) this.#lookAgain = true;
      }
      this.#persistence.worked();
    } catch (cause) {
      this.#persistence.failed(cause);
    }
    this.#looking = undefined;
  }

  async #keepLease(): Promise<void> {
    if (this.#shift?.ended) this.#shift = undefined;
    const shift = this.#shift;
    if (shift && !this.#leaseDue) return;
    this.#leaseDue = false;
    if (!shift && (await this.#backlog.read()).length === 0) return;
    const leasedUntil = performance.now() + this.#limits.leaseMs;
    if (!(await this.#backlog.lease(shift !== undefined))) {
      shift?.end();
      this.#shift = undefined;
    } else if (!shift) this.#shift = new Shift(this.#host, leasedUntil);
    else {
      shift.extend(leasedUntil);
      if (shift.idle) await this.#backlog.squareTotals();
    }
  }

  async #bury(row: Row, record: StoredParcel<Body>, { error, attempts }: Burial): Promise<void> {
    const { name, onDead } = this.#options;
    const dead: DeadRecord = { record, code: error.code, reason: error.message, attempts, failedAt: Date.now() };
    const limits = { maxRows: this.#limits.maxDeadLetters, maxBytes: this.#limits.maxDeadLetterBytes };
    await this.#backlog.store.writeRows(this.#deadTable, [{ key: row.key, value: encodeRow(dead) }], limits);
    await onDead?.(record, error);
    const text = `The queue "${name}" gave up record ${record.id} on attempt ${attempts}; see deadLetters(). ${error.message}`;
    this.#report(new SocketGDError("DEAD_LETTERED", text, { cause: error, key: record.id }));
  }

  async #burialsOf(rows: readonly Row[]): Promise<Map<string, Burial>> {
    const keys = rows.map(({ key }) => key);
    const burials = new Map<string, Burial>();
    for (const [index, value] of (await this.#backlog.store.getRows(this.#deadTable, keys)).entries()) {
      if (!value) continue;
      const { record, code, reason, attempts } = decodeRow<DeadRecord>(value);
      // A queue that was rolled back gives its row keys to other records.
      if (record.id !== decodeRow<StoredParcel>(rows[index].value).id) continue;
      burials.set(keys[index], { error: new DeliveryError(code, reason, { retry: false }), attempts });
    }
    return burials;
  }

  async #hook(run: () => unknown): Promise<void> {
    try {
      await run();
    } catch (cause) {
      this.#report(asError(cause, "LISTENER_FAILED", "A delivery hook threw"));
    }
  }

  #full(): SocketGDError {
    return this.#refusal("QUEUE_FULL", "is full. Check its destination, or raise maxQueuedRecords or maxQueuedBytes.");
  }

  #refusal(code: string, text: string): SocketGDError {
    this.#refused++;
    return new SocketGDError(code, `The queue "${this.#options.name}" ${text}`, { delivered: "no" });
  }
}
