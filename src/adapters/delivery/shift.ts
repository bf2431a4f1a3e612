import type { Row } from "../../index.js";
import { PAGE_ROWS, type Backlog } from "./backlog.js";
import type { Attempt, Parcel } from "./destinations.js";
import { decodeRow } from "./encoding.js";
import { asDeliveryError, DeliveryError } from "./failures.js";
import { backoffMs, type DeliveryLimits } from "./limits.js";

export type StoredParcel<Body = unknown> = Parcel<Body> & { readonly id: string };

export interface ShiftHost {
  readonly limits: DeliveryLimits;
  readonly backlog: Backlog;
  send(parcel: StoredParcel, attempt: Attempt): Promise<void>;
  retrying(parcel: StoredParcel, error: DeliveryError, attempt: number): Promise<void>;
  bury(row: Row, parcel: StoredParcel, error: DeliveryError, attempts: number): Promise<void>;
  storeFailed(cause: unknown): void;
}

/** Attempts are stopped this long before the lease ends, to allow for the rounding of clocks. */
const EARLY_MS = 10;

/** The records of one key. Only the first is ever under way. */
interface Lane {
  readonly key: string;
  readonly rows: Row[];
  attempts: number;
}

/** The sending done under one lease. When anything is in doubt it ends, and the next starts from the store. */
export class Shift {
  ended = false;
  private readonly lanes = new Map<string, Lane>();
  private readonly ready = new Set<Lane>();
  private readonly running = new Set<AbortController>();
  private readonly timers = new Set<NodeJS.Timeout>();
  private readonly finished: Lane[] = [];
  private removing = false;
  private cursor: string | undefined;
  private failuresInARow = 0;
  private pauses = 0;
  private expiry: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: ShiftHost,
    /** By `performance.now()`. Nothing starts after it, even if the event loop was blocked and no timer has run. */
    private leasedUntil: number,
  ) {
    this.extend(leasedUntil);
  }

  get idle(): boolean {
    return this.lanes.size === 0;
  }

  extend(leasedUntil: number): void {
    this.leasedUntil = leasedUntil;
    clearTimeout(this.expiry);
    if (!this.ended) this.expiry = setTimeout(() => this.end(), leasedUntil - performance.now() - EARLY_MS).unref();
    this.pump();
  }

  /** Takes in a page of new rows. Returns whether more may wait. */
  async load(): Promise<boolean> {
    // With nothing in hand, reading from the start also finds what a rolled-back store put behind the cursor.
    if (this.idle) this.cursor = undefined;
    const rows = await this.host.backlog.read(this.cursor);
    for (const row of rows) {
      const { key } = decodeRow<StoredParcel>(row.value);
      const known = this.lanes.get(key);
      if (known) known.rows.push(row);
      else {
        const lane = { key, rows: [row], attempts: 0 };
        this.lanes.set(key, lane);
        this.ready.add(lane);
      }
      this.cursor = row.key;
    }
    this.pump();
    return rows.length === PAGE_ROWS;
  }

  end(): void {
    this.ended = true;
    clearTimeout(this.expiry);
    for (const timer of this.timers) clearTimeout(timer);
    for (const attempt of this.running) attempt.abort();
  }

  private pump(): void {
    for (const lane of this.ready) {
      const busy = this.pauses > 0 || this.running.size >= this.host.limits.concurrency;
      if (busy || this.ended || performance.now() >= this.leasedUntil) return;
      this.ready.delete(lane);
      const stop = new AbortController();
      this.running.add(stop);
      this.work(lane, stop).then(
        () => {
          this.running.delete(stop);
          this.pump();
        },
        (cause) => this.giveUp(cause),
      );
    }
  }

  private async work(lane: Lane, stop: AbortController): Promise<void> {
    const { host } = this;
    const [row] = lane.rows;
    const parcel = decodeRow<StoredParcel>(row.value);
    const error = await this.attempt(parcel, ++lane.attempts, stop);
    if (this.ended) return;
    if (!error) this.failuresInARow = 0;
    else if (error.retry && lane.attempts < host.limits.maxAttempts) {
      this.slowDown(error);
      await host.retrying(parcel, error, lane.attempts);
      return this.after(backoffMs(lane.attempts, host.limits), () => this.ready.add(lane));
    } else {
      if (error.retry) this.slowDown(error);
      await host.bury(row, parcel, error, lane.attempts);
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
  private slowDown({ retryAfterMs }: DeliveryError): void {
    const { limits } = this.host;
    const rounds = ++this.failuresInARow / limits.concurrency;
    if (!retryAfterMs && !Number.isInteger(rounds)) return;
    this.pauses++;
    const pauseMs = retryAfterMs ? Math.min(retryAfterMs, limits.maxRetryAfterMs) : backoffMs(rounds, limits);
    this.after(pauseMs, () => this.pauses--);
  }

  /** A key's next record waits for this, so a crash repeats only the last one and never an earlier one. */
  private async removeFinished(): Promise<void> {
    this.removing = true;
    while (this.finished.length > 0 && !this.ended) {
      const lanes = this.finished.splice(0, PAGE_ROWS);
      if (!(await this.host.backlog.remove(lanes.map(({ rows }) => rows[0])))) return this.end();
      for (const lane of lanes) {
        lane.rows.shift();
        lane.attempts = 0;
        if (lane.rows.length > 0) this.ready.add(lane);
        else this.lanes.delete(lane.key);
      }
      this.pump();
    }
    this.removing = false;
  }

  private after(delayMs: number, action: () => unknown): void {
    if (this.ended) return;
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      action();
      this.pump();
    }, delayMs);
    this.timers.add(timer);
  }

  private giveUp(cause: unknown): void {
    if (!this.ended) this.host.storeFailed(cause);
    this.end();
  }
}
