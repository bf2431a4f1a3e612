import type { Row } from "../../index.js";
import { PAGE_ROWS, type Backlog } from "./backlog.js";
import type { Attempt, Parcel } from "./destinations.js";
import { decodeRow } from "./encoding.js";
import { asDeliveryError, DeliveryError } from "./failures.js";
import { backoffMs, type DeliveryLimits } from "./limits.js";

export type StoredParcel<Body = unknown> = Parcel<Body> & { readonly id: string };

/** Why a record was given up. */
export interface Burial {
  readonly error: DeliveryError;
  readonly attempts: number;
}

export interface ShiftHost {
  readonly limits: DeliveryLimits;
  readonly backlog: Backlog;
  send(parcel: StoredParcel, attempt: Attempt): Promise<void>;
  retrying(parcel: StoredParcel, error: DeliveryError, attempt: number): Promise<void>;
  bury(row: Row, parcel: StoredParcel, burial: Burial): Promise<void>;
  /** By row key: those of these rows that have a dead letter already. */
  burialsOf(rows: readonly Row[]): Promise<Map<string, Burial>>;
  recipientOf(parcel: StoredParcel): string | undefined;
  storeFailed(cause: unknown): void;
}

/** Attempts are stopped this long before the lease ends, to allow for the rounding of clocks. */
const EARLY_MS = 10;

/** The records of one key. Only the first is ever under way. */
interface Lane {
  readonly key: string;
  readonly recipient: Recipient;
  readonly rows: (Row & { readonly burial?: Burial })[];
  attempts: number;
}

/** Each recipient has its own slots and pauses, so that one that is stuck holds up no other. */
interface Recipient {
  /** Undefined in a queue with one destination. */
  readonly name: string | undefined;
  readonly lanes: Map<string, Lane>;
  readonly ready: Set<Lane>;
  running: number;
  failuresInARow: number;
  pauses: number;
}

/** The sending done under one lease. When anything is in doubt it ends, and the next starts from the store. */
export class Shift {
  ended = false;
  private readonly recipients = new Map<string | undefined, Recipient>();
  private readonly running = new Set<AbortController>();
  private readonly timers = new Set<NodeJS.Timeout>();
  private readonly finished: Lane[] = [];
  private removing = false;
  private cursor: string | undefined;
  private rowsInHand = 0;
  /** Until the backlog has been read to its end, a row may be one that the last shift buried and did not remove. */
  private inheriting = true;
  private expiry: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: ShiftHost,
    /** By `performance.now()`. Nothing starts after it, even if the event loop was blocked and no timer has run. */
    private leasedUntil: number,
  ) {
    this.extend(leasedUntil);
  }

  get idle(): boolean {
    return this.rowsInHand === 0;
  }

  extend(leasedUntil: number): void {
    this.leasedUntil = leasedUntil;
    clearTimeout(this.expiry);
    if (!this.ended) this.expiry = setTimeout(() => this.end(), leasedUntil - performance.now() - EARLY_MS).unref();
    for (const recipient of this.recipients.values()) this.pump(recipient);
  }

  /** Takes in a page of new rows. Returns whether more may wait. */
  async load(): Promise<boolean> {
    // With nothing in hand, reading from the start also finds what a rolled-back store put behind the cursor.
    if (this.idle) this.cursor = undefined;
    const rows = await this.host.backlog.read(this.cursor);
    const burials = this.inheriting && rows.length > 0 ? await this.host.burialsOf(rows) : undefined;
    this.inheriting &&= rows.length === PAGE_ROWS;
    const recipients = new Set<Recipient>();
    for (const row of rows) {
      const lane = this.laneOf(decodeRow<StoredParcel>(row.value));
      lane.rows.push({ ...row, burial: burials?.get(row.key) });
      recipients.add(lane.recipient);
      this.rowsInHand++;
      this.cursor = row.key;
    }
    for (const recipient of recipients) this.pump(recipient);
    return rows.length === PAGE_ROWS;
  }

  end(): void {
    this.ended = true;
    clearTimeout(this.expiry);
    for (const timer of this.timers) clearTimeout(timer);
    for (const attempt of this.running) attempt.abort();
  }

  private laneOf(parcel: StoredParcel): Lane {
    const name = this.host.recipientOf(parcel);
    let recipient = this.recipients.get(name);
    if (!recipient) {
      recipient = { name, lanes: new Map(), ready: new Set(), running: 0, failuresInARow: 0, pauses: 0 };
      this.recipients.set(name, recipient);
    }
    let lane = recipient.lanes.get(parcel.key);
    if (!lane) {
      lane = { key: parcel.key, recipient, rows: [], attempts: 0 };
      recipient.lanes.set(lane.key, lane);
      recipient.ready.add(lane);
    }
    return lane;
  }

  private pump(recipient: Recipient): void {
    for (const lane of recipient.ready) {
      const busy = recipient.pauses > 0 || recipient.running >= this.host.limits.concurrency;
      if (busy || this.ended || performance.now() >= this.leasedUntil) return;
      recipient.ready.delete(lane);
      recipient.running++;
      const stop = new AbortController();
      this.running.add(stop);
      this.work(lane, stop).then(
        () => {
          this.running.delete(stop);
          recipient.running--;
          this.pump(recipient);
        },
        (cause) => this.giveUp(cause),
      );
    }
  }

  private async work(lane: Lane, stop: AbortController): Promise<void> {
    const { host } = this;
    const { recipient } = lane;
    const [row] = lane.rows;
    const parcel = decodeRow<StoredParcel>(row.value);
    const error = row.burial?.error ?? (await this.attempt(parcel, ++lane.attempts, stop));
    if (this.ended) return;
    if (!error) recipient.failuresInARow = 0;
    else if (error.retry && lane.attempts < host.limits.maxAttempts) {
      this.slowDown(recipient, error);
      await host.retrying(parcel, error, lane.attempts);
      return this.after(backoffMs(lane.attempts, host.limits), recipient, () => recipient.ready.add(lane));
    } else {
      if (error.retry) this.slowDown(recipient, error);
      await host.bury(row, parcel, row.burial ?? { error, attempts: lane.attempts });
    }
    this.finished.push(lane);
    if (!this.removing) this.removeFinished().catch((cause) => this.giveUp(cause));
  }

  private attempt(parcel: StoredParcel, attempt: number, stop: AbortController): Promise<DeliveryError | void> {
    const { attemptTimeoutMs } = this.host.limits;
    const { signal } = stop;
    const timer = setTimeout(() => stop.abort(), attemptTimeoutMs);
    return new Promise<DeliveryError | void>((resolve) => {
      signal.addEventListener("abort", () => {
        resolve(new DeliveryError("UNREACHABLE", `No answer in ${attemptTimeoutMs} ms.`, { retry: true }));
      });
      const sent = this.host.send(parcel, { id: parcel.id, key: parcel.key, attempt, signal });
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

  /** A key's next record waits for this, so a crash repeats only the last one and never an earlier one. */
  private async removeFinished(): Promise<void> {
    this.removing = true;
    while (this.finished.length > 0 && !this.ended) {
      const lanes = this.finished.splice(0, PAGE_ROWS);
      if (!(await this.host.backlog.remove(lanes.map(({ rows }) => rows[0])))) return this.end();
      for (const lane of lanes) this.advance(lane);
    }
    this.removing = false;
  }

  private advance(lane: Lane): void {
    const { recipient } = lane;
    lane.rows.shift();
    lane.attempts = 0;
    this.rowsInHand--;
    if (lane.rows.length > 0) recipient.ready.add(lane);
    else recipient.lanes.delete(lane.key);
    // A queue's only destination is kept, so that a rest that it asked for outlasts an empty queue.
    if (recipient.lanes.size === 0 && recipient.name !== undefined) this.recipients.delete(recipient.name);
    this.pump(recipient);
  }

  private after(delayMs: number, recipient: Recipient, action: () => unknown): void {
    if (this.ended) return;
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      action();
      this.pump(recipient);
    }, delayMs);
    this.timers.add(timer);
  }

  private giveUp(cause: unknown): void {
    if (!this.ended) this.host.storeFailed(cause);
    this.end();
  }
}
