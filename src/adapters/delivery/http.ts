import { validateHeaderName, validateHeaderValue } from "node:http";
import { bytesOf, charsetOf } from "../shared/encoding.js";
import { invalid, requireCount, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import { DeliveryError } from "./failures.js";
import { agentFor, type TlsOptions } from "../shared/http-agent.js";
import { ACCEPTED_CODINGS, Canceller, type HttpAnswer } from "./http-exchange.js";
import { unreachable } from "./http-failures.js";
import { follow } from "./http-redirects.js";
import type { Attempt, OutgoingRecord } from "./types.js";

export type { HttpAnswer, TlsOptions };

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
  /** The limit holds before and after decompression. The default is 1 MiB. */
  readonly maxResponseBytes?: number;
  /** A private authority and a client certificate, which are never written to the store. */
  readonly tls?: TlsOptions;
  /** Requests go through a CONNECT tunnel at this URL, which may hold a user and a password. */
  readonly proxy?: string;
  /** Sends `Idempotency-Key` in quotes, as the IETF draft asks. Most services take it bare, which is the default. */
  readonly quoteIdempotencyKey?: boolean;
}

export const HTTP_OPTIONS = [
  ...["url", "method", "headers", "auth", "timeoutMs", "maxResponseBytes"],
  ...["tls", "proxy", "quoteIdempotencyKey"],
];
const METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const CLIENT_HEADERS = { "user-agent": "socketgd", "accept-encoding": ACCEPTED_CODINGS };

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

/** A later header replaces an earlier one in any case of letters. A null is left out, not sent as "null". */
function mergeHeaders(...sets: (Readonly<Record<string, string | undefined>> | undefined)[]): Record<string, string> {
  const merged = new Map<string, string>();
  for (const set of sets) {
    for (const [name, value] of Object.entries(set ?? {})) if (value != null) merged.set(name.toLowerCase(), value);
  }
  return Object.fromEntries(merged);
}

export function contentTypeOf(body: unknown): string {
  if (body instanceof Uint8Array) return "application/octet-stream";
  return typeof body === "string" ? "text/plain; charset=utf-8" : "application/json";
}

/** Text goes out as UTF-8, so a server that is told another charset would misread all of it that is not ASCII. */
function encodeBody(body: unknown, contentType: string): Uint8Array {
  const bytes = bytesOf(body);
  const charset = charsetOf(contentType) ?? "utf-8";
  if (body instanceof Uint8Array || /^utf-?8$/.test(charset)) return bytes;
  if (!/^utf-?(16|32)/.test(charset) && bytes.every((byte) => byte < 0x80)) return bytes;
  const text = `Text is sent as UTF-8, but Content-Type says ${charset}. Correct the header, or pass bytes.`;
  throw new DeliveryError("INVALID_ARGUMENT", text, { retry: false });
}

/** Checks the settings, and returns the function that makes one attempt. */
export function httpSender(
  destination: HttpDestination,
  defaultTypeOf = contentTypeOf,
): (record: OutgoingRecord, attempt: Attempt) => Promise<HttpAnswer> {
  requireKnown(destination, HTTP_OPTIONS, "an HTTP destination");
  if (!/^https?:\/\/[^/?#{]+([/?#]|$)/i.test(requireText(destination.url, "url")) || !URL.canParse(destination.url)) {
    throw invalid("Set url to an absolute http or https URL, with no macro in its host or port.");
  }
  const method = requireOneOf(String(destination.method ?? "POST").toUpperCase(), METHODS, "method");
  const timeoutMs = requireCount(destination.timeoutMs ?? 30_000, "timeoutMs");
  const maxResponseBytes = requireCount(destination.maxResponseBytes ?? 1024 * 1024, "maxResponseBytes");
  const quotesKey = requireOneOf(destination.quoteIdempotencyKey ?? false, [true, false], "quoteIdempotencyKey");
  const auth = authHeader(destination.auth);
  checkHeaders({ ...destination.headers, ...auth });
  const agent = agentFor(new URL(destination.url), destination.tls, destination.proxy);
  const route = destination.proxy === undefined ? "" : " through the proxy";

  return async (record, { id, attempt, signal }) => {
    const address = record.url ?? destination.url;
    if (!URL.canParse(address)) throw new DeliveryError("INVALID_ARGUMENT", "The URL is not valid.", { retry: false });
    const url = new URL(address);
    const hasBody = method !== "GET" && record.body !== undefined;
    const own = {
      "content-type": hasBody ? defaultTypeOf(record.body) : undefined,
      "idempotency-key": quotesKey ? JSON.stringify(id) : id,
    };
    const headers = mergeHeaders(CLIENT_HEADERS, own, destination.headers, record.headers, auth);
    const body = hasBody ? encodeBody(record.body, headers["content-type"]) : undefined;

    const canceller = new Canceller();
    const timer = setTimeout(canceller.cancel, timeoutMs);
    signal.addEventListener("abort", canceller.cancel);
    function failureOf(cause: unknown): DeliveryError {
      if (cause instanceof DeliveryError) return cause;
      return unreachable(url.origin + route, canceller.isCancelled ? new Error(`no answer in ${timeoutMs} ms`) : cause);
    }
    try {
      signal.throwIfAborted();
      const request = { method, headers, body, canceller, agent, maxResponseBytes };
      return await follow(url, request, { isRepeat: attempt > 1, maxWaitMs: timeoutMs / 10, failureOf });
    } catch (cause) {
      throw failureOf(cause);
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", canceller.cancel);
    }
  };
}
