import { REJECTED } from "./codec.js";
import { readMessage } from "./frames.js";
import { Incoming, type Inbox, type InboundStream } from "./inbox.js";
import type { Limits } from "./limits.js";
import { pack } from "./msgpack.js";

/** Checks a decoded body and hands it to the inbox. It runs for every message, so it takes no object of arguments. */
export function receiveMessage(
  inbox: Inbox,
  limits: Limits,
  stream: InboundStream,
  id: number,
  key: string,
  redelivered: boolean,
  value: unknown,
  size: number,
  levels: number,
  now: number,
): void {
  const body = readMessage(value);
  const fresh = inbox.receive(new Incoming(stream, id, key, body[0], body[1], body[2], size, redelivered, now));
  const envelopeLevels = body === value ? 1 : 2;
  if (fresh && levels - envelopeLevels > limits.maxNestingLevels) {
    const message = "The payload nests deeper than the receiver's maxNestingLevels";
    inbox.settle(stream, id, pack([REJECTED, { code: "UNENCODABLE", message }]));
  }
}
