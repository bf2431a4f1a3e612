// What a data frame says beside its bodies, in either of its forms.
import type { Revision } from "./lineage.js";
import type { Ranges } from "./ranges.js";

/** Messages with consecutive ids. Their keys are `origin:serial`, counting up; a null origin is the hello's. */
export type Run = [firstId: number, count: number, origin: string | null, firstSerial: number, redelivered: boolean];

/** A piece of a message (with its run of one) or of a reply (with its id). */
export type Fragment = [of: Run | number, offset: number, totalBytes: number];

export interface DataHeader {
  /** The tag is both nonces XORed, so a frame from any other session is ignored. */
  tag: number;
  sequence: number;
  /** The last sequence received from the peer. */
  receipt: number;
  /** Asks for a frame back at once. */
  ping: boolean;
  freedMessages: number;
  freedBytes: number;
  /** Own ids that will never be sent again, and whose replies can go. */
  done: Readonly<Ranges>;
  acks: Readonly<Ranges>;
  replyIds: readonly number[];
  runs: readonly Run[];
  fragment: Fragment | null;
  /** The revision of the sender's outbox that this and later frames speak for. */
  revision: Revision | undefined;
  /** Pairs of a kind and a value, from signals.ts. */
  signals?: number[];
}
