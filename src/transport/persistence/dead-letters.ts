import { decodeBody, encodeBody, REJECTED, type MessageBody } from "../../protocol/codec.js";
import { unbundle } from "../../protocol/decode.js";
import { invalidArgument, SocketGDError, type Delivered } from "../../protocol/errors.js";
import type { Limits } from "../../protocol/limits.js";
import { bundle } from "../../protocol/msgpack.js";
import { isSecret } from "../observers.js";
import type { Pending } from "../sending/pending.js";
import type { Awaitable, Row, RowWrite, Store } from "./store.js";
import type { DeadLetter, ObservedMessage } from "../types.js";

export const DEAD_LETTERS = "dead-letters";
const MAX_ID_LENGTH = 512;
const DROPPED_ON_PURPOSE = ["ABORTED", "CLEARED", "PEER_REMOVED"];

export type DeadLetterHeader = [
  name: string,
  key: string,
  code: string,
  reason: string,
  delivered: Delivered,
  at: number,
  /** In a client's store, the only user that may read it. */
  user?: string,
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
  user?: string,
): RowWrite {
  message.acceptedAt ||= now;
  const secret = isSecret(headers);
  // A handler's error may quote the payload.
  const reason = secret && error.code === "REJECTED" ? "The receiver rejected it." : error.message;
  const header: DeadLetterHeader = [name, key, error.code, reason, error.delivered ?? "unknown", now];
  if (user !== undefined) header.push(user);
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
  return failure ? !DROPPED_ON_PURPOSE.includes(failure.code) : outcome?.[0] === REJECTED;
}

export const NOT_RESENDABLE = {
  secret: "A secret message's payload was not kept. Send it afresh.",
  lost: "The store lost this message's payload. Send it afresh.",
  received: "The peer sent this one. Handle its data, then remove it.",
};

function notResendable(reason: keyof typeof NOT_RESENDABLE): SocketGDError {
  return new SocketGDError("INVALID_ARGUMENT", NOT_RESENDABLE[reason], { cause: { reason } });
}

export function requireResendable(letter: DeadLetter): void {
  if (isSecret(letter.headers)) throw notResendable("secret");
  if (letter.code === "NO_LISTENER") throw notResendable("received");
  if (letter.code === "STATE_LOST") throw notResendable("lost");
}

export function openDeadLetter({ key: id, value }: Row): { letter: DeadLetter; body: Uint8Array } {
  const { header, bodies } = unbundle<DeadLetterHeader>(value);
  const [name, key, code, reason, delivered, at] = header;
  const [event, data, headers = {}] = decodeBody<MessageBody>(bodies[0]);
  const letter = { id, name, key, event, data, headers, code, reason, delivered, failedAt: new Date(at) };
  return { letter, body: bodies[0] };
}

export async function findDeadLetter(store: Store, id: string): Promise<Row | undefined> {
  if (typeof id !== "string" || !id || id.length > MAX_ID_LENGTH) throw invalidArgument("Pass a dead letter's id.");
  const [value] = await store.getRows(DEAD_LETTERS, [id]);
  return value && { key: id, value };
}
