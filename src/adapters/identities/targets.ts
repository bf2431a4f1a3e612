import { invalid } from "../shared/errors.js";
import type { Transport } from "../shared/targets.js";

/** A publisher or a receiver attaches to a SocketGD, a hub, or the connector controller. */
export type RecordTarget = Transport | { readonly channel: Transport };

export function channelOf(target: RecordTarget): Transport {
  const channel = ((target as { channel?: Transport } | undefined)?.channel ?? target) as Transport | undefined;
  if (typeof channel?.observe === "function") return channel;
  throw invalid("Pass a SocketGD, a hub or a connector controller.");
}
