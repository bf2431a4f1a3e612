import { request as plainRequest, validateHeaderName, validateHeaderValue } from "node:http";
import { request as secureRequest } from "node:https";
import { bytesOf } from "../shared/encoding.js";
import { invalid, requireCount, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import { DeliveryError } from "./failures.js";
import type { Attempt, HttpResponse, OutgoingRecord } from "./types.js";

export type HttpAuth =
  | { readonly type: "basic"; readonly username: string; readonly password: string }
  | { readonly type: "bearer"; readonly token: string }
  | { readonly type: "api-key"; readonly key: string; readonly header?: string };

export interface HttpDestination {
  readonly url: string;
  /** The default is POST. */
  readonly method?: string;
  readonly headers?: Readonly<Record<string, string>>;
  /** The credentials are never written to the store. */
  readonly auth?: HttpAuth;
  /** The timeout covers the whole exchange, redirects and body included. The default is 30,000. */
  readonly timeoutMs?: number;
  /** The default is 1 MiB. */
  readonly maxResponseBytes?: number;
}

export const HTTP_OPTIONS = ["url", "method", "headers", "auth", "timeoutMs", "maxResponseBytes"];
const METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;

function authHeader(auth: HttpAuth | undefined): Record<string, string> {
  if (auth === undefined) return {};
  requireOneOf(auth?.type, ["basic", "bearer", "api-key"], "auth.type");
  if (auth.type === "bearer") return { authorization: `Bearer ${requireText(auth.token, "auth.token")}` };
  if (auth.type === "api-key") return { [auth.header ?? "x-api-key"]: requireText(auth.key, "auth.key") };
  if (requireText(auth.username, "auth.username").includes(":") || typeof auth.password !== "string") {
    throw invalid("Basic auth needs a username without a colon, and a password that is a string.");
  }
  return { authorization: `Basic ${Buffer.from(`${auth.username}:${auth.password}`).toString("base64")}` };
}

export function checkHeaders(headers: Readonly<Record<string, string>>): void {
  for (const [name, value] of Object.entries(headers)) {
    try {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    } catch {
      throw invalid(`The header ${JSON.stringify(name)} cannot be sent. Use Latin-1 text without line breaks.`);
    }
  }
}

function retryAfterMs(header: string | undefined): number | undefined {
  const waitMs = /^\d+$/.test(header ?? "") ? Number(header) * 1000 : Date.parse(header ?? "") - Date.now();
  return waitMs > 0 ? waitMs : undefined;
}

/** Errors name the origin only: a path or query may hold a secret. */
function refusal(origin: string, response: HttpResponse): DeliveryError {
  const { status, headers } = response;
  const retry = status === 408 || status === 429 || status >= 500;
  const remedy = retry ? "" : " Check the destination's URL, its auth and the record.";
  const details = { retry, retryAfterMs: retryAfterMs(headers["retry-after"]), response };
  return new DeliveryError("HTTP_STATUS", `${origin} answered ${status}.${remedy}`, details);
}

interface Exchange {
  readonly method: string;
  readonly headers: Record<string, string>;
  readonly body?: Uint8Array;
  readonly signal: AbortSignal;
  readonly maxBytes: number;
}

function exchange(url: URL, { body, maxBytes, ...options }: Exchange): Promise<HttpResponse & { cut: boolean }> {
  return new Promise((resolve, reject) => {
    const request = (url.protocol === "https:" ? secureRequest : plainRequest)(url, options, (response) => {
      const chunks: Buffer[] = [];
      let size = 0;
      const finish = (cut: boolean): void =>
        resolve({ status: response.statusCode ?? 0, headers: response.headers, body: Buffer.concat(chunks), cut });
      response.on("error", reject).on("end", () => finish(false));
      response.on("data", (chunk: Buffer) => {
        if ((size += chunk.length) <= maxBytes) return void chunks.push(chunk);
        finish(true);
        response.destroy();
      });
    });
    if (body) request.setHeader("content-length", body.length);
    request.on("error", reject).end(body);
  });
}

/** Checks the settings, and returns the function that makes one attempt. */
export function httpSender(
  destination: HttpDestination,
): (record: OutgoingRecord, attempt: Attempt) => Promise<HttpResponse> {
  requireKnown(destination, HTTP_OPTIONS, "an HTTP destination");
  if (!/^https?:\/\/[^/?#{]+([/?#]|$)/i.test(requireText(destination.url, "url")) || !URL.canParse(destination.url)) {
    throw invalid("Set url to an absolute http or https URL, with no macro in its host or port.");
  }
  const method = requireOneOf(String(destination.method ?? "POST").toUpperCase(), METHODS, "method");
  const timeoutMs = requireCount(destination.timeoutMs ?? 30_000, "timeoutMs");
  const maxBytes = requireCount(destination.maxResponseBytes ?? 1024 * 1024, "maxResponseBytes");
  const auth = authHeader(destination.auth);
  checkHeaders({ ...destination.headers, ...auth });

  async function follow(url: URL, request: Exchange): Promise<HttpResponse> {
    const { origin } = url;
    for (let redirects = 0; ; redirects++) {
      const { cut, ...response } = await exchange(url, request);
      const { status, headers } = response;
      if (status >= 200 && status < 300) {
        if (!cut) return response;
        const text = `${origin} took the record, but answered with over ${maxBytes} bytes. Raise maxResponseBytes.`;
        throw new DeliveryError("RESPONSE_TOO_LARGE", text, { retry: false });
      }
      if (!REDIRECTS.includes(status) || !headers.location) throw refusal(origin, response);
      const next = URL.canParse(headers.location, url.href) ? new URL(headers.location, url) : undefined;
      if (next?.origin !== origin || redirects === MAX_REDIRECTS) {
        const text = `${origin} redirects to another origin, or over ${MAX_REDIRECTS} times. Set url to the final address.`;
        throw new DeliveryError("REDIRECT_REFUSED", text, { retry: false });
      }
      url = next;
      // Only 303 says that the body was taken. Turning the others into a GET would lose the record.
      if (status === 303) request = { ...request, method: "GET", body: undefined };
    }
  }

  return async (record, { id, signal }) => {
    const address = record.url ?? destination.url;
    if (!URL.canParse(address)) throw new DeliveryError("INVALID_ARGUMENT", "The URL is not valid.", { retry: false });
    const url = new URL(address);
    const raw = record.body instanceof Uint8Array ? "application/octet-stream" : "text/plain; charset=utf-8";
    const type = typeof record.body === "string" || record.body instanceof Uint8Array ? raw : "application/json";
    const own = { "content-type": type, "idempotency-key": id };
    const headers = { ...own, ...destination.headers, ...record.headers, ...auth };
    const body = method === "GET" || record.body === undefined ? undefined : bytesOf(record.body);

    const stop = new AbortController();
    const abort = (): void => stop.abort();
    const timer = setTimeout(abort, timeoutMs);
    signal.addEventListener("abort", abort);
    try {
      signal.throwIfAborted();
      return await follow(url, { method, headers, body, signal: stop.signal, maxBytes });
    } catch (cause) {
      if (cause instanceof DeliveryError) throw cause;
      const reason = stop.signal.aborted ? `no answer in ${timeoutMs} ms` : (cause as NodeJS.ErrnoException).code;
      throw new DeliveryError("UNREACHABLE", `Cannot reach ${url.origin} (${reason}).`, { retry: true, cause });
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", abort);
    }
  };
}
