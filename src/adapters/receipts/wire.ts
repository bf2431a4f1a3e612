import type { Headers } from "../../index.js";
import { invalid } from "../shared/errors.js";
import type { ReceiptKind, Verdict } from "./types.js";

export const RECEIPT_EVENT = "$receipt";
export const REQUEST_HEADER = "socketgd-receipt-request";
/** On a resend, these headers give the first copy's key and the number of the resend. */
export const ORIGINAL_HEADER = "socketgd-receipt-original";
export const RESENDS_HEADER = "socketgd-receipt-resends";

const KINDS: readonly ReceiptKind[] = ["system", "application"];
export const MAX_REASON_LENGTH = 4096;
const MAX_ID_LENGTH = 150;

/** A receipt goes back to the sender in this form. */
export interface Envelope extends Verdict {
  readonly version: 1;
  readonly messageId: string;
}

export function requireKinds(kinds: readonly ReceiptKind[]): readonly ReceiptKind[] {
  if (Array.isArray(kinds) && kinds.length > 0 && kinds.every((kind) => KINDS.includes(kind))) return kinds;
  throw invalid('Ask for the receipts "system", "application" or both.');
}

/** Returns the headers that ask for receipts for one message. With no argument they ask for both kinds. */
export function requestReceipts(...kinds: ReceiptKind[]): Headers {
  return { [REQUEST_HEADER]: requireKinds(kinds.length > 0 ? kinds : KINDS).join(",") };
}

export function requestedKinds(headers: Readonly<Headers>): ReceiptKind[] {
  const named = headers[REQUEST_HEADER]?.split(",", 8);
  return named ? KINDS.filter((kind) => named.includes(kind)) : [];
}

export function resendsOf(headers: Readonly<Headers>): number {
  return /^\d{1,4}$/.test(headers[RESENDS_HEADER] ?? "") ? Number(headers[RESENDS_HEADER]) : 0;
}

export function isMessageId(id: unknown): id is string {
  return typeof id === "string" && id.length <= MAX_ID_LENGTH && /^[!-~]+$/.test(id);
}

export function readEnvelope(data: unknown): { messageId: string; verdict: Verdict } {
  const { version, messageId, kind, success, reason, result, mapped, resends } = (data ?? {}) as Envelope;
  const valid = version === 1 && isMessageId(messageId) && KINDS.includes(kind) && typeof success === "boolean";
  if (!valid || !Number.isInteger(resends) || resends < 0 || !(reason === undefined || typeof reason === "string")) {
    throw invalid("This is not a receipt that this version of socketgd can read.");
  }
  return {
    messageId,
    verdict: { kind, success, reason: reason?.slice(0, MAX_REASON_LENGTH), result, mapped, resends },
  };
}
