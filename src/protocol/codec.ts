import { Carriable, mapStrings } from "./carriable.js";
import { asBadFrame, expectOfPeer, messageOf, SocketGDError } from "./errors.js";
import { decode } from "./decode.js";
import { packBody, packPlain, unpackScanned, type SpareMemory } from "./msgpack.js";
import { Scanner } from "./scan.js";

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

/** Well above the longest event name that can be sent, even if each character is escaped. */
const MAX_EVENT_COST = 16_384;

export interface BodyLimits {
  readonly maxMessageBytes: number;
  readonly maxNestingLevels: number;
}

function packCarriable(body: unknown[], maxLevels: number, spares: SpareMemory | undefined): Uint8Array {
  const carriable = new Carriable(maxLevels);
  const carried = body.map((value) => carriable.from(value, "", 0));
  return packBody(carriable.needsEscape ? [mapStrings(carried, JSON.stringify)] : carried, carriable.sizeHint, spares);
}

/** Encodes a message or an outcome, once. Throws UNENCODABLE or MESSAGE_TOO_LARGE. */
export function encodeBody(body: MessageBody | Outcome, limits: BodyLimits, spares?: SpareMemory): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = packPlain(body, limits.maxNestingLevels) ?? packCarriable(body, limits.maxNestingLevels, spares);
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

/** Where the first element starts, if an array starts at `at`. */
function insideArray(bytes: Uint8Array, at: number): number | undefined {
  const token = bytes[at];
  return token >> 4 === 9 ? at + 1 : token === 0xdc ? at + 3 : token === 0xdd ? at + 5 : undefined;
}

/** Reads no further into a message than its event name. */
export function peekAt(body: Uint8Array): { event: string; isEscaped: boolean } {
  const first = insideArray(body, 0);
  expectOfPeer(first, "a body is not an array");
  const start = insideArray(body, first) ?? first;
  const scanner = new Scanner(body, start);
  scanner.skipValue(MAX_EVENT_COST);
  const name = scanner.cost <= MAX_EVENT_COST && unpackScanned(body.subarray(start, scanner.position), false);
  expectOfPeer(typeof name === "string", "a message has no event name");
  const isEscaped = start !== first;
  return { event: isEscaped ? (openBody([[name]])[0] as string) : name, isEscaped };
}
