import { Carriable, mapStrings } from "./carriable.js";
import { asBadFrame, expectOfPeer, messageOf, SocketGDError } from "./errors.js";
import { decode, packBody } from "./msgpack.js";

export type Headers = Record<string, string>;
export type MessageBody = [event: string, data: unknown, headers?: Headers];

export const REPLIED = 0;
export const REJECTED = 1;
/** The message was settled by a later id's cumulative ack, so no callback runs. */
export const SWEPT = 2;

export interface Rejection {
  message: string;
  code?: string | number;
}

/** How a receiver answered. A plain ack has no outcome at all. */
export type Outcome = [typeof REPLIED, unknown] | [typeof REJECTED, Rejection] | [typeof SWEPT, null];

export interface BodyLimits {
  readonly maxMessageBytes: number;
  readonly maxNestingLevels: number;
}

/** Encodes a message or an outcome, once. Throws UNENCODABLE or MESSAGE_TOO_LARGE. */
export function encodeBody(body: MessageBody | Outcome, limits: BodyLimits): Uint8Array {
  let bytes: Uint8Array;
  try {
    const carriable = new Carriable(limits.maxNestingLevels);
    let carried: unknown[] = body.slice();
    for (let index = 0; index < body.length; index++) carried[index] = carriable.from(body[index], "", 0);
    if (carriable.needsEscape) carried = [mapStrings(carried, JSON.stringify)];
    bytes = packBody(carried, carriable.sizeHint);
  } catch (cause) {
    if (cause instanceof SocketGDError) throw cause;
    const message = `The payload cannot be encoded (${messageOf(cause)}). Send plain data.`;
    throw new SocketGDError("UNENCODABLE", message, { cause, delivered: "no" });
  }
  if (bytes.length <= limits.maxMessageBytes) return bytes;
  throw new SocketGDError(
    "MESSAGE_TOO_LARGE",
    `The payload takes ${bytes.length} bytes, over the limit of ${limits.maxMessageBytes}. ` +
      "Split it, or raise maxMessageBytes on both sides.",
    { delivered: "no" },
  );
}

/** Undoes the escaping of a body whose strings msgpackr would have altered. */
export function openBody(value: unknown): unknown[] {
  expectOfPeer(Array.isArray(value), "a body is not an array");
  if (value.length !== 1) return value;
  const body = asBadFrame(() => mapStrings(value[0], (text) => String(JSON.parse(text))));
  expectOfPeer(Array.isArray(body), "an escaped body is not an array");
  return body;
}

export function decodeBody<Body extends MessageBody | Outcome>(bytes: Uint8Array): Body {
  return openBody(decode(bytes).value) as Body;
}
