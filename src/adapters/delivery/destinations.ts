import { mkdir, open } from "node:fs/promises";
import { dirname, resolve, sep } from "node:path";
import type { SendOptions } from "../../index.js";
import { toJson } from "./encoding.js";
import { DeliveryError, invalid, requireKnown, requireText } from "./failures.js";
import { httpSender, type HttpDestination } from "./http.js";
import { INTERCHANGE_HEADER } from "./targets.js";

/** Marks a message that carries a record, and holds the record's id. Such a message is not logged or receipted. */
export const RECORD_HEADER = "socketgd-record";

/** What is queued. It is copied when it is pushed. */
export interface Parcel<Body = unknown> {
  /** Records with the same key are sent one at a time, in the order they were stored. */
  readonly key: string;
  readonly body: Body;
  /** The idempotency key: up to 200 visible ASCII characters. Random by default. */
  readonly id?: string;
  /** The correlation id that it is sent under. Default: the one it was pushed under. */
  readonly interchangeId?: string;
  /** These three go over the destination's own, for this record. */
  readonly url?: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly fileName?: string;
  /** Stored for the queue's hooks, and never sent. */
  readonly note?: unknown;
}

export interface Attempt {
  /** The same on every attempt, in every process. */
  readonly id: string;
  readonly key: string;
  /** From 1. */
  readonly attempt: number;
  /** Aborts when the attempt has timed out, or this process may no longer send. */
  readonly signal: AbortSignal;
}

/** A SocketGD, or `hub.to(name)`. */
export interface PeerLike {
  enqueue(event: string, data: unknown, options: SendOptions): Promise<unknown>;
  emitWithAck(event: string, data: unknown, options: SendOptions): Promise<unknown>;
}

export interface PeerDestination {
  readonly peer: PeerLike;
  readonly event: string;
}

/** Appends one line of JSON for each record. */
export interface FileDestination {
  readonly directory: string;
  readonly fileName: string;
}

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the body's shape is the caller's choice
export type FunctionDestination<Body = any> = (body: Body, attempt: Attempt) => unknown;

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as above
export type Destination<Body = any> = HttpDestination | PeerDestination | FileDestination | FunctionDestination<Body>;

export type Send<Body = unknown> = (parcel: Parcel<Body>, attempt: Attempt) => unknown;

function peerSender(destination: PeerDestination): Send {
  requireKnown(destination, ["peer", "event"], "a peer destination");
  const { peer } = destination;
  const event = requireText(destination.event, "event");
  if (typeof peer?.enqueue !== "function") throw invalid("Set peer to a SocketGD or to hub.to(name).");
  // A SocketGD without a store would lose the record in a crash, so the queue keeps it until it is acked.
  const method = "store" in peer && !peer.store ? "emitWithAck" : "enqueue";
  return async ({ body, headers, interchangeId }, { id, signal }) => {
    const own = { [RECORD_HEADER]: id, ...(interchangeId && { [INTERCHANGE_HEADER]: interchangeId }) };
    try {
      await peer[method](event, body, { signal, headers: { ...headers, ...own } });
    } catch (cause) {
      const { code, message } = cause as DeliveryError;
      const final = ["REJECTED", "UNENCODABLE", "MESSAGE_TOO_LARGE", "RESERVED_EVENT", "INVALID_ARGUMENT"];
      throw new DeliveryError(code, message, { retry: !final.includes(code), cause });
    }
  };
}

async function appendLine(path: string, line: string): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  const file = await open(path, "a+");
  try {
    // A crash can leave half a line, which must not swallow this one.
    const { size } = await file.stat();
    const torn = size > 0 && (await file.read(Buffer.alloc(1), 0, 1, size - 1)).buffer[0] !== 0x0a;
    await file.appendFile(`${torn ? "\n" : ""}${line}\n`);
    await file.datasync();
  } finally {
    await file.close();
  }
}

function fileSender(destination: FileDestination): Send {
  requireKnown(destination, ["directory", "fileName"], "a file destination");
  const directory = resolve(requireText(destination.directory, "directory"));
  requireText(destination.fileName, "fileName");
  let last: Promise<unknown> = Promise.resolve();
  return ({ body, fileName = destination.fileName }) => {
    const path = resolve(directory, fileName);
    if (!path.startsWith(directory.endsWith(sep) ? directory : directory + sep)) {
      throw new DeliveryError("INVALID_ARGUMENT", "Use a fileName inside the directory.", { retry: false });
    }
    // One at a time, because a long line takes several writes.
    const written = last.then(() => appendLine(path, toJson(body)));
    last = written.catch(() => undefined);
    return written;
  };
}

/** Checks a destination, and returns the function that makes one attempt on it. */
export function senderFor(destination: Destination): Send {
  if (typeof destination === "function") return ({ body }, attempt) => destination(body, attempt);
  if (typeof destination === "object" && destination) {
    if ("url" in destination) return httpSender(destination);
    if ("peer" in destination) return peerSender(destination);
    if ("directory" in destination) return fileSender(destination);
  }
  throw invalid("Pass a destination: { url }, { peer, event }, { directory, fileName } or a function.");
}
