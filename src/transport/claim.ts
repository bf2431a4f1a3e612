import type { Channel } from "./channel.js";
import { guarded } from "./emitter.js";
import type { Store } from "./store.js";

/**
 * Claims the name for a SocketGD that has no hub. A server that wraps each connection may get to an old one last,
 * and so supersede the live one. The label shows which socket is newer, and that one's client reconnects.
 */
export function claimName(channel: Channel, store: Store): void {
  const { pid } = (globalThis as { process?: { pid?: number } }).process ?? {};
  const { link } = channel.connection;
  const connectedAt = link?.socket.handshake?.issued;
  channel.keeper?.claim({ owner: (pid ? `process ${pid}` : "page") + (connectedAt ? ` socket ${connectedAt}` : "") });
  if (!connectedAt) return;
  const reconnectIfNewer = async (): Promise<void> => {
    const rivalAt = (await store.describe(channel.name))?.owner?.match(/ socket (\d+)$/)?.[1] ?? 0;
    if (Number(rivalAt) < connectedAt && link.socket.connected && !link.isHeld) link.closeConnection();
  };
  // A newer connection for each reconnect makes this routine here, so it is not printed either.
  channel.events.on("superseded", () => guarded(reconnectIfNewer, () => undefined));
}
