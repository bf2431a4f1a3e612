import { SocketGDError } from "../../index.js";
import type { HttpResponse } from "./http.js";

interface FailureDetails {
  readonly retry: boolean;
  readonly retryAfterMs?: number;
  readonly response?: HttpResponse;
  readonly cause?: unknown;
}

/** One failed attempt. Anything else that a destination throws is retried, unless it has `retry: false`. */
export class DeliveryError extends SocketGDError {
  readonly retry: boolean;
  readonly retryAfterMs?: number;
  declare readonly response?: HttpResponse;

  constructor(code: string, message: string, { retry, retryAfterMs, response, cause }: FailureDetails) {
    super(code, message, { cause });
    this.retry = retry;
    this.retryAfterMs = retryAfterMs;
    // Not enumerable, so that printing the error does not print the body.
    Object.defineProperty(this, "response", { value: response });
  }
}

export function textOf(thrown: unknown): string {
  try {
    return String((thrown as Error | null)?.message ?? thrown);
  } catch {
    return "unknown error";
  }
}

export function asDeliveryError(cause: unknown): DeliveryError {
  if (cause instanceof DeliveryError) return cause;
  const retry = (cause as { retry?: unknown } | null)?.retry !== false;
  return new DeliveryError("DESTINATION_FAILED", `The destination failed: ${textOf(cause)}`, { retry, cause });
}

export function asError(cause: unknown, code: string, what: string): SocketGDError {
  return cause instanceof SocketGDError ? cause : new SocketGDError(code, `${what}: ${textOf(cause)}`, { cause });
}

export function invalid(message: string): SocketGDError {
  return new SocketGDError("INVALID_ARGUMENT", message);
}

/** Refuses a misspelt option, which would otherwise be ignored. */
export function requireKnown(options: unknown, known: readonly string[], what: string): void {
  if (typeof options !== "object" || !options) throw invalid(`Pass an object as ${what}.`);
  const stray = Object.keys(options).find((key) => !known.includes(key));
  if (stray !== undefined) throw invalid(`"${stray}" is not known in ${what}. Use: ${known.join(", ")}.`);
}

export function requireOneOf<Value>(value: unknown, allowed: readonly Value[], what: string): Value {
  if (allowed.includes(value as Value)) return value as Value;
  throw invalid(`Set ${what} to one of: ${allowed.join(", ")}.`);
}

export function requireText(value: unknown, what: string): string {
  if (typeof value === "string" && value !== "") return value;
  throw invalid(`Set ${what} to a string that is not empty.`);
}

export function requireCount(value: unknown, what: string, min = 1, max = 2 ** 31 - 1): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
  throw invalid(`Set ${what} to a whole number from ${min} to ${max}.`);
}

export type Report = (error: SocketGDError) => void;

/** Never throws. Without a listener each code is printed once a minute, so a flood cannot fill a log. */
export function reporter(onError?: (error: SocketGDError) => unknown): Report {
  if (onError !== undefined && typeof onError !== "function") throw invalid("Pass a function as onError.");
  const printedAt = new Map<string, number>();
  const print: Report = ({ code, message }) => {
    if (Date.now() - (printedAt.get(code) ?? 0) < 60_000) return;
    printedAt.set(code, Date.now());
    console.warn(`socketgd: ${code}: ${message}`);
  };
  return onError ? (error) => void (async () => onError(error))().catch(() => print(error)) : print;
}
