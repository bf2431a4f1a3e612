import type { SocketGDError } from "../../protocol/errors.js";

/** Covers a store's own layout and a name's records. A hub's `storeFormat` covers its mail. */
export const STORE_FORMAT_VERSION = 1;

/** How long a store must recognise a repeated `append`, and fence the earlier owners of a forgotten name. */
export const APPEND_MEMORY_MS = 3_600_000;

export type Awaitable<T> = T | Promise<T>;

/**
 * Where state outlives a connection or a process. A store never looks inside the bytes it is given. It keeps:
 *
 * - per name, records that only the name's owner writes, and a mailbox that anyone appends to;
 * - tables of rows, for rooms, routed replies, dead letters and the adapters.
 *
 * Every method is atomic, is durable before it returns, and settles in bounded time. Any call may be repeated, or
 * run late, after its caller saw it fail. Names (up to 256 characters), table names and keys (up to 512) are
 * non-empty, well-formed strings of any characters. Bytes passed in never change afterwards, but may be views of
 * larger buffers.
 *
 * Failures are `SocketGDError`s. `STORE_FORMAT` is final. `STORE_UNAVAILABLE` is retried; with `delivered: "no"` it
 * says that nothing was written and that waiting is unlikely to help (a full disk, blocked storage), so callers who
 * wait for the write are told at once.
 */
export interface Store {
  /** Takes the name from any earlier owner and hints its watchers. Undefined only when `idleForMs` is not met. */
  claim(name: string, request: ClaimRequest): Awaitable<Claim | undefined>;
  commit(name: string, commit: Commit): Awaitable<CommitResult>;
  /**
   * Gives the name up, if `token` still owns it: clears `owner` and renews `activeAt`. With `forget` it deletes the
   * name instead; if mail waits it only releases it. Returns whether this call did as asked. For
   * `APPEND_MEMORY_MS` after a deletion, lower tokens are still "superseded", even if mail creates the name again.
   */
  release(name: string, token: number, forget?: boolean): Awaitable<boolean>;

  /** Adds mail, creating the name if need be, and hints its watchers. */
  append(name: string, append: Append): Awaitable<"appended" | "full">;
  /**
   * Adds mail if and only if the application's `transaction` commits, and holds up no other call while that is open.
   * The transaction is the one that is open at this call. Returns the names that get nothing, as their mailbox is full.
   */
  appendIn?(transaction: unknown, mail: Promise<MailForMany>): Promise<string[]>;
  /**
   * The oldest mail, until `maxBytes` is reached or passed; 0 only checks ownership. What it returns stays in the
   * mailbox until a commit takes it, but can no longer be withdrawn.
   */
  readMail(name: string, fence: Fence, maxBytes: number): Awaitable<Mail[] | Refusal>;
  /** Deletes mail that `readMail` never returned. True means that nobody will ever see it. */
  withdraw(name: string, mailId: string): Awaitable<boolean>;

  /**
   * Calls `listener` after a `claim`, `append` or `notify` of that name by any process, never from inside that
   * call, and whenever one may have been missed. Extra calls do no harm. Returns the function that stops it.
   */
  watch(name: string, listener: () => void): () => void;
  notify(name: string): Awaitable<void>;

  /** Reads without claiming. */
  describe(name: string): Awaitable<NameStatus | undefined>;
  /** Every name, a page at a time, in any order; a page may be empty and a name may repeat. Never blocks others. */
  list(cursor?: string): Awaitable<{ names: NameStatus[]; cursor?: string }>;
  /** A name's records and mail, read without claiming or marking anything. Need not be one instant's view. */
  peek(name: string): Awaitable<{ records: Map<string, Uint8Array>; mail: Mail[] }>;
  /** One piece of mail, read in the same way. Without this method a hub finds it with `peek`. */
  peekMail?(name: string, mailId: string): Awaitable<Mail | undefined>;

  /**
   * For a store that keeps a name's state once for each tab: moves what closed tabs left into this tab's mailbox, now.
   * Returns how many tabs' state it left alone, as they are open or another user's. `erase` calls it.
   */
  adoptLeftovers?(name: string): Awaitable<number>;

  /** Applies all the writes, or none if an `expect` is not met. Returns whether it applied them. */
  writeRows(table: string, writes: readonly RowWrite[], limits?: TableLimits): Awaitable<boolean>;
  getRows(table: string, keys: readonly string[]): Awaitable<(Uint8Array | undefined)[]>;
  /** Rows in key order (byte order for ASCII keys, some fixed order for others). Fewer than `limit` means the end. */
  scanRows(table: string, range: RowRange): Awaitable<Row[]>;
  /** May count expired rows that no write has cleared yet. */
  countRows(table: string): Awaitable<number>;

  /** Settings that put stored messages at risk, as `STORE_UNSAFE` errors. Never rejects. */
  warnings?(): Promise<SocketGDError[]>;
  /**
   * Calls `listener` with each failure that belongs to no call, such as hints that cannot be received, and soon with
   * one that still lasts. Returns the function that stops it.
   */
  onProblem?(listener: (error: SocketGDError) => void): () => void;
  /** Closes what the store itself opened. */
  close(): Awaitable<void>;
}

/** What the owner of a name calls. */
export type NameStore = Pick<Store, "claim" | "commit" | "release" | "readMail" | "watch">;

export interface ClaimRequest {
  /** Repeating the current owner's request returns its token again and changes nothing. */
  readonly claimId: string;
  /** Shown to operators. */
  readonly owner: string;
  /** Claim only a name that exists and whose `activeAt` is at least this old. */
  readonly idleForMs?: number;
}

export interface Fence {
  /** The store's clock in milliseconds, or the last token plus one if greater: it grows even after a rollback. */
  readonly token: number;
  /** Counts commits under this token; a claim sets it to 0. */
  readonly sequence: number;
}

export interface Claim {
  readonly token: number;
  readonly records: Map<string, Uint8Array>;
}

/** "superseded": a greater token owns the name, or forgot it. "lost": the store is behind what it had confirmed. */
export type Refusal = "superseded" | "lost";

/** "mail" is a success that also says the mailbox is not empty. */
export type CommitResult = "committed" | "mail" | Refusal;

export interface Commit extends Fence {
  /** Keys are ASCII, up to 100 characters. Null deletes. */
  readonly records: ReadonlyMap<string, Uint8Array | null>;
  /** Ids from `readMail` to delete; unknown ones are skipped. */
  readonly takeMail: readonly string[];
  readonly backlog: Backlog;
  /** Repairs a "lost" name: drops its records first, and adopts this token and sequence. The mailbox stays. */
  readonly replace?: boolean;
}

export interface Backlog {
  readonly messages: number;
  readonly bytes: number;
  /** When the oldest message was accepted, in epoch milliseconds; 0 if there is none. */
  readonly oldestAt: number;
}

export interface Mail {
  /** Unique, ASCII, of 1 to 100 characters. */
  readonly id: string;
  /** How many messages `bytes` holds; may be 0. */
  readonly messages: number;
  readonly bytes: Uint8Array;
  /** In an append: how many bytes to count it as, if it refers to a body that is kept elsewhere. Never returned. */
  readonly size?: number;
  /** Set by a hub and never by a store: the body that it referred to is gone. */
  readonly isLost?: boolean;
}

export interface Append {
  /** An append whose `sequence` is not above the writer's last applied one for this name is a repeat: "appended". */
  readonly writer: string;
  readonly sequence: number;
  readonly mail: readonly Mail[];
  /** "full", with nothing written, when the mailbox already holds at least this much. */
  readonly maxMessages: number;
  readonly maxBytes: number;
}

/** One message for each of some names. The bytes of a name's mail are its `head`, and then the `body`. */
export interface MailForMany extends Pick<Append, "maxMessages" | "maxBytes"> {
  readonly pieces: readonly { readonly name: string; readonly id: string; readonly head: Uint8Array }[];
  readonly body: Uint8Array;
  /** Called if the store learns that the transaction was rolled back. */
  readonly onRollback?: () => void;
}

export interface NameStatus {
  readonly name: string;
  /** Absent before the first claim and after a release. A killed owner stays listed. */
  readonly owner?: string;
  /** The last claim, commit or release, or else the first append, by the store's clock. */
  readonly activeAt: number;
  /** As the last commit gave it. */
  readonly outbox: Backlog;
  /** `oldestAt` is when the oldest mail was appended. */
  readonly mailbox: Backlog;
}

export interface Row {
  readonly key: string;
  readonly value: Uint8Array;
}

export interface RowWrite {
  readonly key: string;
  /** Null deletes. */
  readonly value: Uint8Array | null;
  /** After this the row reads as absent, and later writes to the table clear it away. */
  readonly ttlMs?: number;
  /** What the row must hold now; null for absent. Already holding `value` also passes, so a repeat succeeds. */
  readonly expect?: Uint8Array | null;
}

/** After a write, rows are dropped from the lowest key up until the table fits. Bytes count values only. */
export interface TableLimits {
  readonly maxRows?: number;
  readonly maxBytes?: number;
}

export interface RowRange {
  readonly prefix?: string;
  /** Start above this key. */
  readonly after?: string;
  readonly limit: number;
  /** A store may stop once the values have reached this size, and fewer than `limit` then do not mean the end. */
  readonly maxBytes?: number;
}
