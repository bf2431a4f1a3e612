import type { Rejection } from "../protocol/codec.js";
import type { ResetReason } from "../protocol/endpoint.js";
import { messageOf, SocketGDError, type Delivered, type ErrorDetails } from "../protocol/errors.js";
import type { TransportEvents } from "./types.js";

const MAX_REJECTION_LENGTH = 4096;

const EXPLANATIONS = {
  ABORTED: "was aborted by its signal, cancel() or a rollback",
  CLEARED: "was dropped by clearPending() or erase()",
  CLOSED: "was not settled before close(). Await drained() first",
  EXPIRED: "was not settled within its ttlMs. Check the other side, or allow more time",
  IDENTITY_CHANGED: "cannot be sent from a store that holds another user's messages. Give each user a name",
  MESSAGE_TOO_LARGE: "is over the other side's limit. Split it, or raise maxMessageBytes (for 1.x, maxHttpBufferSize)",
  OUTBOX_FULL: "found no room. Await enqueue(), or raise maxPendingMessages, maxPendingBytes or maxWaitingCalls",
  PEER_EXPIRED: "outlived its peer, which stayed away too long or cannot return",
  PEER_REMOVED: "was dropped when its peer was removed",
  RESERVED_EVENT: "has a name that socket.io 2.5 cannot send to a 1.x peer. Choose another",
  STATE_LOST: "is no longer in the store. Check the store's eviction and persistence settings",
  STORE_FORMAT: "cannot be stored in a format of a newer socketgd. Upgrade, or use another store",
  STORE_UNAVAILABLE: "could not be stored. Repair the store, then send it again",
  SUPERSEDED: "was not settled before another owner took this name. Send through the new owner",
  TOO_MANY_ATTEMPTS: "reached maxAttempts. See why the receiver dies on it",
  UNENCODABLE: "or its reply does not suit a 1.x peer. Leave out BigInt and deep nesting",
} as const;

export type FailureCode = keyof typeof EXPLANATIONS;

export function failure(
  code: FailureCode,
  about: ErrorDetails & { event: string; delivered: Delivered },
): SocketGDError {
  const because = about.cause instanceof SocketGDError ? ` (${about.cause.message})` : "";
  return new SocketGDError(code, `The message "${about.event}" ${EXPLANATIONS[code]}.${because}`, about);
}

/** What a handler threw stays beside its rejection and not in it, so that only this side's observers get it. */
const thrownBehind = new WeakMap<Rejection, ErrorOptions>();

/** What crosses the wire of a handler's error: its message and code, never its stack or its other fields. */
export function rejectionOf(error: unknown, thrown = error): Rejection {
  const rejection: Rejection = { message: messageOf(error ?? "no reason given").slice(0, MAX_REJECTION_LENGTH) };
  const code = (error as { code?: unknown } | null)?.code;
  if (typeof code === "string") rejection.code = code.slice(0, MAX_REJECTION_LENGTH);
  if (typeof code === "number") rejection.code = code;
  thrownBehind.set(rejection, { cause: thrown });
  return rejection;
}

export function rejected(rejection: Rejection, about: { event: string; key: string }): SocketGDError {
  const { message, code } = rejection;
  const cause = Object.assign(new Error(message, thrownBehind.get(rejection)), { code });
  const text = `The receiver rejected "${about.event}": ${message}`;
  return new SocketGDError("REJECTED", text, { ...about, cause, delivered: "yes" });
}

const RESETS: Record<ResetReason, string> = {
  "peer-restarted": "The other side started afresh",
  "peer-lost-state": "The other side lost some of its state",
  "store-lost-state": "The store lost some of this side's state",
  "identity-changed": "The hub now takes this client for another user",
};

export function resetError(reason: ResetReason): TransportEvents["reset"][0] {
  const error = new SocketGDError("STATE_LOST", `${RESETS[reason]}. Sync again whatever depended on it.`);
  return Object.assign(error, { reason });
}

export function noProgress(sessions: number): SocketGDError {
  const text = `${sessions} connections in a row ended before any message got through. Check the network and any proxy.`;
  return new SocketGDError("NO_PROGRESS", text);
}

export function brokenInvariant(invariant: string): SocketGDError {
  return new SocketGDError("INTERNAL", `socketgd broke a rule of its own: ${invariant}. Please report this.`);
}

export function storeError(cause: unknown): SocketGDError {
  if (cause instanceof SocketGDError) return cause;
  return new SocketGDError("STORE_UNAVAILABLE", `The store failed (${messageOf(cause)}). Check it.`, { cause });
}
