/** No `maxNestingLevels` goes above this, so no decoder recurses much further. */
export const MAX_NESTING_LEVELS = 1000;
export const MAX_LEVELS_WITH_ENVELOPE = MAX_NESTING_LEVELS + 2;

const MIB = 1024 * 1024;

export interface Limits {
  /** Own messages that are not settled yet. */
  readonly maxPendingMessages: number;
  readonly maxPendingBytes: number;
  /** `enqueue` and `emitWithAck` calls that wait for room in the outbox. */
  readonly maxWaitingCalls: number;
  /** Unsettled messages that the other side may have here at once. A slow event gets a window of its own. */
  readonly windowMessages: number;
  /** How far that window may grow while messages are answered as they come. It stays fixed if only that is set. */
  readonly maxWindowMessages: number;
  readonly windowBytes: number;
  /** Received messages kept outside the window: those with no listener, and those that a listener never acks. */
  readonly maxHeldMessages: number;
  readonly maxHeldBytes: number;
  /** One encoded message or reply. */
  readonly maxMessageBytes: number;
  /** One received message or reply, by an estimate of the memory that it takes once decoded. */
  readonly maxDecodedBytes: number;
  readonly maxNestingLevels: number;
  /** Replies that the sender has not confirmed. At either limit, delivery pauses. */
  readonly maxStoredReplies: number;
  readonly maxStoredReplyBytes: number;
  /** Senders whose position is remembered. */
  readonly maxStreams: number;
  /** How many receivers a message may outlive before it is given up. */
  readonly maxAttempts: number;
  readonly maxDeadLetters: number;
  readonly maxDeadLetterBytes: number;
  /** How long `protocol: "auto"` waits for a hello before it tries the 1.x wire. */
  readonly handshakeTimeoutMs: number;
  /** Silence, with messages outstanding, before a probe is sent. */
  readonly probeIntervalMs: number;
  /** Silence after a probe before the connection is closed. */
  readonly probeTimeoutMs: number;
  /** How long a message may stay unacked, or without a listener, before a warning. */
  readonly stallWarningMs: number;
}

export const DEFAULT_LIMITS: Limits = {
  maxPendingMessages: 100_000,
  maxPendingBytes: 128 * MIB,
  maxWaitingCalls: 1_000_000,
  windowMessages: 2048,
  maxWindowMessages: 32_768,
  windowBytes: 32 * MIB,
  maxHeldMessages: 100_000,
  maxHeldBytes: 32 * MIB,
  maxMessageBytes: 16 * MIB,
  maxDecodedBytes: 1024 * MIB,
  maxNestingLevels: 256,
  maxStoredReplies: 16_384,
  maxStoredReplyBytes: 32 * MIB,
  maxStreams: 16,
  maxAttempts: Infinity,
  maxDeadLetters: 10_000,
  maxDeadLetterBytes: 128 * MIB,
  handshakeTimeoutMs: 1000,
  probeIntervalMs: 1000,
  probeTimeoutMs: 3000,
  stallWarningMs: 30_000,
};

export const LIMIT_CEILINGS: Partial<Limits> = { maxNestingLevels: MAX_NESTING_LEVELS, maxMessageBytes: 256 * MIB };
