import { SocketGDError } from "../protocol/errors.js";
import { OPEN } from "../protocol/outbox.js";
import type { Channel } from "./channel.js";
import type { Connection } from "./connection.js";
import type { SocketLink } from "./socket-link.js";

/** In handshake timeouts: how long leaving waits for the handshake. A silent peer is taken for 1.x sooner. */
const LEAVING_PATIENCE = 5;

/** Ends a connection on purpose. What was accepted before is sent first, or else the application is warned. */
export class Departure {
  /** The link that is disconnected as soon as the handshake or the store allows. */
  private awaited: SocketLink | undefined;
  private isDisconnecting = false;

  constructor(
    private readonly channel: Channel,
    private readonly connection: Connection,
  ) {}

  isLeaving(link: SocketLink): boolean {
    return this.awaited === link;
  }

  /** Acks and messages go out first, and the application's `disconnect` listeners still run. */
  leave(close: boolean | undefined, link = this.connection.link): void {
    const { channel } = this;
    const { keeper, dispatcher } = channel;
    if (!link) return;
    channel.flushOutput();
    const sent = channel.ended ? undefined : this.untilSent();
    if (!sent && (!keeper?.holdsAnswers || channel.ended)) return this.disconnect(link, close, true);
    this.awaited = link;
    dispatcher.pauses++;
    void Promise.resolve(sent)
      .then(() => channel.until(() => !keeper?.holdsAnswers || keeper.isFailing))
      .then(() => {
        if (this.awaited === link) this.awaited = undefined;
        this.disconnect(link, close, true);
        dispatcher.unpause();
      });
  }

  /** Sends nothing more. */
  leaveAtOnce(): void {
    if (this.connection.link) this.disconnect(this.connection.link, undefined, false);
  }

  /** Waits, for a bounded time, until the messages so far can be sent. Undefined if waiting would not help. */
  untilSent(): Promise<void> | undefined {
    const { channel, connection } = this;
    const { keeper, endpoint, settings } = channel;
    const { link } = connection;
    const last = endpoint.outbox.openMessages().at(-1);
    // Such a server loses nothing by leaving at once, and whoever it turns away must not get to stay.
    if (!link || !last || (link.isServerSide && !keeper)) return undefined;
    let isOverdue = false;
    const isWaiting = (): boolean => {
      if (isOverdue || connection.link !== link || !link.socket.connected || last.state !== OPEN) return false;
      if (keeper?.isFailing) return false;
      if (!connection.protocol || endpoint.lineage?.maySpeak === false) return true;
      return last.id >= (endpoint.session ? endpoint.outbox.offeredEnd : endpoint.outbox.exposedEnd);
    };
    if (!isWaiting()) return undefined;
    const stopTimer = channel.clock.after(settings.handshakeTimeoutMs * LEAVING_PATIENCE, () => {
      isOverdue = true;
      channel.schedule();
    });
    return channel.until(() => !isWaiting()).then(stopTimer);
  }

  /** Sends all that can go without waiting. It also runs when the application disconnects the socket itself. */
  sendLast(): void {
    const { channel, connection } = this;
    const { endpoint, sender, keeper } = channel;
    if (this.isDisconnecting) return;
    channel.flushOutput();
    const { link } = connection;
    if (!link?.socket.connected || sender.pending === 0) return;
    const knowsWire = endpoint.session !== undefined || connection.legacy?.confirmed === true;
    endpoint.session?.writer.pacer.lift();
    if (!knowsWire) connection.tryLegacyNow(link);
    const parted = knowsWire || keeper ? 0 : endpoint.part(channel.clock.now());
    channel.flushOutput();

    // Closing without a store reports each message as undeliverable.
    if (channel.ended && !keeper) return;
    const sentEnd = knowsWire ? (endpoint.queue?.walkedEnd ?? 0) : 0;
    const unsent = sender.pending - endpoint.outbox.openMessages().filter(({ id }) => id < sentEnd).length;
    if (unsent === 0) return;
    const text = `The socket was disconnected while ${unsent} messages may not have been sent. They stay pending for the next one. Await drained() first.`;
    const warning = new SocketGDError("NOT_SENT", text);
    // A server that turns clients away does this all day, and its clients nearly always get them, so it is not printed.
    if (link.isServerSide && parted === unsent) channel.events.emit("warning", warning);
    else channel.raise("warning", warning);
  }

  private disconnect(link: SocketLink, close: boolean | undefined, sendsFirst: boolean): void {
    const { connection } = this;
    if (sendsFirst && connection.link === link) this.sendLast();
    this.isDisconnecting = true;
    try {
      if (connection.link === link || !link.isHeld) link.socket.disconnect(close);
    } finally {
      this.isDisconnecting = false;
    }
    if (connection.link === link) connection.detach();
  }
}
