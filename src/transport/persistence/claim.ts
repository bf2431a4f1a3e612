import type { SocketLink } from "../connection/socket-link.js";
import { guarded, type Events } from "../emitter.js";
import { storeError } from "../failures.js";
import type { PartHost } from "../part.js";
import type { TransportEvents } from "../types.js";
import type { CommitLoop } from "./commit-loop.js";
import { hearWarnings } from "./problems.js";
import type { Store } from "./store.js";

/**
 * Claims the name for a SocketGD that has no hub. A server that wraps each connection may get to an old one last,
 * and so supersede the live one. The label shows which socket is newer, and that one's client reconnects.
 */
export function claimName(
  channel: Pick<PartHost, "name" | "raise"> & { readonly events: Events<TransportEvents> },
  commits: Pick<CommitLoop, "claim" | "hearProblems">,
  store: Store,
  link: SocketLink | undefined,
): void {
  const { name, events } = channel;
  hearWarnings(store, (warning) => channel.raise("warning", warning));
  commits.hearProblems(store);
  const { pid } = (globalThis as { process?: { pid?: number } }).process ?? {};
  const connectedAt = link?.socket.handshake?.issued;
  commits.claim({ owner: (pid ? `process ${pid}` : "page") + (connectedAt ? ` socket ${connectedAt}` : "") });
  if (!connectedAt) return;
  const reconnect = (): void => void (link.socket.connected && !link.isHeld && link.closeConnection());
  const reconnectIfNewer = async (): Promise<void> => {
    const rivalAt = (await store.describe(name))?.owner?.match(/ socket (\d+)$/)?.[1] ?? 0;
    if (Number(rivalAt) < connectedAt) reconnect();
  };
  // Nobody else would serve this socket, so reconnecting is the safe choice if the store cannot say.
  const failed = (cause: unknown): void => (channel.raise("error", storeError(cause)), reconnect());
  // Each reconnect supersedes the wrapper before it, so this listener also keeps that from being printed.
  events.on("superseded", () => link.socket.connected && guarded(reconnectIfNewer, failed));
}
