/** What the sender knows of a failed message. "no" stays true for ever. */
export type Delivered = "no" | "unknown" | "yes";

type TransportCode =
  | "ABORTED"
  | "BAD_FRAME"
  | "CLEARED"
  | "CLOSED"
  | "EXPIRED"
  | "EXTRA_ARGUMENTS"
  | "HANDLER_FAILED"
  | "IDENTITY_CHANGED"
  | "INTERNAL"
  | "INVALID_ARGUMENT"
  | "LISTENER_FAILED"
  | "MEMORY_HELD"
  | "MESSAGE_TOO_LARGE"
  | "MISSING_DEPENDENCY"
  | "NOT_ACKED"
  | "NOT_SENT"
  | "NO_LISTENER"
  | "NO_PROGRESS"
  | "NO_SOCKET"
  | "NO_STORE"
  | "NO_WRAPPER"
  | "OUTBOX_FULL"
  | "PEER_EXPIRED"
  | "PEER_REMOVED"
  | "PLAIN_MESSAGE"
  | "PROTOCOL_MISMATCH"
  | "REFUSED"
  | "REJECTED"
  | "RESERVED_EVENT"
  | "ROOM_AS_NAME"
  | "SECOND_CLIENT"
  | "STATE_LOST"
  | "STORE_FORMAT"
  | "STORE_UNAVAILABLE"
  | "STORE_UNSAFE"
  | "SUPERSEDED"
  | "TOO_MANY_ATTEMPTS"
  | "UNENCODABLE";

/** The transport's own codes. Adapters add theirs. */
export type ErrorCode = TransportCode | (string & {});

export interface ErrorDetails {
  cause?: unknown;
  delivered?: Delivered;
  event?: string;
  key?: string;
}

const BRAND = Symbol.for("socketgd.error");

export class SocketGDError extends Error {
  override readonly name: string = "SocketGDError";
  readonly code: ErrorCode;
  /** Every error about a message has this. */
  declare readonly delivered?: Delivered;
  declare readonly event?: string;
  /** The message's `info.key`. */
  declare readonly key?: string;

  constructor(code: ErrorCode, message: string, { cause, ...about }: ErrorDetails = {}) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
    Object.assign(this, about);
  }

  get [BRAND](): true {
    return true;
  }

  // A program can hold the ESM and the CommonJS build at once, each with its own copy of this class.
  static override [Symbol.hasInstance](value: unknown): boolean {
    const isSubclass = !Object.hasOwn(this.prototype, BRAND);
    if (isSubclass) return Object.prototype.isPrototypeOf.call(this.prototype, value as object);
    return typeof value === "object" && value !== null && BRAND in value;
  }
}

export function invalidArgument(message: string): SocketGDError {
  return new SocketGDError("INVALID_ARGUMENT", message);
}

/** Throws unless the peer kept the rule; the driver closes that one connection. */
export function expectOfPeer(kept: unknown, violation: string): asserts kept {
  if (!kept) throw new SocketGDError("BAD_FRAME", violation);
}

export function asBadFrame<T>(read: () => T): T {
  try {
    return read();
  } catch (cause) {
    // The library's own text can quote the payload.
    throw new SocketGDError("BAD_FRAME", "it holds a value that cannot be decoded", { cause });
  }
}

/** The text of anything that was thrown, even a value that resists conversion. */
export function messageOf(thrown: unknown): string {
  try {
    const text = String((thrown as Error | null)?.message ?? thrown);
    return text.startsWith("[object Object]") ? "an object with no message" : text;
  } catch {
    return "unknown error";
  }
}
