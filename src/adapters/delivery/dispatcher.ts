// A Dispatcher sends a queue's records under one lease, one at a time for each key. When the lease is lost or a store
// call fails it ends for good, and the next dispatcher starts again from what the store holds.
import { backoffMs } from "../../common/retry.js";
import type { Row } from "../../index.js";
import { decodeRow } from "../shared/encoding.js";
import { PAGE_ROWS, type Backlog } from "./backlog.js";
import { asDeliveryError, DeliveryError } from "./failures.js";
import type { DeliveryLimits } from "./limits.js";
import type { Attempt, QueuedRecord } from "./types.js";

/** A FinalFailure says why a record was given up. */
export interface FinalFailure {
  readonly error: DeliveryError;
  readonly attempts: number;
}

export interface DispatcherHost<Body> {
  readonly limits: DeliveryLimits;
  readonly backlog: Pick<Backlog, "read" | "remove">;
  send(record: QueuedRecord<Body>, attempt: Attempt): Promise<void>;
  retrying(record: QueuedRecord<Body>, error: DeliveryError, attempt: number): Promise<void>;
  deadLetter(row: Row, record: QueuedRecord<Body>, finalFailure: FinalFailure): Promise<void>;
  /** Returns, by row key, the failures of those rows that have a dead letter already. */
  finalFailuresOf(rows: readonly Row[]): Promise<Map<string, FinalFailure>>;
  recipientOf(record: QueuedRecord<Body>): string | undefined;
  storeFailed(cause: unknown): void;
}

/** Attempts are stopped this long before the lease ends, to allow for the rounding of clocks. */
const EARLY_MS = 10;

/** A KeyGroup holds the records of one key. Only the first is ever under way. */
interface KeyGroup {
  readonly key: string;
  readonly recipient: Recipient;
  readonly rows: (Row & { readonly finalFailure?: FinalFailure })[];
  attempts: number;
}

/** Each recipient has its own slots and pauses, so that one that is stuck holds up no other. */
interface Recipient {
  /** The name is undefined in a queue with one destination. */
  readonly name: string | undefined;
  readonly groups: Map<string, KeyGroup>;
  readonly ready: Set<KeyGroup>;
  running: number;
  failuresInARow: number;
  pauses: number;
}

export class Dispatcher<Body> {
  ended = false;
  private readonly recipients = new Map<string | undefined, Recipient>();
  private readonly running = new Set<AbortController>();
  private readonly timers = new Set<NodeJS.Timeout>();
  private readonly finished: KeyGroup[] = [];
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
      const group = this.groupOf(decodeRow<QueuedRecord<Body>>(row.value));
      group.rows.push({ ...row, finalFailure: failures?.get(row.key) });
      recipients.add(group.recipient);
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

  private groupOf(record: QueuedRecord<Body>): KeyGroup {
    const name = this.host.recipientOf(record);
    let recipient = this.recipients.get(name);
    if (!recipient) {
      recipient = { name, groups: new Map(), ready: new Set(), running: 0, failuresInARow: 0, pauses: 0 };
      this.recipients.set(name, recipient);
    }
    let group = recipient.groups.get(record.key);
    if (!group) {
      group = { key: record.key, recipient, rows: [], attempts: 0 };
      recipient.groups.set(group.key, group);
      recipient.ready.add(group);
    }
    return group;
  }

  private startReady(recipient: Recipient): void {
    for (const group of recipient.ready) {
      const busy = recipient.pauses > 0 || recipient.running >= this.host.limits.concurrency;
      if (busy || this.ended || performance.now() >= this.leasedUntil) return;
      recipient.ready.delete(group);
      recipient.running++;
      const stop = new AbortController();
      this.running.add(stop);
      this.work(group, stop).then(
        () => {
          this.running.delete(stop);
          recipient.running--;
          this.startReady(recipient);
        },
        (cause) => this.endOnStoreFailure(cause),
      );
    }
  }

  private async work(group: KeyGroup, stop: AbortController): Promise<void> {
    const { host } = this;
    const { recipient } = group;
    const [row] = group.rows;
    const record = decodeRow<QueuedRecord<Body>>(row.value);
    const error = row.finalFailure?.error ?? (await this.attempt(record, ++group.attempts, stop));
    if (this.ended) return;
    if (!error) recipient.failuresInARow = 0;
    else if (error.retry && group.attempts < host.limits.maxAttempts) {
      this.slowDown(recipient, error);
      await host.retrying(record, error, group.attempts);
      return this.after(backoffMs(group.attempts, host.limits), recipient, () => recipient.ready.add(group));
    } else {
      if (error.retry) this.slowDown(recipient, error);
      await host.deadLetter(row, record, row.finalFailure ?? { error, attempts: group.attempts });
    }
    this.finished.push(group);
    if (!this.removing) this.removeFinished().catch((cause) => this.endOnStoreFailure(cause));
  }

  private attempt(record: QueuedRecord<Body>, attempt: number, stop: AbortController): Promise<DeliveryError | void> {
    const { attemptTimeoutMs } = this.host.limits;
    const { signal } = stop;
    const timer = setTimeout(() => stop.abort(), attemptTimeoutMs);
    return new Promise<DeliveryError | void>((resolve) => {
      signal.addEventListener("abort", () => {
        resolve(new DeliveryError("UNREACHABLE", `No answer in ${attemptTimeoutMs} ms.`, { retry: true }));
      });
      const sent = this.host.send(record, { id: record.id, key: record.key, attempt, signal });
      sent.then(resolve, (cause) => resolve(asDeliveryError(cause)));
    }).finally(() => clearTimeout(timer));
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

  /** A key's next record waits for this removal, so a crash repeats only the last one and never an earlier one. */
  private async removeFinished(): Promise<void> {
    this.removing = true;
    while (this.finished.length > 0 && !this.ended) {
      const groups = this.finished.splice(0, PAGE_ROWS);
      if (!(await this.host.backlog.remove(groups.map(({ rows }) => rows[0])))) return this.end();
      for (const group of groups) this.advance(group);
    }
    this.removing = false;
  }

  private advance(group: KeyGroup): void {
    const { recipient } = group;
    group.rows.shift();
    group.attempts = 0;
    this.loadedRows--;
    if (group.rows.length > 0) recipient.ready.add(group);
    else recipient.groups.delete(group.key);
    // A queue's only destination is kept, so that a rest that it asked for outlasts an empty queue.
    if (recipient.groups.size === 0 && recipient.name !== undefined) this.recipients.delete(recipient.name);
    this.startReady(recipient);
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
