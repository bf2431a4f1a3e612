// Ends a connection on purpose. What was accepted before is sent first, or else the application is warned. The socket
// is disconnected within the call, unless something has to wait for the store or for a client's handshake.
import type { Endpoint } from "../../protocol/endpoint.js";
import { SocketGDError } from "../../protocol/errors.js";
import { lastOf } from "../../protocol/lists.js";
import { OPEN } from "../../protocol/outbox.js";
import type { PartHost } from "../part.js";
import type { Pending } from "../sending/pending.js";
import type { Connection } from "./connection.js";
import type { SocketLink } from "./socket-link.js";

/** In handshake timeouts: how long leaving waits for the peer. A silent peer is taken for 1.x sooner. */
const LEAVING_PATIENCE = 5;

export interface DepartureHost extends PartHost {
  /** Own messages that are not settled, those that wait for room included. */
  readonly pending: number;
  readonly isStoreFailing: boolean;
  /** An ack waits for a commit. */
  readonly holdsAnswers: boolean;
  flushOutput(): void;
  until(isMet: () => boolean): Promise<void>;
  /** Returns the function that lets deliveries go on. */
  pauseDeliveries(): () => void;
  /** Raises a warning that is not printed if nobody listens. */
  hint(warning: SocketGDError): void;
}

export class Departure {
  /** The link that is disconnected as soon as the handshake or the store allows. */
  leaving: SocketLink | undefined;
  /** A link that has been disconnected ahead of its turn. Its socket may have a new connection by now. */
  private cutShort: SocketLink | undefined;
  /** A listener that disconnects in answer to a warning or to the `disconnect` event must not start it all again. */
  private isDisconnecting = false;

  constructor(
    private readonly host: DepartureHost,
    private readonly connection: Pick<
      Connection,
      "link" | "wire" | "protocol" | "isAgreed" | "tryV1BeforeLeaving" | "detach"
    >,
    private readonly endpoint: Pick<Endpoint<Pending>, "outbox" | "queue" | "part">,
  ) {}

  /** Acks and messages go out first, and the application's `disconnect` listeners still run. */
  leave(close: boolean | undefined, link = this.connection.link): void {
    const { host } = this;
    if (!link) return;
    if (host.settings.store) host.flushOutput();
    const sent = host.ending ? undefined : this.untilSent();
    if (!sent && (!host.holdsAnswers || host.ending)) return this.#disconnect(link, close, true);
    this.leaving = link;
    const resume = host.pauseDeliveries();
    void Promise.resolve(sent)
      .then(() => host.until(() => !host.holdsAnswers || host.isStoreFailing))
      .then(() => {
        if (this.leaving === link) this.leaving = undefined;
        this.#disconnect(link, close, true);
        resume();
      });
  }

  /** Stops waiting, if a `disconnect` or a `close` waits. */
  finishNow(): void {
    const { link } = this.connection;
    if (!link || (this.leaving !== link && !this.host.ending)) return;
    this.#disconnect(link, undefined, true);
    this.cutShort = link;
  }

  /** Sends nothing more. */
  leaveAtOnce(): void {
    if (this.connection.link) this.#disconnect(this.connection.link, undefined, false);
  }

  /** Waits, for a bounded time, until the messages so far have been sent. Undefined if there is no need to wait. */
  untilSent(): Promise<void> | undefined {
    const { host, connection } = this;
    const { link } = connection;
    const { store, clock, handshakeTimeoutMs } = host.settings;
    const last = lastOf(this.endpoint.outbox.openMessages());
    if (!link?.socket.connected || !last) return undefined;
    const maySend = (): boolean => last.id < (connection.wire?.sendableEnd ?? 0);
    // A server with no store needs no handshake for its parting frame, and whoever it turns away must not get to stay.
    if (store ? maySend() : link.isServerSide || connection.protocol) return undefined;
    let isOverdue = false;
    const until = (isMet: () => boolean): Promise<void> =>
      host.until(() => {
        const isHopeless = isOverdue || connection.link !== link || !link.socket.connected || host.isStoreFailing;
        return isHopeless || last.state !== OPEN || isMet();
      });
    const stopTimer = clock.after(handshakeTimeoutMs * LEAVING_PATIENCE, () => {
      isOverdue = true;
      host.schedule();
    });
    // A socket.io server can drop what it reads together with the disconnect, so a client waits for word of it.
    const untilArrived = (): Promise<void> | undefined => {
      const { wire } = connection;
      if (link.isServerSide || !wire || connection.link !== link) return undefined;
      wire.hurry();
      host.flushOutput();
      return until(wire.askForReceipt());
    };
    return until(maySend).then(untilArrived).then(stopTimer);
  }

  /** Sends all that can go without waiting. It also runs when the application disconnects the socket itself. */
  sendLast(): void {
    if (!this.isDisconnecting) this.#whileDisconnecting(() => this.#sendOrWarn());
  }

  #sendOrWarn(): void {
    const { host, connection, endpoint } = this;
    const { store } = host.settings;
    const sentEarlierEnd = this.sentEnd;
    connection.wire?.hurry();
    host.flushOutput();
    const { link, isAgreed } = connection;
    if (!link?.socket.connected || host.pending === 0) return;
    if (!isAgreed) connection.tryV1BeforeLeaving(link);
    const parted = isAgreed || store ? 0 : endpoint.part(link.connectionId);
    host.flushOutput();

    // Closing without a store reports each message as undeliverable.
    if (host.ending && !store) return;
    const countFrom = (firstId: number): number =>
      host.pending - endpoint.outbox.openMessages().filter(({ id }) => id < firstId).length;
    // A server with socket.io middleware drops what a client sends together with its disconnect.
    const doubtful = countFrom(link.isServerSide ? this.sentEnd : sentEarlierEnd);
    if (doubtful === 0) return;
    const text =
      `The socket was disconnected while ${doubtful} messages may not have got through. ` +
      "They stay pending for the next socket. Await drained() first.";
    const warning = new SocketGDError("NOT_SENT", text);
    // What did go out nearly always arrives, so that alone is not worth printing. A hub takes no parting frame.
    if (countFrom(this.sentEnd) > (link.isServerSide ? parted : 0)) host.raise("warning", warning);
    else host.hint(warning);
  }

  /** The messages below this id have been sent on this connection, on a wire that the peer is known to speak. */
  private get sentEnd(): number {
    return this.connection.isAgreed ? (this.endpoint.queue?.sentEnd ?? 0) : 0;
  }

  #disconnect(link: SocketLink, close: boolean | undefined, sendsFirst: boolean): void {
    const { connection } = this;
    if (link === this.cutShort) return;
    if (sendsFirst && connection.link === link) this.sendLast();
    if (connection.link === link || !link.isHeld) this.#whileDisconnecting(() => link.socket.disconnect(close));
    if (connection.link === link) connection.detach();
  }

  #whileDisconnecting(task: () => void): void {
    const was = this.isDisconnecting;
    this.isDisconnecting = true;
    try {
      task();
    } finally {
      this.isDisconnecting = was;
    }
  }
}
