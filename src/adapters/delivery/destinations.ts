import { mkdir, open } from "node:fs/promises";
import { dirname, resolve, sep } from "node:path";
import type { SendOptions } from "../../index.js";
import { toJson } from "../shared/encoding.js";
import { invalid, requireKnown, requireText } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { INTERCHANGE_HEADER } from "../shared/targets.js";
import { DeliveryError, FINAL_SEND_CODES } from "./failures.js";
import { httpSender, type HttpDestination } from "./http.js";
import type { Attempt, OutgoingRecord } from "./types.js";

/** This header holds the id of the record that a message carries. Such a message is not logged or receipted. */
export const RECORD_HEADER = "socketgd-record";

/** A SocketGD fits this interface, and so does `hub.to(name)`. */
export interface PeerLike {
  enqueue(event: string, data: unknown, options: SendOptions): Promise<unknown>;
  emitWithAck(event: string, data: unknown, options: SendOptions): Promise<unknown>;
}

export interface PeerDestination {
  readonly peer: PeerLike;
  readonly event: string;
}

/** A file destination gets one line of JSON for each record. */
export interface FileDestination {
  readonly directory: string;
  readonly fileName: string;
}

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the body's shape is the caller's choice
export type FunctionDestination<Body = any> = (body: Body, attempt: Attempt) => unknown;

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as above
export type Destination<Body = any> = HttpDestination | PeerDestination | FileDestination | FunctionDestination<Body>;

export type Send<Body = unknown> = (record: OutgoingRecord<Body>, attempt: Attempt) => unknown;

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
      throw new DeliveryError(code, message, { retry: !FINAL_SEND_CODES.includes(code), cause });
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
  const mutex = new KeyedMutex();
  return ({ body, fileName = destination.fileName }) => {
    const path = resolve(directory, fileName);
    if (!path.startsWith(directory.endsWith(sep) ? directory : directory + sep)) {
      throw new DeliveryError("INVALID_ARGUMENT", "Use a fileName inside the directory.", { retry: false });
    }
    // Lines are appended one at a time, because a long line takes several writes.
    return mutex.run(directory, () => appendLine(path, toJson(body)));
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

/** Gives an HTTP destination the method PUT, unless it names its own. */
export function preferPut<Body>(destination: Destination<Body>): Destination<Body> {
  const isHttp = typeof destination === "object" && destination && "url" in destination;
  return isHttp ? { method: "PUT", ...destination } : destination;
}
