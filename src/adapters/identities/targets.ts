import { MemoryStore, type SocketGD, type Store } from "../../index.js";
import type { Hub } from "../../server/index.js";
import { invalid } from "../delivery/index.js";

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- whatever events the application has typed
export type Channel = SocketGD<any, any> | Hub<any, any>;

/** A SocketGD, a hub, or the connector controller. */
export type Target = Channel | { readonly channel: Channel };

const fallbacks = new WeakMap<Channel, Store>();

export function channelOf(target: Target): Channel {
  const channel = ((target as { channel?: Channel } | undefined)?.channel ?? target) as Channel | undefined;
  if (typeof channel?.observe === "function") return channel;
  throw invalid("Pass a SocketGD, a hub or a connector controller.");
}

export function isHub(channel: Channel): channel is Extract<Channel, { peers: unknown }> {
  return "peers" in channel;
}

/** Everything attached to one channel shares its links, with or without a store of the user's. */
export function storeOf(channel: Channel, given: Store | undefined): Store {
  const store = given ?? channel.store ?? fallbacks.get(channel) ?? new MemoryStore();
  if (!given && !channel.store) fallbacks.set(channel, store);
  return store;
}
