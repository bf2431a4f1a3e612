import type { SyncHiveEvent } from "./synchive.js";

/** From the quietest. Each takes in the ones before it. */
export const LEVELS = ["none", "minimum", "standard", "verbose"] as const;
export const STATUSES = ["Success", "Warning", "Error", "Terminated"] as const;

export type LogLevel = (typeof LEVELS)[number];
export type LogStatus = (typeof STATUSES)[number];

export interface LogEvent {
  readonly message: string;
  /** Default: "Error" if there is an `error`, else "Success". */
  readonly status?: LogStatus;
  /** The quietest level that shows it. Default "standard". An Error shows at every level. */
  readonly level?: LogLevel;
  /** Default: that of the message being handled, or else a new one. */
  readonly interchangeId?: string;
  /** Where it happened. Default "application". */
  readonly origin?: string;
  /** Default "outbound". */
  readonly direction?: "inbound" | "outbound";
  /** The first or last that this process sees of a message. A sink's message types and descriptions apply to these. */
  readonly step?: "first" | "last";
  readonly content?: unknown;
  readonly error?: unknown;
  readonly fileName?: string;
  readonly transactionType?: string;
  readonly sender?: string;
  readonly receiver?: string;
  readonly metadata?: Readonly<Record<string, unknown>>;
  readonly dataCollection?: Readonly<Record<string, string>>;
  readonly userDefinedProperties?: Readonly<Record<string, string>>;
}

export const EVENT_FIELDS = [
  "message",
  "status",
  "level",
  "interchangeId",
  "origin",
  "direction",
  "step",
  "content",
  "error",
  "fileName",
  "transactionType",
  "sender",
  "receiver",
  "metadata",
  "dataCollection",
  "userDefinedProperties",
] satisfies (keyof LogEvent)[];

/** An event as the log's own sources give it. */
export interface Activity extends LogEvent {
  /** What it means to SyncHive, if anything. Without a `dataId`, the message's own is used. */
  readonly synchive?: Partial<SyncHiveEvent>;
}

/** An event with its defaults filled in. */
export interface Entry extends Activity {
  readonly status: LogStatus;
  readonly level: LogLevel;
  readonly interchangeId: string;
  readonly origin: string;
  readonly direction: "inbound" | "outbound";
  readonly at: Date;
  /** Counts this log's events. */
  readonly order: number;
  readonly environment: string;
  readonly logName: string;
}

/** Cuts to `maxLength` UTF-16 units, the mark included, and never through a character. */
export function cut(text: string, maxLength: number): string {
  if (text.length <= maxLength) return text;
  const start = new Intl.Segmenter().segment(text.slice(0, maxLength + 2)).containing(maxLength - 1)?.index;
  // One endless cluster of combining marks is cut between code points instead.
  return `${start ? text.slice(0, start) : text.slice(0, maxLength - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}
