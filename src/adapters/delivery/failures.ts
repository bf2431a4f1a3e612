import { SocketGDError } from "../../index.js";
import { textOf } from "../shared/errors.js";
import type { HttpResponse } from "./types.js";

/** A send to a peer that failed with one of these codes would fail the same way again. */
export const FINAL_SEND_CODES = ["REJECTED", "UNENCODABLE", "MESSAGE_TOO_LARGE", "RESERVED_EVENT", "INVALID_ARGUMENT"];

interface FailureDetails {
  readonly retry: boolean;
  readonly retryAfterMs?: number;
  readonly response?: HttpResponse;
  readonly cause?: unknown;
}

/** A DeliveryError is one failed attempt. A destination's other errors are retried, unless they have `retry: false`. */
export class DeliveryError extends SocketGDError {
  readonly retry: boolean;
  readonly retryAfterMs?: number;
  declare readonly response?: HttpResponse;

  constructor(code: string, message: string, { retry, retryAfterMs, response, cause }: FailureDetails) {
    super(code, message, { cause });
    this.retry = retry;
    this.retryAfterMs = retryAfterMs;
    // The response is not enumerable, so that printing the error does not print the body.
    Object.defineProperty(this, "response", { value: response });
  }
}

export function asDeliveryError(cause: unknown): DeliveryError {
  if (cause instanceof DeliveryError) return cause;
  const retry = (cause as { retry?: unknown } | null)?.retry !== false;
  return new DeliveryError("DESTINATION_FAILED", `The destination failed: ${textOf(cause)}`, { retry, cause });
}
