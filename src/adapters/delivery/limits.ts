import { requireCount, requireKnown } from "../shared/errors.js";

const MIB = 1024 * 1024;

export interface DeliveryLimits {
  readonly maxQueuedRecords: number;
  readonly maxQueuedBytes: number;
  readonly maxRecordBytes: number;
  /** This many records may be under way at once, each with a different key. */
  readonly concurrency: number;
  /** A record is dead-lettered after this many tries. The count starts again when another process takes over. */
  readonly maxAttempts: number;
  readonly minRetryDelayMs: number;
  readonly maxRetryDelayMs: number;
  /** A Retry-After header cannot ask for a longer wait than this. */
  readonly maxRetryAfterMs: number;
  /** This timeout ends an attempt on any kind of destination. */
  readonly attemptTimeoutMs: number;
  readonly maxDeadLetters: number;
  readonly maxDeadLetterBytes: number;
  /** A killed process keeps the right to send for this long. */
  readonly leaseMs: number;
  /** `close` goes on sending for this long. */
  readonly closeTimeoutMs: number;
}

const DEFAULTS: DeliveryLimits = {
  maxQueuedRecords: 100_000,
  maxQueuedBytes: 128 * MIB,
  maxRecordBytes: 24 * MIB,
  concurrency: 8,
  maxAttempts: 100,
  minRetryDelayMs: 250,
  maxRetryDelayMs: 60_000,
  maxRetryAfterMs: 3_600_000,
  attemptTimeoutMs: 120_000,
  maxDeadLetters: 10_000,
  maxDeadLetterBytes: 128 * MIB,
  leaseMs: 5000,
  closeTimeoutMs: 2000,
};

const FLOORS: Partial<DeliveryLimits> = { closeTimeoutMs: 0, leaseMs: 100 };

export function limitsFrom(given: Partial<DeliveryLimits> = {}, defaults?: Partial<DeliveryLimits>): DeliveryLimits {
  requireKnown(given, Object.keys(DEFAULTS), "limits");
  const limits = { ...DEFAULTS, ...defaults };
  for (const [name, value] of Object.entries(given) as [keyof DeliveryLimits, number | undefined][]) {
    if (value === undefined) continue;
    const endless = name === "maxAttempts" && value === Infinity;
    limits[name] = endless ? value : requireCount(value, name, FLOORS[name] ?? 1);
  }
  return limits;
}
