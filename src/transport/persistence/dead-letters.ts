import { encodeBody, REJECTED } from "../../protocol/codec.js";
import type { Delivered, SocketGDError } from "../../protocol/errors.js";
import type { Limits } from "../../protocol/limits.js";
import { bundle } from "../../protocol/msgpack.js";
import { isSecret } from "../observers.js";
import type { Pending } from "../sending/pending.js";
import type { Awaitable, RowWrite, Store } from "./store.js";
import type { ObservedMessage } from "../types.js";

export const DEAD_LETTERS = "dead-letters";

export type DeadLetterHeader = [
  name: string,
  key: string,
  code: string,
  reason: string,
  delivered: Delivered,
  at: number,
];

/** Sorts by age, and is the same when the same failure is written twice. */
export function deadLetterId(message: Pending, name: string): string {
  return `${String(message.acceptedAt).padStart(14, "0")}:${message.key}:${name}`;
}

export function deadLetterRow(
  message: Pending,
  { event, headers, name, key }: ObservedMessage,
  error: SocketGDError,
  limits: Limits,
  now: number,
): RowWrite {
  message.acceptedAt ||= now;
  const secret = isSecret(headers);
  // A handler's error may quote the payload.
  const reason = secret && error.code === "REJECTED" ? "The receiver rejected it." : error.message;
  const header: DeadLetterHeader = [name, key, error.code, reason, error.delivered ?? "unknown", now];
  const body = secret
    ? encodeBody([event, undefined, headers], { ...limits, maxMessageBytes: Infinity })
    : message.body;
  return { key: deadLetterId(message, name), value: bundle(header, [body]) };
}

export function writeDeadLetters(store: Store, rows: readonly RowWrite[], limits: Limits): Awaitable<unknown> {
  const maxRows = Math.min(limits.maxDeadLetters, Number.MAX_SAFE_INTEGER);
  const maxBytes = Math.min(limits.maxDeadLetterBytes, Number.MAX_SAFE_INTEGER);
  return store.writeRows(DEAD_LETTERS, rows, { maxRows, maxBytes });
}

/** Nobody is there to be told of the failure, and the application did not drop the message itself. */
export function isDeadLetter({ failure, outcome, reject }: Pending): boolean {
  if (reject) return false;
  return failure ? failure.code !== "ABORTED" && failure.code !== "CLEARED" : outcome?.[0] === REJECTED;
}
