import { toJson } from "../shared/encoding.js";
import { textOf } from "../shared/errors.js";
import type { LogEntry, LogLevel, LogStatus } from "./events.js";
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

export interface Content {
  readonly text: string;
  readonly encoding: "utf-8" | "base64";
  readonly extension: string;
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

export function contentOf(content: unknown, maxLength: number): Content | undefined {
  if (content === undefined) return undefined;
  let text: string;
  try {
    if (content instanceof Uint8Array) text = new TextDecoder("utf-8", { fatal: true }).decode(content);
    else text = typeof content === "string" ? content : toJson(content);
  } catch (cause) {
    if (!(content instanceof Uint8Array)) return contentOf(`(not shown: ${textOf(cause)})`, maxLength);
    const fitting = content.subarray(0, Math.floor(maxLength / 4) * 3);
    return { text: Buffer.from(fitting).toString("base64"), encoding: "base64", extension: "bin" };
  }
  const first = /\S/.exec(text)?.[0];
  const extension = first === "<" ? "xml" : first === "{" || first === "[" ? "json" : "txt";
  return { text: cut(text, maxLength), encoding: "utf-8", extension };
}

export function errorText({ error }: LogEntry): string | null {
  if (error === undefined) return null;
  return cut((error instanceof Error && error.stack) || textOf(error), MAX_ERROR_LENGTH);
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

export function archeoRecord(entry: LogEntry, view: SinkView): ArcheoRecord {
  const error = errorText(entry);
  let bodyContent = view.content?.text ?? null;
  // The error goes in the metadata if there is any, and otherwise before the content or in its place.
  if (error !== null && !view.metadata) {
    bodyContent = view.content ? `Information:\n${error}\n\n${"-".repeat(23)}\n\nFileContent:\n${bodyContent}` : error;
  }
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
    bodyContent,
    metadata: view.metadata ? { ...metadataOf(entry), ...(error !== null && { ErrorMessage: error }) } : null,
  };
}

export function internalRecord(entry: LogEntry, view: SinkView): InternalRecord {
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
    metadata: view.metadata ? metadataOf(entry) : null,
    useCustomDirectionalValues: view.messageType !== undefined || view.description !== undefined,
    ...(view.content && { logContent: view.content.text }),
  };
}
