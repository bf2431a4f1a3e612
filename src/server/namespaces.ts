// Finds the sockets of a socket.io server or namespace, now and from now on.
import type { Cancel } from "../common/clock.js";
import { invalidArgument, type SocketLike } from "../transport/hosting.js";

/** A socket.io server or namespace. */
export interface ServerLike {
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- socket.io's overloads differ by version
  on(event: any, listener: any): unknown;
}

export interface Namespace extends ServerLike {
  removeListener(event: string, listener: unknown): unknown;
  readonly sockets?: Map<string, SocketLike> | Record<string, SocketLike>;
  /** A dynamic namespace has these, and no sockets of its own. */
  readonly children?: Set<Namespace>;
}

export function namespaceOf(io: ServerLike): Namespace {
  const { of } = io as { of?: (name: string) => Namespace };
  const namespace = typeof of === "function" ? of.call(io, "/") : (io as Namespace);
  if (typeof namespace.removeListener === "function") return namespace;
  throw invalidArgument("Pass a socket.io server or namespace, or null for a hub that only sends.");
}

/** These have `on` as a server has, but never give a hub a socket. Returns what to tell whoever passed one. */
export function mistakeIn(io: ServerLike): string | undefined {
  const has = (method: string): boolean => typeof (io as unknown as Record<string, unknown>)[method] === "function";
  if (has("of")) return undefined;
  if (has("listen") || has("handleUpgrade")) {
    return "createHub was given an HTTP or WebSocket server, or an app, and serves nobody. Pass socket.io's server: createHub(new Server(httpServer)).";
  }
  if (!has("disconnect")) return undefined;
  return "createHub was given one socket or a client, and serves nobody. Pass socket.io's server, or use new SocketGD(socket).";
}

/** socket.io copies a parent's listeners to a child only as it makes the child, and never takes them back. */
export function onEachSocket(namespace: Namespace, listener: (socket: SocketLike) => void): Cancel {
  const family = (): Namespace[] => [namespace, ...(namespace.children ?? [])];
  for (const member of family()) {
    const { sockets = {} } = member;
    member.on("connection", listener);
    for (const socket of sockets instanceof Map ? sockets.values() : Object.values(sockets)) listener(socket);
  }
  return () => family().forEach((member) => member.removeListener("connection", listener));
}
