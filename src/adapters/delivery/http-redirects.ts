// Follows a request to its last answer. Nothing goes to another origin, so credentials stay with the one they are for.
import { setTimeout as sleep } from "node:timers/promises";
import { DeliveryError } from "./failures.js";
import { exchange, type HttpAnswer, type HttpRequest } from "./http-exchange.js";
import { refusal, retryAfterMs } from "./http-failures.js";

export interface RedirectHost {
  /** An earlier attempt may have reached the server. */
  readonly isRepeat: boolean;
  /** No wait within the attempt is longer than this. */
  readonly maxWaitMs: number;
  failureOf(cause: unknown): DeliveryError;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;
const RESULT_RETRY_DELAYS_MS = [250, 1000];
const RECORD_HEADERS = /^(content-.*|if-.*|digest|repr-digest|last-modified|idempotency-key)$/;
const LOGIN_PATH = /\/((log|sign)[-_]?[io]n|sso|saml2?|oauth2?|authorize)([/.;]|$)/i;
const LOGIN_MARKUP = /type=["']?password|<(title|h1)[^<>]{0,200}>[^<]{0,200}\b(log|sign)[ -]?[io]n\b/i;

function refused(origin: string, where: string): DeliveryError {
  const text = `${origin} redirects ${where}. Check auth, and set url to the final address.`;
  return new DeliveryError("REDIRECT_REFUSED", text, { retry: false });
}

/** A service has no reason to divert a record to a web page, but a 303 or a permanent move may well end at one. */
function isLoginPage({ status, headers, body }: HttpAnswer, redirects: readonly number[]): boolean {
  if (status === 401 && redirects.includes(303)) return true;
  const text = body.toString().trimStart();
  const isHtml = /html/i.test(headers["content-type"] ?? "") ? text.startsWith("<") : /^<(!doctype )?html/i.test(text);
  const isDiverted = status < 300 && (redirects.includes(302) || redirects.includes(307));
  return isHtml && (isDiverted || (status < 500 && LOGIN_MARKUP.test(text)));
}

function nextUrl(from: URL, location: string, redirects: readonly number[]): URL {
  const next = URL.canParse(location, from.href) ? new URL(location, from) : undefined;
  if (next?.origin !== from.origin) throw refused(from.origin, "to another origin");
  if (redirects.length > MAX_REDIRECTS) throw refused(from.origin, `over ${MAX_REDIRECTS} times`);
  if (LOGIN_PATH.test(next.pathname) && !LOGIN_PATH.test(from.pathname)) throw refused(from.origin, "to a login page");
  return next;
}

/** Resolves with a 2xx, or with a 303 whose result cannot be had. `redirects` has the statuses that led to `url`. */
export async function follow(
  url: URL,
  request: HttpRequest,
  host: RedirectHost,
  redirects: readonly number[] = [],
): Promise<HttpAnswer> {
  const answer = await exchange(url, request);
  const { status, headers, unread } = answer;
  if (!REDIRECTS.includes(status) || !headers.location) {
    if (redirects.length > 0 && isLoginPage(answer, redirects))
      throw refused(url.origin, "to what looks like a login page");
    if (status < 200 || status >= 300) throw refusal(url.origin, answer, host.isRepeat);
    if (unread?.code === "RESPONSE_TOO_LARGE") throw unread;
    return answer;
  }
  const route = [...redirects, status];
  const next = nextUrl(url, headers.location, route);
  const followWith = async (nextRequest: HttpRequest, waitMs = retryAfterMs(answer)): Promise<HttpAnswer> => {
    if (waitMs) await sleep(Math.min(waitMs, host.maxWaitMs), undefined, { signal: request.canceller.signal });
    return follow(next, nextRequest, host, route);
  };
  // Only 303 says that the body was taken. Turning the others into a GET would lose the record.
  if (status !== 303 || request.method === "GET") return followWith(request);
  const kept = Object.entries(request.headers).filter(([name]) => !RECORD_HEADERS.test(name));
  const get = { ...request, method: "GET", body: undefined, headers: Object.fromEntries(kept) };
  return resultOf(answer, (waitMs) => followWith(get, waitMs), host);
}

/** The record has been taken, so a failure here must not make the queue send it again. Only the GET is repeated. */
async function resultOf(
  seeOther: HttpAnswer,
  get: (waitMs?: number) => Promise<HttpAnswer>,
  host: RedirectHost,
): Promise<HttpAnswer> {
  let waitMs: number | undefined;
  for (let retries = 0; ; retries++) {
    try {
      return await get(waitMs);
    } catch (cause) {
      const unread = host.failureOf(cause);
      if (unread.code === "REDIRECT_REFUSED" || unread.code === "RESPONSE_TOO_LARGE") throw unread;
      if (!unread.retry || retries === RESULT_RETRY_DELAYS_MS.length) return { ...seeOther, unread };
      waitMs = unread.retryAfterMs ?? RESULT_RETRY_DELAYS_MS[retries];
    }
  }
}
