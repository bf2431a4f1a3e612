import type { IncomingHttpHeaders } from "node:http";

/** An OutgoingRecord is what a queue takes. The queue copies it at the push. */
export interface OutgoingRecord<Body = unknown> {
  /** Records with the same key are sent one at a time, in the order they were stored. */
  readonly key: string;
  readonly body: Body;
  /** The id is the idempotency key, of up to 200 visible ASCII characters. It is random by default. */
  readonly id?: string;
  /** The record is sent under this correlation id, or by default under the one that it was pushed under. */
  readonly interchangeId?: string;
  /** The URL, headers and file name override the destination's own for this record. */
  readonly url?: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly fileName?: string;
  /** The note is stored for the queue's hooks, and never sent. */
  readonly note?: unknown;
}

export type QueuedRecord<Body = unknown> = OutgoingRecord<Body> & { readonly id: string };

export interface Attempt {
  /** The id is the same on every attempt, in every process. */
  readonly id: string;
  readonly key: string;
  /** Attempts count from 1. */
  readonly attempt: number;
  /** The signal aborts when the attempt has timed out, or this process may no longer send. */
  readonly signal: AbortSignal;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}
