// Turns a frame's bodies into messages and outcomes, and decodes none that would not fit in memory.
import { peekAt, REJECTED, type Outcome, type Rejection } from "./codec.js";
import { Encoded, type DecodedBundle } from "./decode.js";
import { readMessage, readOutcome } from "./frames.js";
import { Incoming, MESSAGE_BYTES, type InboundStream } from "./incoming.js";
import type { Limits } from "./limits.js";

const TOO_DEEP = { code: "UNENCODABLE", message: "The payload nests deeper than the receiver's maxNestingLevels" };
const MALFORMED = { code: "UNENCODABLE", message: "The message cannot be decoded" };

function tooLarge(what: string, limit: number): Rejection {
  const message = `The ${what} would take more memory once decoded than the maxDecodedBytes of ${limit}. Split it`;
  return { code: "MESSAGE_TOO_LARGE", message };
}

export function messageIn(
  { values, offsets, levels, costs }: DecodedBundle,
  index: number,
  { maxNestingLevels, maxDecodedBytes }: Limits,
  stream: InboundStream,
  id: number,
  key: string,
  redelivered: boolean,
  now: number,
): Incoming {
  const value = values[index];
  const size = offsets[index + 1] - offsets[index];
  let message: Incoming;
  let isEscaped: boolean;
  if (value instanceof Encoded) {
    const head = peekAt(value.bytes);
    message = new Incoming(stream, id, key, head.event, value, undefined, size, redelivered, now);
    isEscaped = head.isEscaped;
  } else {
    const body = readMessage(value);
    message = new Incoming(stream, id, key, body[0], body[1], body[2], size, redelivered, now);
    isEscaped = body !== value;
  }
  message.cost += costs[index];
  if (levels[index] - (isEscaped ? 2 : 1) > maxNestingLevels) markFlawed(message, TOO_DEEP);
  else if (costs[index] > maxDecodedBytes) markTooLarge(message, maxDecodedBytes);
  return message;
}

export function markTooLarge(message: Incoming, maxDecodedBytes: number): void {
  markFlawed(message, tooLarge("message", maxDecodedBytes));
}

function markFlawed(message: Incoming, flaw: Rejection): void {
  message.flaw = flaw;
  message.data = message.headers = undefined;
  message.cost = MESSAGE_BYTES + message.event.length;
}

/** Decodes the message if that has not happened yet. Returns the reason for which it has to be rejected, if any. */
export function open(message: Incoming): Rejection | undefined {
  if (!(message.data instanceof Encoded)) return message.flaw;
  try {
    [, message.data, message.headers] = readMessage(message.data.decode());
    return undefined;
  } catch {
    return MALFORMED;
  }
}

export function outcomeIn({ values, costs }: DecodedBundle, index: number, maxDecodedBytes: number): Outcome {
  const value = values[index];
  if (costs[index] > maxDecodedBytes) return [REJECTED, tooLarge("reply", maxDecodedBytes)];
  return readOutcome(value instanceof Encoded ? value.decode() : value);
}
