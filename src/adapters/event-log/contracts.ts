import { toJson } from "../shared/encoding.js";
import { detailsOf } from "../shared/errors.js";
import type { Content } from "./content.js";
import type { LogEntry, LogLevel, LogStatus } from "./events.js";
import type { Upload } from "./external-content.js";
import { cut } from "./text.js";

export interface ArcheoRecord {
  transactionId: string;
  transactionType: string;
  messageType: string;
  transactionTag: string;
  processed: string;
  sender: string;
  receiver: string;
  description: string;
  fileName: string;
  status: LogStatus;
  bodyContent: string | null;
  metadata: Record<string, string> | null;
}

/** Archeo's own API takes a list of these. */
export interface ArcheoStep extends Omit<ArcheoRecord, "bodyContent" | "metadata"> {
  /** The content is in base64. */
  bodyContent?: string;
  contentURI?: string;
  metadata?: Record<string, string>;
}

export interface InternalRecord {
  interchangeId: string;
  secondaryContent: string | null;
  fileName: string;
  logContentEncoding: string;
  status: LogStatus;
  message: string;
  receiverId: string;
  senderId: string;
  eventFired: string;
  customTag: string;
  environment: string;
  eventOrigin: string;
  transactionType: string;
  order: number;
  direction: "inbound" | "outbound";
  logLevel: LogLevel;
  metadata: Record<string, string> | null;
  useCustomDirectionalValues: boolean;
  /** This field is present only with the sink's `content` switch on. */
  logContent?: string;
}

/** A SinkView is what one sink's settings make of an entry. */
export interface SinkView {
  readonly tag: string;
  readonly messageType?: string;
  readonly description?: string;
  readonly content?: Content;
  readonly metadata: boolean;
}

const MAX_ERROR_LENGTH = 16_384;

export function errorText({ error }: LogEntry): string | null {
  if (error === undefined) return null;
  return cut((error instanceof Error && error.stack) || detailsOf(error), MAX_ERROR_LENGTH);
}

/** Every value is text, as the contracts have it. */
export function metadataOf(entry: LogEntry): Record<string, string> {
  const own = Object.entries(entry.metadata ?? {}).filter(([, value]) => value !== undefined);
  return {
    ConfigCorrelationId: entry.logName,
    DataCollection: toJson(entry.dataCollection ?? {}),
    InboundAdapter: "socketgd",
    InboundFileName: entry.fileName ?? "",
    InterchangeId: entry.interchangeId,
    ManualResendCount: "0",
    Started: entry.at.toISOString(),
    TransactionType: entry.transactionType ?? "",
    UserDefinedProperties: toJson(entry.userDefinedProperties ?? {}),
    ...Object.fromEntries(own.map(([name, value]) => [name, typeof value === "string" ? value : toJson(value)])),
  };
}

function fileNameOf({ fileName, interchangeId }: LogEntry, { content }: SinkView): string {
  return fileName ?? `${interchangeId.replace(/[^\w-]/g, "_")}.${content?.extension ?? "txt"}`;
}

/** An error and the mark of a cut are shown even by a sink that wants no metadata. */
function metadataFor(entry: LogEntry, view: SinkView, error: string | null): Record<string, string> | null {
  const cutFromBytes = view.content?.cutFromBytes;
  if (!view.metadata && error === null && !cutFromBytes) return null;
  return {
    ...(view.metadata && metadataOf(entry)),
    ...(error !== null && { ErrorMessage: error }),
    ...(cutFromBytes && { ContentCutFromBytes: String(cutFromBytes) }),
  };
}

function withError(error: string | null, content: string | undefined): string | null {
  if (error === null || content === undefined) return content ?? error;
  return `Information:\n${error}\n\n${"-".repeat(23)}\n\nFileContent:\n${content}`;
}

/** The error goes in the metadata if there is any, and otherwise before the content or in its place. */
function archeoRecord(entry: LogEntry, view: SinkView): ArcheoRecord {
  const error = errorText(entry);
  return {
    transactionId: entry.interchangeId,
    transactionType: entry.transactionType ?? "",
    messageType: view.messageType ?? entry.origin,
    transactionTag: view.tag,
    processed: entry.at.toISOString(),
    sender: entry.sender ?? "",
    receiver: entry.receiver ?? "",
    description: view.description ?? entry.message,
    fileName: fileNameOf(entry, view),
    status: entry.status,
    bodyContent: withError(view.metadata ? null : error, view.content?.text),
    metadata: metadataFor(entry, view, view.metadata ? error : null),
  };
}

function archeoStep(entry: LogEntry, view: SinkView): ArcheoStep {
  const { content } = view;
  const step = archeoRecord(entry, view);
  return {
    ...step,
    // Archeo refuses a step that has no transaction type.
    transactionType: step.transactionType || entry.origin,
    bodyContent: content?.encoding === "utf-8" ? Buffer.from(content.text).toString("base64") : content?.text,
    metadata: metadataFor(entry, view, errorText(entry)) ?? undefined,
  };
}

function internalRecord(entry: LogEntry, view: SinkView): InternalRecord {
  return {
    interchangeId: entry.interchangeId,
    secondaryContent: errorText(entry),
    fileName: fileNameOf(entry, view),
    logContentEncoding: view.content?.encoding ?? "utf-8",
    status: entry.status,
    message: view.description ?? entry.message,
    receiverId: entry.receiver ?? "",
    senderId: entry.sender ?? "",
    eventFired: entry.at.toISOString(),
    customTag: view.tag,
    environment: entry.environment,
    eventOrigin: view.messageType ?? entry.origin,
    transactionType: entry.transactionType ?? "",
    order: entry.order,
    direction: entry.direction,
    logLevel: entry.level,
    metadata: metadataFor(entry, view, null),
    useCustomDirectionalValues: view.messageType !== undefined || view.description !== undefined,
    ...(view.content && { logContent: view.content.text }),
  };
}

interface Contract {
  record(entry: LogEntry, view: SinkView): object;
  /** Says what is hosted, and how the record then differs. The view has no content. */
  upload(entry: LogEntry, view: SinkView, whole: Content["whole"]): Upload;
}

export const CONTRACTS = {
  archeo: {
    record: archeoRecord,
    upload(entry, view, whole) {
      const error = errorText(entry);
      // An error before binary content would spoil the file.
      const joinsError = typeof whole === "string" && !view.metadata;
      return {
        field: "bodyContent",
        without: view.metadata ? null : error,
        content: joinsError ? withError(error, whole) : whole,
        metadata: metadataFor(entry, view, joinsError ? null : error),
      };
    },
  },
  "archeo-api": {
    record: archeoStep,
    upload(entry, view, content) {
      const { metadata } = archeoStep(entry, view);
      return { field: "bodyContent", uriField: "contentURI", without: undefined, content, metadata };
    },
  },
  internal: {
    record: internalRecord,
    upload(entry, view, content) {
      return { field: "logContent", without: null, content, metadata: metadataFor(entry, view, null) };
    },
  },
} satisfies Record<string, Contract>;
