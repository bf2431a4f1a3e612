// How much memory the receiving half of an endpoint takes.
import type { DataFrame } from "./frames.js";
import type { Inbox } from "./inbox.js";
import type { HalfReceived } from "./partials.js";

const GAP_BYTES = 16;

export function costOfFrame({ costs }: DataFrame): number {
  return costs.reduce((sum, cost) => sum + cost);
}

/** All that counts against the peer's next message. `earlyFrames` wait for one that they have overtaken. */
export function costOfIncoming(
  inbox: Inbox,
  parts: HalfReceived | undefined,
  earlyFrames: readonly DataFrame[],
): number {
  let cost = inbox.cost + (parts?.cost ?? 0);
  for (let index = 0; index < earlyFrames.length; index++) cost += costOfFrame(earlyFrames[index]);
  return cost;
}

/** Gaps between settled ids cannot be let go, so they count for the node but keep none of this peer's messages out. */
export function costOfGaps({ current, gapsOfEarlierStreams }: Inbox): number {
  return ((current?.settled.gaps ?? 0) + gapsOfEarlierStreams) * GAP_BYTES;
}
