import type { Headers } from "../../index.js";

/* eslint-disable @typescript-eslint/no-explicit-any -- these hold whatever the source system and the user define */
export type Fields = Record<string, any>;
export type Anything = any;
/* eslint-enable @typescript-eslint/no-explicit-any */

export function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function isIterable(value: unknown): value is Iterable<unknown> | AsyncIterable<unknown> {
  return typeof value === "object" && value !== null && (Symbol.iterator in value || Symbol.asyncIterator in value);
}

export type TaskKind = "sync" | "approve" | "reject" | "downloadAttachment";

export interface Approval {
  /** The backend gives `id` and `syncver`, so a new approval has neither. */
  id?: string;
  syncver?: string | number;
  schemaId?: string;
  sourceUserId: string;
  signature: { sync: string; action: string };
  public: Fields;
  private: Fields;
  deleted?: boolean;
}

type LogMethod = (...args: Anything[]) => void;

/** A logger has pino's shape, which `console` also has. */
export type Logger = Record<"debug" | "info" | "warn" | "error", LogMethod>;

export interface BlLogger extends Logger, Record<"trace" | "fatal" | "log", LogMethod> {
  child(bindings: Fields): BlLogger;
}

export interface InitOptions {
  readonly config: Fields & { blConfig: Fields; systemConfig: Fields };
  readonly logger: BlLogger;
}

export interface TaskOptions extends InitOptions {
  /** The id is the same on every attempt, so it can serve as the source system's idempotency key. */
  readonly taskId: string;
  /** The signal aborts at `taskTimeout`. */
  readonly signal: AbortSignal;
  readonly headers: Readonly<Headers>;
}

export interface ActionData {
  readonly approval: Approval;
  readonly credentials?: Anything;
  readonly rejectionReason?: string;
}

type List = Iterable<unknown> | AsyncIterable<unknown>;
type Fetched<Approvals = List> = Approvals | { readonly approvals: Approvals; readonly partialSync?: boolean };
type Downloaded = Uint8Array | { readonly data: Uint8Array; readonly mediaType?: string };

/** A `fetch` may call this once for each page, with `hasMore` for all but the last. */
export type FetchCallback = (error: unknown, approvals?: Fetched<readonly unknown[]>, hasMore?: boolean) => void;

/** An attachment has a media type if the BL gave one. */
export type Attachment = Uint8Array & { readonly mediaType?: string };

/** A Connector is the business logic (BL) of one source system. */
export interface Connector {
  readonly settings?: { readonly selfValidation?: boolean; readonly disableMiniSync?: boolean };
  init(options: InitOptions): unknown;
  stop(): unknown;
  fetch(options: TaskOptions, callback?: FetchCallback): Fetched | void | PromiseLike<Fetched | void>;
  /** This method may be left out only when both settings are on. */
  getApproval?(approval: Approval, options: TaskOptions): unknown;
  approve(data: ActionData, options: TaskOptions): unknown;
  reject(data: ActionData, options: TaskOptions): unknown;
  downloadAttachment(data: Anything, options: TaskOptions): Downloaded | PromiseLike<Downloaded>;
}

export interface SkippedRecord {
  /** This is the record's place in what `fetch` gave, from 0. */
  readonly index: number;
  readonly sourceId?: string;
  readonly message: string;
}

export interface SyncCounts {
  fetched: number;
  added: number;
  changed: number;
  unchanged: number;
  deleted: number;
  skipped: number;
}

export interface SyncResult extends SyncCounts {
  readonly taskId: string;
  /** Only the first 100 skipped records are listed. */
  readonly skippedRecords: SkippedRecord[];
  /** The BL gave only some of its approvals, so none was deleted. */
  readonly partialSync?: true;
}

export interface ActionResult {
  readonly taskId: string;
  /** This is the approval after the action. It is absent if the mini-sync failed. */
  readonly approval?: Approval;
  readonly miniSyncError?: { error: string; message: string };
  /** The connector died during the action, and then found the approval no longer pending. */
  readonly recovered?: true;
}

/** A sync's progress also has its counts so far. */
export interface Progress extends Partial<SyncCounts> {
  readonly taskId: string;
  readonly elapsedMs: number;
}

export interface ControllerEvent {
  readonly type:
    | "started"
    | "stopped"
    | "task-started"
    | "task-progress"
    | "task-succeeded"
    | "task-failed"
    | "record-skipped"
    | "draining";
  readonly taskId?: string;
  readonly task?: TaskKind;
  readonly headers?: Readonly<Headers>;
  readonly error?: Error & { readonly error: string; readonly code: string };
  readonly detail?: Fields;
}
