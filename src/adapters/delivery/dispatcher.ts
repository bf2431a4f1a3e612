// A Dispatcher sends a queue's records under one lease, one attempt at a time for each key. When the lease is lost or a store
// call fails it ends for good, and the next dispatcher starts again from what the store holds.
import { backoffMs } from "../../common/retry.js";
import type { Row } from "../../index.js";
import { MAX_BATCH_ROWS } from "../shared/batches.js";
import { decodeRow, keyOf } from "../shared/encoding.js";
import { RunningAttempt } from "./attempt.js";
import { PAGE_ROWS, type Backlog } from "./backlog.js";
import type { DeliveryError } from "./failures.js";
import type { DeliveryLimits } from "./limits.js";
import { ReadyGroups, type FinalFailure, type KeyGroup, type LoadedRow, type Parcel } from "./parcels.js";
import type { Attempt, QueuedRecord } from "./types.js";

export interface DispatcherHost<Body> {
  readonly limits: DeliveryLimits;
  readonly backlog: Pick<Backlog, "read" | "remove">;
  send(records: readonly QueuedRecord<Body>[], attempt: Attempt): Promise<void>;
  /** Records with the same address may be sent as one list. One with none is sent alone. */
  listAddressOf(record: QueuedRecord<Body>): string | undefined;
  /** This is called once for each outage of a recipient. */
  keepsFailing(error: DeliveryError, recipient: string | undefined): void;
  retrying(record: QueuedRecord<Body>, error: DeliveryError, attempt: number): Promise<void>;
  deadLetter(row: Row, record: QueuedRecord<Body>, finalFailure: FinalFailure): Promise<void>;
  /** Returns, by row key, the failures of those rows that have a dead letter already. */
  finalFailuresOf(rows: readonly Row[]): Promise<Map<string, FinalFailure>>;
  recipientOf(record: QueuedRecord<Body>): string | undefined;
  storeFailed(cause: unknown): void;
}

/** Attempts are stopped this long before the lease ends, to allow for the rounding of clocks. */
const EARLY_MS = 10;

/** An outage is reported once this many attempts, or rounds of attempts, have failed in a row. */
const OUTAGE_FAILURES = 3;
/** A list that has failed this often is taken apart, in case one of its records is the cause. */
const MAX_LIST_ATTEMPTS = 5;

/** Keeping a decoded record saves decoding it again, but doubles its memory, so only so many small ones are kept. */
const MAX_DECODED_ROWS = 4096;
const MAX_DECODED_ROW_BYTES = 2048;

/** Each recipient has its own slots and pauses, so that one that is stuck holds up no other. */
interface Recipient {
  /** The name is undefined in a queue with one destination. */
  readonly name: string | undefined;
  readonly groups: Map<string, KeyGroup>;
  readonly ready: ReadyGroups;
  running: number;
  failuresInARow: number;
  isReportedDown: boolean;
  pauses: number;
}

function groupOf({ groups, ready }: Recipient, key: string): KeyGroup {
  let group = groups.get(key);
  if (!group) {
    group = { key, rows: [], retry: undefined, nextReady: undefined };
    groups.set(key, group);
    ready.add(group);
  }
  return group;
}

/** Each attempt gets a record of its own, because a destination may change the one that it is given. */
function takeRecord<Body>(row: LoadedRow): QueuedRecord<Body> {
  const record = row.decoded ?? decodeRow(row.value);
  row.decoded = undefined;
  return record as QueuedRecord<Body>;
}

export class Dispatcher<Body> {
  ended = false;
  private readonly recipients = new Map<string | undefined, Recipient>();
  private readonly running = new Set<RunningAttempt>();
  private readonly timers = new Set<NodeJS.Timeout>();
  private readonly finished: [Recipient, Parcel][] = [];
  private removing = false;
  private cursor: string | undefined;
  private loadedRows = 0;
  /** Until the backlog has been read to its end, a row may be one that the last dispatcher dead-lettered. */
  private mayFindDeadRows = true;
  private expiry: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: DispatcherHost<Body>,
    /** No attempt starts after this `performance.now()`, even if the event loop was blocked and no timer has run. */
    private leasedUntil: number,
  ) {
    this.extend(leasedUntil);
  }

  get idle(): boolean {
    return this.loadedRows === 0;
  }

  extend(leasedUntil: number): void {
    this.leasedUntil = leasedUntil;
    clearTimeout(this.expiry);
    if (!this.ended) this.expiry = setTimeout(() => this.end(), leasedUntil - performance.now() - EARLY_MS).unref();
    for (const recipient of this.recipients.values()) this.startReady(recipient);
  }

  /** Takes in a page of new rows. Returns whether more may wait. */
  async load(): Promise<boolean> {
    // With no rows loaded, reading from the start also finds what a rolled-back store put behind the cursor.
    if (this.idle) this.cursor = undefined;
    const rows = await this.host.backlog.read(this.cursor);
    const failures = this.mayFindDeadRows && rows.length > 0 ? await this.host.finalFailuresOf(rows) : undefined;
    this.mayFindDeadRows &&= rows.length === PAGE_ROWS;
    const recipients = new Set<Recipient>();
    for (const row of rows) {
      const record = decodeRow<QueuedRecord<Body>>(row.value);
      const recipient = this.recipientOf(record);
      const group = groupOf(recipient, record.key);
      const finalFailure = failures?.get(row.key);
      const listAddress = finalFailure ? undefined : this.host.listAddressOf(record);
      const decoded =
        this.loadedRows < MAX_DECODED_ROWS && row.value.length < MAX_DECODED_ROW_BYTES ? record : undefined;
      group.rows.push({ key: row.key, value: row.value, decoded, finalFailure, listAddress });
      recipients.add(recipient);
      this.loadedRows++;
      this.cursor = row.key;
    }
    for (const recipient of recipients) this.startReady(recipient);
    return rows.length === PAGE_ROWS;
  }

  end(): void {
    this.ended = true;
    clearTimeout(this.expiry);
    for (const timer of this.timers) clearTimeout(timer);
    for (const attempt of this.running) attempt.abort();
  }

  private recipientOf(record: QueuedRecord<Body>): Recipient {
    const name = this.host.recipientOf(record);
    let recipient = this.recipients.get(name);
    if (!recipient) {
      const counts = { running: 0, failuresInARow: 0, isReportedDown: false, pauses: 0 };
      this.recipients.set(name, (recipient = { name, groups: new Map(), ready: new ReadyGroups(), ...counts }));
    }
    return recipient;
  }

  private startReady(recipient: Recipient): void {
    while (!recipient.ready.isEmpty) {
      const busy = recipient.pauses > 0 || recipient.running >= this.host.limits.concurrency;
      if (busy || this.ended || performance.now() >= this.leasedUntil) return;
      recipient.running++;
      void this.work(recipient, recipient.ready.takeParcel());
    }
  }

  private async work(recipient: Recipient, parcel: Parcel): Promise<void> {
    try {
      const records = parcel.rows.map((row) => takeRecord<Body>(row));
      const error = parcel.rows[0].finalFailure?.error ?? (await this.attempt(records, ++parcel.attempts));
      if (this.ended) return;
      if (error) await this.failed(recipient, parcel, records, error);
      else {
        recipient.failuresInARow = 0;
        recipient.isReportedDown = false;
        this.finish(recipient, parcel);
      }
      recipient.running--;
      this.startReady(recipient);
    } catch (cause) {
      this.endOnStoreFailure(cause);
    }
  }

  private attempt(records: QueuedRecord<Body>[], number: number): Promise<DeliveryError | undefined> {
    const id = records.length === 1 ? records[0].id : keyOf(...records.map((record) => record.id));
    return new Promise((resolve) => {
      const running = new RunningAttempt(this.host.limits.attemptTimeoutMs, (error) => {
        this.running.delete(running);
        resolve(error);
      });
      this.running.add(running);
      running.follow(this.host.send(records, running.describe(id, records[0].key, number)));
    });
  }

  private async failed(
    recipient: Recipient,
    parcel: Parcel,
    records: QueuedRecord<Body>[],
    error: DeliveryError,
  ): Promise<void> {
    const { host } = this;
    const { rows, groups, attempts } = parcel;
    const triesAgain = error.retry && attempts < host.limits.maxAttempts;
    if (error.retry) this.slowDown(recipient, error);
    if (triesAgain) this.reportOutage(recipient, attempts, error);
    // One bad record fails its whole list, so each gets its own try. An answer that was only too long took them all.
    if (rows.length > 1 && (!triesAgain || attempts >= MAX_LIST_ATTEMPTS) && error.code !== "RESPONSE_TOO_LARGE") {
      for (const row of rows) row.listAddress = undefined;
      for (const group of groups.keys()) recipient.ready.add(group);
    } else if (triesAgain) {
      for (const record of records) await host.retrying(record, error, attempts);
      const [leader] = groups.keys();
      leader.retry = parcel;
      this.after(backoffMs(attempts, host.limits), recipient, () => recipient.ready.add(leader));
    } else {
      for (const [index, row] of rows.entries()) {
        await host.deadLetter(row, records[index], row.finalFailure ?? { error, attempts });
      }
      this.finish(recipient, parcel);
    }
  }

  /** In a long backlog each record's second try is far off, so rounds of first tries count too. */
  private reportOutage(recipient: Recipient, attempts: number, error: DeliveryError): void {
    const { failuresInARow, isReportedDown } = recipient;
    const rounds = Math.max(Math.min(attempts, failuresInARow), failuresInARow / this.host.limits.concurrency);
    if (isReportedDown || rounds < OUTAGE_FAILURES) return;
    recipient.isReportedDown = true;
    this.host.keepsFailing(error, recipient.name);
  }

  /** A destination that asks for a rest, or fails every key, gets a rest from all of them. */
  private slowDown(recipient: Recipient, { retryAfterMs }: DeliveryError): void {
    const { limits } = this.host;
    const rounds = ++recipient.failuresInARow / limits.concurrency;
    if (!retryAfterMs && !Number.isInteger(rounds)) return;
    recipient.pauses++;
    const pauseMs = retryAfterMs ? Math.min(retryAfterMs, limits.maxRetryAfterMs) : backoffMs(rounds, limits);
    this.after(pauseMs, recipient, () => recipient.pauses--);
  }

  private finish(recipient: Recipient, parcel: Parcel): void {
    this.finished.push([recipient, parcel]);
    if (!this.removing) this.removeFinished().catch((cause) => this.endOnStoreFailure(cause));
  }

  /** A key's next record waits for this removal, so a crash repeats only the last attempt and never an earlier one. */
  private async removeFinished(): Promise<void> {
    this.removing = true;
    while (this.finished.length > 0 && !this.ended) {
      const rows: LoadedRow[] = [];
      let count = 0;
      while (count < this.finished.length && rows.length < MAX_BATCH_ROWS) rows.push(...this.finished[count++][1].rows);
      const removed = this.finished.splice(0, count);
      if (!(await this.host.backlog.remove(rows))) return this.end();
      for (const [recipient, parcel] of removed) this.advance(recipient, parcel);
      for (const [recipient] of removed) this.startReady(recipient);
    }
    this.removing = false;
  }

  private advance(recipient: Recipient, { rows, groups }: Parcel): void {
    this.loadedRows -= rows.length;
    for (const [group, count] of groups) {
      group.rows.splice(0, count);
      if (group.rows.length > 0) recipient.ready.add(group);
      else recipient.groups.delete(group.key);
    }
    // A queue's only destination is kept, so that a rest that it asked for outlasts an empty queue.
    if (recipient.groups.size === 0 && recipient.name !== undefined) this.recipients.delete(recipient.name);
  }

  private after(delayMs: number, recipient: Recipient, action: () => unknown): void {
    if (this.ended) return;
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      action();
      this.startReady(recipient);
    }, delayMs);
    this.timers.add(timer);
  }

  private endOnStoreFailure(cause: unknown): void {
    if (!this.ended) this.host.storeFailed(cause);
    this.end();
  }
}
