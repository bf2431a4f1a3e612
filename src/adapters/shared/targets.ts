import { AsyncLocalStorage } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { MemoryStore, type Headers, type Observer, type SocketGD, type Store } from "../../index.js";
import type { Hub } from "../../server/index.js";
import { invalid } from "./errors.js";

/* eslint-disable @typescript-eslint/no-explicit-any -- adapters work with any event types */
export type Transport = SocketGD<any, any> | Hub<any, any>;

/** An adapter attaches to a SocketGD, a hub, the connector's controller or its backend. */
export type Target = Transport | { readonly channel: SocketGD<any, any> } | { readonly hub: Hub<any, any> };

export function isHub(transport: Transport): transport is Hub<any, any> {
  return "peers" in transport;
}
/* eslint-enable @typescript-eslint/no-explicit-any */

export const INTERCHANGE_HEADER = "interchange-id";
const MAX_ID_LENGTH = 200;

export function transportOf(target: Target): Transport {
  const { channel, hub } = (target ?? {}) as { channel?: Transport; hub?: Transport };
  const transport = channel ?? hub ?? (target as Transport);
  if (typeof transport?.observe === "function" && transport.events) return transport;
  throw invalid("Pass a SocketGD, a hub, or the connector's controller or backend.");
}

/** Returns the store and the name under which an adapter keeps its rows, unless its options say otherwise. */
export function storageOf(transport: Transport | undefined): { store?: Store; name: string } {
  return { store: transport?.store, name: !transport ? "default" : isHub(transport) ? "hub" : transport.name };
}

const memoryStores = new WeakMap<Transport, Store>();

/** A transport with no store gets one in memory, which outlives an adapter and is shared with the next. */
export function storeOf(transport: Transport): Store {
  if (!transport.store && !memoryStores.has(transport)) memoryStores.set(transport, new MemoryStore());
  return transport.store ?? (memoryStores.get(transport) as Store);
}

/** Calls `serve` with a SocketGD, or with each peer that a hub has or gains. The result ends that with `leave`. */
export function serveEachPeer(
  transport: Transport,
  serve: (peer: SocketGD) => unknown,
  leave: (peer: SocketGD) => unknown,
): () => void {
  (isHub(transport) ? transport.on("peer", serve).peers() : [transport]).forEach(serve);
  return () => (isHub(transport) ? transport.off("peer", serve).peers() : [transport]).forEach(leave);
}

// The context is global, because the process may have loaded these adapters both as ESM and as CommonJS.
const shared = globalThis as { [key: symbol]: AsyncLocalStorage<string> | undefined };
const context = (shared[Symbol.for("socketgd.interchange")] ??= new AsyncLocalStorage<string>());

/** Returns the correlation id of the message being handled, if any. */
export function currentInterchangeId(): string | undefined {
  return context.getStore();
}

/** Runs `work` so that what it sends and logs has this correlation id. */
export function withInterchangeId<Result>(id: string, work: () => Result): Result {
  return context.run(requireInterchangeId(id), work);
}

export function requireInterchangeId(id: unknown): string {
  if (typeof id === "string" && id !== "" && id.length <= MAX_ID_LENGTH) return id;
  throw invalid(`Use an interchange id of 1 to ${MAX_ID_LENGTH} characters.`);
}

/** A message that brings no usable id goes by its key, which both sides know. */
export function interchangeIdOf({ headers, key }: { headers?: Readonly<Headers>; key: string }): string {
  const id = headers?.[INTERCHANGE_HEADER];
  return id && id.length <= MAX_ID_LENGTH ? id : key;
}

/** Gives each outgoing message a correlation id: that of the message being handled, or else a new one. */
export const correlation: Observer = {
  sending: () => ({ [INTERCHANGE_HEADER]: context.getStore() ?? randomUUID() }),
  delivering: (message, deliver) => context.run(interchangeIdOf(message), deliver),
};
