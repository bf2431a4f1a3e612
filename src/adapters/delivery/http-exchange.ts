// One request and its answer, with the answer's content codings removed. Node's client is used because undici 6 fails a
// request on an unasked-for 100 Continue, which RFC 9110 allows, and redials without end a proxy that hangs up.
import type { Agent, ClientRequest, IncomingMessage, RequestOptions } from "node:http";
import { promisify } from "node:util";
import { brotliDecompress, gunzip, inflate, inflateRaw } from "node:zlib";
import { textOf } from "../shared/errors.js";
import { DeliveryError } from "./failures.js";
import { clientFor, type TunnelOptions } from "../shared/http-agent.js";
import type { HttpResponse } from "./types.js";

/** A Canceller ends one attempt's requests and waits. A request is ended without a signal, which is costly to make. */
export class Canceller {
  isCancelled = false;
  private readonly controller = new AbortController();
  private request: ClientRequest | undefined;

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  watch(request: ClientRequest): void {
    this.request = request;
  }

  readonly cancel = (): void => {
    this.isCancelled = true;
    this.controller.abort();
    this.request?.destroy(this.signal.reason as Error);
  };
}

export interface HttpRequest {
  readonly method: string;
  /** The names are in lower case. */
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: Uint8Array;
  readonly canceller: Canceller;
  readonly agent?: Agent;
  readonly maxResponseBytes: number;
}

export interface HttpAnswer extends HttpResponse {
  /** This says why `body` is not the server's whole, decoded answer. The status holds all the same. */
  readonly unread?: DeliveryError;
}

export const ACCEPTED_CODINGS = "gzip, deflate, br";
const MAX_CODINGS = 3;

function decompress(coding: string, bytes: Buffer, maxOutputLength: number): Promise<Buffer> {
  const limit = { maxOutputLength };
  if (coding === "gzip" || coding === "x-gzip") return promisify(gunzip)(bytes, limit);
  if (coding === "br") return promisify(brotliDecompress)(bytes, limit);
  // Some servers leave out the zlib wrapper, whose first byte names method 8.
  if (coding === "deflate") return promisify((bytes[0] & 0x0f) === 8 ? inflate : inflateRaw)(bytes, limit);
  throw new Error(`the known codings are ${ACCEPTED_CODINGS}`);
}

async function decoded(body: Buffer, header: string, maxBytes: number): Promise<Buffer> {
  const codings = (header.toLowerCase().match(/[^\s,]+/g) ?? []).filter((coding) => coding !== "identity");
  if (codings.length > MAX_CODINGS) throw new Error(`over ${MAX_CODINGS} codings`);
  for (const coding of codings.reverse()) body = await decompress(coding, body, maxBytes);
  return body;
}

function tooLarge(origin: string, maxBytes: number): DeliveryError {
  const text = `${origin} took the record, but answered with over ${maxBytes} bytes. Raise maxResponseBytes.`;
  return new DeliveryError("RESPONSE_TOO_LARGE", text, { retry: false });
}

async function read(origin: string, incoming: IncomingMessage, maxBytes: number): Promise<HttpAnswer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of incoming as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > maxBytes) break;
    chunks.push(chunk);
  }
  const response = { status: incoming.statusCode ?? 0, headers: incoming.headers, body: Buffer.concat(chunks) };
  if (size > maxBytes) return { ...response, unread: tooLarge(origin, maxBytes) };
  const coding = response.headers["content-encoding"];
  if (!coding || size === 0) return response;
  try {
    return { ...response, body: await decoded(response.body, coding, maxBytes) };
  } catch (cause) {
    const isTooLarge = (cause as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE";
    if (isTooLarge) return { ...response, unread: tooLarge(origin, maxBytes) };
    const text = `${origin} took the record, but its answer in "${coding.slice(0, 50)}" cannot be decoded (${textOf(cause)}).`;
    return { ...response, unread: new DeliveryError("CONTENT_INVALID", text, { retry: false, response, cause }) };
  }
}

export function exchange(url: URL, request: HttpRequest): Promise<HttpAnswer> {
  const { method, headers, body, canceller, agent, maxResponseBytes } = request;
  return new Promise((resolve, reject) => {
    if (canceller.isCancelled) throw canceller.signal.reason;
    const options: RequestOptions & TunnelOptions = { method, headers, agent, tunnelSignal: agent && canceller.signal };
    const outgoing = clientFor(url).request(url, options, (incoming) => {
      read(url.origin, incoming, maxResponseBytes).then(resolve, reject);
    });
    canceller.watch(outgoing);
    if (body) outgoing.setHeader("content-length", body.length);
    outgoing.on("error", reject).end(body);
  });
}
