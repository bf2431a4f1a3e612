// What a status or a network error means for a record. Errors name the origin only: a path or query may hold a secret.
import { textOf } from "../shared/errors.js";
import { DeliveryError } from "./failures.js";
import type { HttpResponse } from "./types.js";

const PASSING_STATUSES = [408, 421, 425, 429];
const STILL_RUNNING = /idempotency|in.progress|outstanding/i;

export function retryAfterMs({ headers: { date = "", "retry-after": header = "" } }: HttpResponse): number | undefined {
  // The oldest of HTTP's three forms of date names no zone, and would be read as local time.
  const timeOf = (text: string): number =>
    /^[a-z]{3}/i.test(text) ? Date.parse(text.replace(/( GMT)?$/, " GMT")) : NaN;
  // A date is by the server's clock, which need not agree with ours.
  const waitMs = /^\d+$/.test(header) ? Number(header) * 1000 : timeOf(header) - (timeOf(date) || Date.now());
  return waitMs > 0 ? waitMs : undefined;
}

function mayPass({ status, headers, body }: HttpResponse, isRepeat: boolean): boolean {
  const invitesRetry = headers["retry-after"] !== undefined;
  // A 409 is also the answer to a key whose first request is still running, and that request may yet fail. A first
  // attempt can meet it too, because the count of attempts restarts when the sender changes.
  if (status === 409) return isRepeat || invitesRetry || STILL_RUNNING.test(body.toString("latin1", 0, 4096));
  return status >= 500 || PASSING_STATUSES.includes(status) || (status === 413 && invitesRetry);
}

export function refusal(origin: string, response: HttpResponse, isRepeat: boolean): DeliveryError {
  const retry = mayPass(response, isRepeat);
  const remedy = retry ? "" : " Check the destination's URL, its auth and the record.";
  const details = { retry, retryAfterMs: retryAfterMs(response), response };
  return new DeliveryError("HTTP_STATUS", `${origin} answered ${response.status}.${remedy}`, details);
}

export function unreachable(where: string, cause: unknown): DeliveryError {
  // OpenSSL's `reason` is its message without the file names and numbers.
  const { code = "", reason = textOf(cause) } = cause as { code?: string; reason?: string };
  const said = [code, reason.slice(0, 300)].filter(Boolean).join(": ");
  const remedy = /CERT|SSL|TLS|SIGNATURE/.test(code) ? " Check the server's certificate, tls.ca and tls.cert." : "";
  return new DeliveryError("UNREACHABLE", `Cannot reach ${where} (${said}).${remedy}`, { retry: true, cause });
}
