import { requireCount, requireKnown } from "./failures.js";

const MIB = 1024 * 1024;

export interface DeliveryLimits {
  readonly maxQueuedRecords: number;
  readonly maxQueuedBytes: number;
  readonly maxRecordBytes: number;
  /** Records under way at once, each with a different key. */
  readonly concurrency: number;
  /** Tries before a record is dead-lettered. The count starts again when another process takes over. */
  readonly maxAttempts: number;
  readonly minRetryDelayMs: number;
  readonly maxRetryDelayMs: number;
  /** The longest wait that a Retry-After header can ask for. */
  readonly maxRetryAfterMs: number;
  /** Ends an attempt on any kind of destination. */
  readonly attemptTimeoutMs: number;
  readonly maxDeadLetters: number;
  readonly maxDeadLetterBytes: number;
  /** How long a killed process keeps the right to send. */
  readonly leaseMs: number;
  /** How long `close` goes on sending. */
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

export function limitsFrom(given: Partial<DeliveryLimits> = {}): DeliveryLimits {
  requireKnown(given, Object.keys(DEFAULTS), "limits");
  const limits = { ...DEFAULTS };
  for (const [name, value] of Object.entries(given) as [keyof DeliveryLimits, number | undefined][]) {
    if (value === undefined) continue;
    const endless = name === "maxAttempts" && value === Infinity;
    limits[name] = endless ? value : requireCount(value, name, FLOORS[name] ?? 1);
  }
  return limits;
}

/** Doubles with each failure. The upper half is random, so that senders that failed together do not return together. */
export function backoffMs(failures: number, { minRetryDelayMs, maxRetryDelayMs }: DeliveryLimits): number {
  return Math.min(maxRetryDelayMs, minRetryDelayMs * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}
