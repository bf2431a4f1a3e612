import type { SyncHiveEvent } from "./synchive.js";

/** The levels run from the quietest. Each takes in the ones before it. */
export const LEVELS = ["none", "minimum", "standard", "verbose"] as const;
export const STATUSES = ["Success", "Warning", "Error", "Terminated"] as const;

export type LogLevel = (typeof LEVELS)[number];
export type LogStatus = (typeof STATUSES)[number];

export interface LogEvent {
  readonly message: string;
  /** The default is "Error" if there is an `error`, else "Success". */
  readonly status?: LogStatus;
  /** This is the quietest level that shows the event. The default is "standard". An Error shows at every level. */
  readonly level?: LogLevel;
  /** The default is that of the message being handled, or else a new one. */
  readonly interchangeId?: string;
  /** The origin says where the event happened. The default is "application". */
  readonly origin?: string;
  /** The default is "outbound". */
  readonly direction?: "inbound" | "outbound";
  /** A sink's message types and descriptions apply to the first and last events that a process sees of a message. */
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

/** An Activity is an event as the log's own sources give it. */
export interface Activity extends LogEvent {
  /** This is what the event means to SyncHive, if anything. Without a `dataId`, the message's own is used. */
  readonly synchive?: Partial<SyncHiveEvent>;
}

/** A LogEntry is an event with its defaults filled in. */
export interface LogEntry extends Activity {
  readonly status: LogStatus;
  readonly level: LogLevel;
  readonly interchangeId: string;
  readonly origin: string;
  readonly direction: "inbound" | "outbound";
  readonly at: Date;
  /** The order counts this log's events. */
  readonly order: number;
  readonly environment: string;
  readonly logName: string;
}
