// The backend keeps each task in its store and sends only a ticket, which is the task's id and kind. The connector
// pulls the input when it has room. So no handler runs long, and no credential is written on the connector's machine.
import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import type { Headers } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import type { Failure } from "./errors.js";
import type { Approval, Fields, Progress, TaskKind } from "./types.js";

export const WIRE_VERSION = 1;
export const TICKET_EVENT = "connector:task";
export const REFRESH_EVENT = "connector:refresh";
export const MAX_LISTED_TICKETS = 10_000;
export const PART_BYTES = 512 * 1024;

export interface Ticket {
  readonly taskId: string;
  readonly task: TaskKind;
  readonly headers?: Readonly<Headers>;
}

export type Outcome = { readonly value: Fields; readonly failure?: undefined } | { readonly failure: Failure };

export interface Bulk {
  readonly bulkId: string;
  readonly sourceIdPath: string;
  readonly approvals: Approval[];
}

export type KnownEntry = [sourceId: string | null, id: unknown, syncver: unknown, sync: unknown, deleted: boolean];

type About<Request> = Request & { taskId: string };

/** The connector sends each of these calls as the event `connector:<name>`. Every one may be repeated. */
export interface Calls {
  hello(request: { version: number }): { blConfig?: Fields; tickets: Ticket[] };
  /** The reply is null if the task is over. `inherited` says that a connector with another journal began the action. */
  pull(request: About<{ journalId: string; key: Uint8Array }>): { sealed: Uint8Array; inherited: boolean } | null;
  /** This call comes just before an action goes to the BL. It gives false if another journal began the action. */
  begin(request: About<{ journalId: string }>): boolean;
  known(request: About<{ page: number; sourceIdPath: string }>): KnownEntry[];
  knownRecords(request: About<{ page: number; indexes: number[] }>): Approval[];
  /** The reply is false if the caller has not taken the bulk yet. */
  bulk(request: About<Bulk>): boolean;
  part(request: About<{ index: number; totalBytes: number; bytes: Uint8Array }>): void;
  progress(request: Progress): void;
  result(request: About<{ outcome: Outcome; late: boolean }>): void;
}

export type Request<Name extends keyof Calls> = Parameters<Calls[Name]>[0];
export type Reply<Name extends keyof Calls> = ReturnType<Calls[Name]>;

export const eventOf = (call: string): string => `connector:${call}`;

/** The transport marks its own messages with headers, which must not spread to others. */
export function ownHeaders(headers: Readonly<Headers> = {}): Headers {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !name.startsWith("socketgd-")));
}

const CIPHER = "aes-256-gcm";
const IV_BYTES = 12;
const TAG_BYTES = 16;

export const newSealKey = (): Uint8Array => randomBytes(32);

/**
 * The hub stores a reply until its receiver confirms it, which a killed connector never does. It does not store the
 * request, so under the request's key that leftover gives no credentials away.
 */
export function seal(value: unknown, key: Uint8Array): Uint8Array {
  const iv = randomBytes(IV_BYTES);
  const cipher = createCipheriv(CIPHER, key, iv);
  return Buffer.concat([iv, cipher.update(encodeRow(value)), cipher.final(), cipher.getAuthTag()]);
}

export function unseal<Value>(sealed: Uint8Array, key: Uint8Array): Value {
  const decipher = createDecipheriv(CIPHER, key, sealed.subarray(0, IV_BYTES)).setAuthTag(sealed.subarray(-TAG_BYTES));
  return decodeRow(Buffer.concat([decipher.update(sealed.subarray(IV_BYTES, -TAG_BYTES)), decipher.final()]));
}
