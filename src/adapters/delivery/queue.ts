// A DeliveryQueue is a bounded queue in a store. It sends each record at least once, in order per key, or else dead-
// letters it. Any process may push, and only the one that holds the lease sends, through a Dispatcher.
import { AsyncResource } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { MemoryStore, SocketGDError, type Row } from "../../index.js";
import { batchOf } from "../shared/batches.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { callHook, invalid, reporter, requireStore, requireText } from "../shared/errors.js";
import type { AdapterOptions, Report } from "../shared/errors.js";
import { StoreRetry } from "../shared/store-retry.js";
import { currentInterchangeId, withInterchangeId } from "../shared/targets.js";
import { Backlog } from "./backlog.js";
import { senderFor, type Destination, type Send } from "./destinations.js";
import { Dispatcher, type DispatcherHost } from "./dispatcher.js";
import { DeliveryError } from "./failures.js";
import { checkHeaders } from "./http.js";
import { limitsFrom, type DeliveryLimits } from "./limits.js";
import type { FinalFailure } from "./parcels.js";
import type { OutgoingRecord, QueuedRecord } from "./types.js";

export interface QueueOptions<Body> extends AdapterOptions {
  /** Processes that use one name on one store share the queue, so they must give it the same destination. */
  readonly name: string;
  readonly destination?: Destination<Body>;
  /** A sender that needs the whole record gives this in place of `destination`. */
  readonly send?: Send<Body>;
  /** With this, records for one address go together, as one record whose body is the list of theirs. */
  readonly sendList?: Send<Body[]>;
  /** In a queue that serves many recipients, each name that this returns has its own `concurrency` and pauses. */
  readonly recipientOf?: (record: QueuedRecord<Body>) => string;
  readonly limits?: Partial<DeliveryLimits>;
  readonly defaultLimits?: Partial<DeliveryLimits>;
  /** This hook is awaited before the record leaves the queue. If it throws, the attempt has failed. */
  readonly onDelivered?: (record: QueuedRecord<Body>, response: unknown) => unknown;
  readonly onRetry?: (record: QueuedRecord<Body>, error: DeliveryError, attempt: number) => unknown;
  /** This hook is awaited between storing the dead letter and removing the record. If it throws, it runs again. */
  readonly onDead?: (record: QueuedRecord<Body>, error: DeliveryError) => unknown;
}

export interface DeadRecord<Body = unknown> {
  readonly record: QueuedRecord<Body>;
  readonly code: string;
  readonly reason: string;
  readonly attempts: number;
  /** The time is in epoch milliseconds. */
  readonly failedAt: number;
}

export interface QueueStats {
  /** These counts cover what every process has put in the store. */
  readonly queued: number;
  readonly queuedBytes: number;
  readonly deadLetters: number;
  /** These records were pushed here and are not yet in the store, so a kill would lose them. */
  readonly unstored: number;
  /** These two count from when this object was made. */
  readonly delivered: number;
  readonly refused: number;
}

/** The adapters show this much of a queue to the application. */
export type QueueView = Pick<DeliveryQueue, "stats" | "deadLetters" | "retryDeadLetters">;

interface UnstoredRecord {
  readonly value: Uint8Array;
  settle(error?: SocketGDError): void;
}

const POLL_MS = 20;

function listOf<Body>(records: readonly QueuedRecord<Body>[]): OutgoingRecord<Body[]> {
  const { key, url, headers, fileName } = records[0];
  return { key, url, headers, fileName, body: records.map(({ body }) => body) };
}

export class DeliveryQueue<Body = unknown> {
  readonly #options: QueueOptions<Body>;
  readonly #limits: DeliveryLimits;
  readonly #backlog: Backlog;
  readonly #deadTable: string;
  readonly #report: Report;
  readonly #storeRetry: StoreRetry;
  readonly #host: DispatcherHost<Body>;
  readonly #timer: NodeJS.Timeout;
  readonly #unwatch: () => void;
  /** Background work must not inherit the correlation id of the push that happened to start it. */
  readonly #scope = new AsyncResource("socketgd.delivery");
  readonly #unstored: UnstoredRecord[] = [];
  #unstoredBytes = 0;
  #writing: Promise<void> | undefined;
  #polling: Promise<void> | undefined;
  #pollAgain = false;
  #leaseDue = true;
  #dispatcher: Dispatcher<Body> | undefined;
  #closing: Promise<void> | undefined;
  #stopped = false;
  #delivered = 0;
  #refused = 0;

  constructor(options: QueueOptions<Body>) {
    const { name, store = new MemoryStore(), sendList, onDelivered, onRetry } = (this.#options = options);
    if (requireText(name, "name").length > 200) throw invalid("Use a name of up to 200 characters.");
    requireStore(store);
    const send = options.send ?? senderFor(options.destination as Destination);
    this.#limits = limitsFrom(options.limits, options.defaultLimits);
    this.#report = reporter(options.onError);
    this.#storeRetry = new StoreRetry(this.#report);
    this.#backlog = new Backlog(store, name, this.#limits);
    this.#deadTable = `delivery-dead:${name}`;
    this.#host = {
      limits: this.#limits,
      backlog: this.#backlog,
      send: async (records, attempt) => {
        const [first] = records;
        const run = (): unknown => send(first, attempt);
        let response: unknown;
        if (sendList && records.length > 1) response = await sendList(listOf(records), attempt);
        else response = await (first.interchangeId ? withInterchangeId(first.interchangeId, run) : run());
        if (onDelivered) for (const record of records) await onDelivered(record, response);
        this.#delivered += records.length;
      },
      // A record with a note needs work of its own before it is sent.
      listAddressOf: ({ note, url, headers, fileName }) =>
        sendList && !note ? JSON.stringify([url, headers, fileName]) : undefined,
      keepsFailing: (cause, recipient) => {
        const text = `The queue "${name}" keeps failing to send${recipient ? ` to "${recipient}"` : ""}, and goes on trying.`;
        this.#report(new SocketGDError("DESTINATION_FAILED", `${text} ${cause.message}`, { cause }));
      },
      retrying: (record, error, attempt) =>
        callHook("A delivery hook", () => onRetry?.(record, error, attempt), this.#report),
      deadLetter: (row, record, finalFailure) => this.#deadLetter(row, record, finalFailure),
      finalFailuresOf: (rows) => this.#finalFailuresOf(rows),
      recipientOf: (record) => options.recipientOf?.(record),
      storeFailed: (cause) => this.#storeRetry.failed(cause),
    };
    this.#timer = setInterval(() => this.#requestPoll(true), this.#limits.leaseMs / 5).unref();
    this.#unwatch = store.watch(this.#backlog.table, () => this.#requestPoll());
    queueMicrotask(() => this.#requestPoll());
  }

  /** Resolves with the record's id once it is in the store. Rejects with QUEUE_FULL rather than wait for room. */
  async push(record: OutgoingRecord<Body>): Promise<string> {
    const id = record.id ?? randomUUID();
    if (typeof record.key !== "string") throw invalid("Give the record a key, as a string.");
    if (!/^[!-~]{1,200}$/.test(id)) throw invalid("Use a record id of 1 to 200 visible ASCII characters.");
    if (record.headers && "url" in (this.#options.destination ?? {})) checkHeaders(record.headers);
    const value = encodeRow({ interchangeId: currentInterchangeId(), ...record, id });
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

  /** Returns the oldest dead letters first. */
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
      await this.#storeRetry.run(() => store.writeRows(this.#deadTable, [{ key, value: null }]));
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
      if (!this.#dispatcher && !this.#polling && !this.#writing) break;
      await sleep(POLL_MS);
    }
    this.#stopped = true;
    this.#storeRetry.stop();
    clearInterval(this.#timer);
    this.#unwatch();
    await Promise.all([this.#writing, this.#polling]);
    const { store, table } = this.#backlog;
    try {
      this.#dispatcher?.end();
      if (this.#dispatcher) await this.#backlog.release().then(() => store.notify(table));
      const left = store instanceof MemoryStore ? (await this.#backlog.size()).records : 0;
      const text = `The queue "${this.#options.name}" closed with ${left} unsent records in memory. Use a durable store.`;
      if (left > 0) this.#report(new SocketGDError("RECORDS_UNSENT", text));
    } catch (cause) {
      this.#storeRetry.failed(cause);
    }
  }

  async #isEmpty(): Promise<boolean> {
    const size = await this.#backlog.size().catch(() => undefined);
    return size?.records === 0 && !this.#writing;
  }

  async #write(): Promise<void> {
    await nextTurn();
    while (this.#unstored.length > 0) {
      const batch = batchOf(this.#unstored, ({ value }) => value.length);
      const append = this.#backlog.appender(batch.map(({ value }) => value));
      const outcome = await this.#storeRetry.run(append).catch((error: SocketGDError) => error);
      this.#unstored.splice(0, batch.length);
      batch.forEach((entry, index) => {
        this.#unstoredBytes -= entry.value.length;
        if (Array.isArray(outcome)) return entry.settle(outcome[index] ? undefined : this.#full());
        this.#refused++;
        entry.settle(outcome);
      });
      this.#requestPoll();
      // The sender may be another process. It also polls, so a lost hint only costs time.
      if (!this.#dispatcher)
        void (async () => this.#backlog.store.notify(this.#backlog.table))().catch(() => undefined);
    }
    this.#writing = undefined;
  }

  #requestPoll(leaseDue = false): void {
    this.#leaseDue ||= leaseDue;
    this.#pollAgain = true;
    if (!this.#stopped) this.#polling ??= this.#scope.runInAsyncScope(() => this.#poll());
  }

  async #poll(): Promise<void> {
    try {
      while (this.#pollAgain && !this.#stopped) {
        // A store that answers at once must not keep messages waiting while a long backlog is read.
        await nextTurn();
        this.#pollAgain = false;
        await this.#keepLease();
        if (await this.#dispatcher?.load()) this.#pollAgain = true;
      }
      this.#storeRetry.worked();
    } catch (cause) {
      this.#storeRetry.failed(cause);
    }
    this.#polling = undefined;
  }

  async #keepLease(): Promise<void> {
    if (this.#dispatcher?.ended) this.#dispatcher = undefined;
    const dispatcher = this.#dispatcher;
    if (dispatcher && !this.#leaseDue) return;
    this.#leaseDue = false;
    if (!dispatcher && !(await this.#backlog.hasRecords())) return;
    const leasedUntil = performance.now() + this.#limits.leaseMs;
    if (!(await this.#backlog.lease(dispatcher !== undefined))) {
      dispatcher?.end();
      this.#dispatcher = undefined;
    } else if (!dispatcher) this.#dispatcher = new Dispatcher(this.#host, leasedUntil);
    else {
      dispatcher.extend(leasedUntil);
      if (dispatcher.idle) await this.#backlog.correctTotals();
    }
  }

  async #deadLetter(row: Row, record: QueuedRecord<Body>, { error, attempts }: FinalFailure): Promise<void> {
    const { name, onDead } = this.#options;
    const dead: DeadRecord = { record, code: error.code, reason: error.message, attempts, failedAt: Date.now() };
    const limits = { maxRows: this.#limits.maxDeadLetters, maxBytes: this.#limits.maxDeadLetterBytes };
    await this.#backlog.store.writeRows(this.#deadTable, [{ key: row.key, value: encodeRow(dead) }], limits);
    await onDead?.(record, error);
    const text = `The queue "${name}" gave up record ${record.id} on attempt ${attempts}; see deadLetters(). ${error.message}`;
    this.#report(new SocketGDError("DEAD_LETTERED", text, { cause: error, key: record.id }));
  }

  async #finalFailuresOf(rows: readonly Row[]): Promise<Map<string, FinalFailure>> {
    const keys = rows.map(({ key }) => key);
    const failures = new Map<string, FinalFailure>();
    for (const [index, value] of (await this.#backlog.store.getRows(this.#deadTable, keys)).entries()) {
      if (!value) continue;
      const { record, code, reason, attempts } = decodeRow<DeadRecord>(value);
      // A queue that was rolled back gives its row keys to other records.
      if (record.id !== decodeRow<QueuedRecord>(rows[index].value).id) continue;
      failures.set(keys[index], { error: new DeliveryError(code, reason, { retry: false }), attempts });
    }
    return failures;
  }

  #full(): SocketGDError {
    return this.#refusal("QUEUE_FULL", "is full. Check its destination, or raise maxQueuedRecords or maxQueuedBytes.");
  }

  #refusal(code: string, text: string): SocketGDError {
    this.#refused++;
    return new SocketGDError(code, `The queue "${this.#options.name}" ${text}`, { delivered: "no" });
  }
}
