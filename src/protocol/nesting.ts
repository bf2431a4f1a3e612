import { REJECTED, type MessageBody } from "./codec.js";
import type { Inbox, Incoming } from "./inbox.js";
import type { Limits } from "./limits.js";
import { pack } from "./msgpack.js";

/** Rejects a message that the inbox has just taken, if it nests too deep. `body` was read from `value`. */
export function rejectIfTooDeep(
  inbox: Inbox,
  { maxNestingLevels }: Limits,
  { stream, id }: Incoming,
  body: MessageBody,
  value: unknown,
  levels: number,
): void {
  const envelopeLevels = body === value ? 1 : 2;
  if (levels - envelopeLevels <= maxNestingLevels) return;
  const message = "The payload nests deeper than the receiver's maxNestingLevels";
  inbox.settle(stream, id, pack([REJECTED, { code: "UNENCODABLE", message }]));
}
