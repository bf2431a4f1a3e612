import { SocketGDError } from "../protocol/errors.js";
import { OPEN } from "../protocol/outbox.js";
import type { Channel } from "./channel.js";
import type { Connection } from "./connection.js";
import type { SocketLink } from "./socket-link.js";

/** In handshake timeouts: how long leaving waits for the peer. A silent peer is taken for 1.x sooner. */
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
    if (keeper) channel.flushOutput();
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

  /** Waits, for a bounded time, until the messages so far have been sent. Undefined if there is no need to wait. */
  untilSent(): Promise<void> | undefined {
    const { channel, connection } = this;
    const { keeper, endpoint, settings } = channel;
    const { link } = connection;
    const last = endpoint.outbox.openMessages().at(-1);
    if (!link?.socket.connected || !last) return undefined;
    const maySend = (): boolean => {
      if (!connection.protocol || endpoint.lineage?.maySpeak === false) return false;
      return last.id < (endpoint.session ? endpoint.outbox.offeredEnd : endpoint.outbox.exposedEnd);
    };
    // A server with no store needs no handshake for its parting frame, and whoever it turns away must not get to stay.
    if (keeper ? maySend() : link.isServerSide || connection.protocol) return undefined;
    let isOverdue = false;
    const until = (isMet: () => boolean): Promise<void> =>
      channel.until(() => {
        const isHopeless = isOverdue || connection.link !== link || !link.socket.connected || keeper?.isFailing;
        return isHopeless || last.state !== OPEN || isMet();
      });
    const stopTimer = channel.clock.after(settings.handshakeTimeoutMs * LEAVING_PATIENCE, () => {
      isOverdue = true;
      channel.schedule();
    });
    // A socket.io server drops the events that it reads together with the disconnect, so a client that had to wait anyway waits for word of them.
    return until(maySend)
      .then(() => (link.isServerSide ? undefined : until(this.askForReceipt())))
      .then(stopTimer);
  }

  /** Returns the test of whether all that was sent has arrived. The 1.x wire has no word of that but the ack. */
  private askForReceipt(): () => boolean {
    const { session } = this.channel.endpoint;
    if (!session) return () => false;
    session.writer.pacer.lift();
    this.channel.flushOutput();
    session.writer.wantsPing = true;
    const { sequence } = session.writer;
    return () => session.peerReceipt > sequence;
  }

  /** The messages below this id have been sent on this connection, on a wire that the peer is known to speak. */
  private get sentEnd(): number {
    return this.knowsWire ? (this.channel.endpoint.queue?.walkedEnd ?? 0) : 0;
  }

  private get knowsWire(): boolean {
    return this.channel.endpoint.session !== undefined || this.connection.legacy?.confirmed === true;
  }

  /** Sends all that can go without waiting. It also runs when the application disconnects the socket itself. */
  sendLast(): void {
    const { channel, connection } = this;
    const { endpoint, sender, keeper } = channel;
    if (this.isDisconnecting) return;
    const sentEarlierEnd = this.sentEnd;
    channel.flushOutput();
    const { link } = connection;
    if (!link?.socket.connected || sender.pending === 0) return;
    const { knowsWire } = this;
    endpoint.session?.writer.pacer.lift();
    if (!knowsWire) connection.tryLegacyNow(link);
    const parted = knowsWire || keeper ? 0 : endpoint.part(channel.clock.now());
    channel.flushOutput();

    // Closing without a store reports each message as undeliverable.
    if (channel.ended && !keeper) return;
    const countFrom = (firstId: number): number =>
      sender.pending - endpoint.outbox.openMessages().filter(({ id }) => id < firstId).length;
    // A server with socket.io middleware drops what a client sends together with its disconnect.
    const doubtful = countFrom(link.isServerSide ? this.sentEnd : sentEarlierEnd);
    if (doubtful === 0) return;
    const text =
      `The socket was disconnected while ${doubtful} messages may not have got through. ` +
      "They stay pending for the next socket. Await drained() first.";
    const warning = new SocketGDError("NOT_SENT", text);
    // What did go out nearly always arrives, so that alone is not worth printing. A hub takes no parting frame.
    if (countFrom(this.sentEnd) > (link.isServerSide ? parted : 0)) channel.raise("warning", warning);
    else channel.events.emit("warning", warning);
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
