// How a channel ends. Every caller that still waits is told, and nothing that a store holds is given up. A channel
// with a store ends for good, as its name may have a new owner. One without can be given a new socket, as in 1.x.
import { SocketGDError } from "../protocol/errors.js";
import type { Connection } from "./connection/connection.js";
import type { Departure } from "./connection/departure.js";
import type { SocketLink } from "./connection/socket-link.js";
import type { ChannelOwner } from "./owner.js";
import type { EndCode, Ending, PartHost } from "./part.js";
import type { Persistence } from "./persistence/persistence.js";
import type { Sender } from "./sending/sender.js";
import { transition, type Transitions } from "./states.js";

export interface LifecycleHost extends PartHost {
  readonly sender: Pick<Sender, "abandon" | "failDrains">;
  readonly deliveries: { stop(): void };
  readonly connection: Pick<Connection, "link" | "wire" | "protocol" | "detach">;
  readonly departure: Pick<Departure, "leave" | "leaveAtOnce" | "untilSent">;
  readonly persistence: Pick<Persistence, "commits" | "unstored" | "inDoubt" | "keepLastDeadLetters"> | undefined;
  flushOutput(): void;
  until(isMet: () => boolean): Promise<void>;
  pauseDeliveries(): void;
  readonly owner?: Pick<ChannelOwner, "ended">;
}

/** `link` is the socket that the channel had when it was ended from outside, which `close` still has to disconnect. */
type Life =
  | { readonly is: "open"; readonly ending?: never; readonly link?: never }
  | { readonly is: "closing"; readonly ending: Ending; readonly link?: never }
  | { readonly is: "closed" | "stopped"; readonly ending: Ending; readonly link: SocketLink | undefined };

const OPEN: Life = { is: "open" };

const TRANSITIONS: Transitions<Life> = {
  open: ["closing", "closed", "stopped"],
  // No message is accepted, and the last ones are on their way to the store and the peer.
  closing: ["closed", "stopped", "open"],
  closed: ["open"],
  stopped: [],
};

export class Lifecycle {
  private life: Life = OPEN;

  constructor(private readonly host: LifecycleHost) {}

  get ending(): Ending | undefined {
    return this.life.ending;
  }

  /** Nothing more happens in this channel. */
  get isStopped(): boolean {
    return this.life.is === "stopped";
  }

  /** Throws if the channel has a store and has ended. */
  reopen(): void {
    const { ending } = this.life;
    if (!ending) return;
    if (!this.host.persistence) return this.#moveTo(OPEN);
    throw new SocketGDError(ending.code, "This SocketGD has given up its name in the store. Make a new one.");
  }

  /** Disconnects after the last commit, so that the acks and messages in it still reach the peer. */
  async close(disconnects: boolean): Promise<void> {
    const { host } = this;
    const { connection, departure, persistence } = host;
    const link = connection.link ?? this.life.link;
    const disconnect = (): void => void (disconnects && link && departure.leave(true, link));
    if (this.life.ending) return host.until(() => !persistence).then(disconnect);
    this.#moveTo({ is: "closing", ending: { code: "CLOSED" } });
    if (persistence) {
      host.pauseDeliveries();
      // A client that has not said hello yet must not do so now: it could only evict this object's successor.
      const sent = disconnects && (connection.wire || link?.isServerSide) ? departure.untilSent() : undefined;
      if (sent) await sent;
      if (!connection.protocol) disconnect();
      await this.#untilStored(persistence);
    }
    host.flushOutput();
    disconnect();
    // A `disconnect` listener may have given it a new socket.
    if (this.life.ending) this.end("CLOSED");
    await persistence?.commits.release();
  }

  /** The hub has given this client's name to another, so its calls would wait for ever. */
  evicted(error: SocketGDError): void {
    if (this.life.ending) return;
    this.end("SUPERSEDED", error);
    void this.host.persistence?.commits.release();
  }

  /** Stops once every accepted message is in the store, where it waits for the user that it belongs to. */
  async stopForOtherUser(persistence: Pick<Persistence, "commits">): Promise<void> {
    const { host } = this;
    const wasOpen = !this.life.ending;
    if (wasOpen) this.#moveTo({ is: "closing", ending: { code: "IDENTITY_CHANGED" } });
    host.departure.leaveAtOnce();
    if (!wasOpen) return;
    await this.#untilStored(persistence);
    const text =
      `The hub now takes this client for another user, so the messages stored under "${host.name}" were not sent. ` +
      "They wait there for their owner. Make a new SocketGD, with a name for each user.";
    this.end("IDENTITY_CHANGED", new SocketGDError("IDENTITY_CHANGED", text));
    await persistence.commits.release();
  }

  end(code: EndCode, cause?: SocketGDError): void {
    const { host, life } = this;
    const { persistence, sender, connection } = host;
    if (life.is === "stopped" || life.is === "closed") return;
    const { link } = connection;
    const [unstored, inDoubt] = [persistence?.unstored, persistence?.inDoubt];
    const ending = { code, cause };
    this.#moveTo({ is: persistence ? "stopped" : "closed", ending, link: code === "CLOSED" ? undefined : link });
    persistence?.commits.stop();
    host.deliveries.stop();
    connection.detach();
    if (code === "SUPERSEDED" && life.ending?.code !== "CLOSED") {
      const text = `Another owner has claimed "${host.name}". This object has stopped; use the new one.`;
      host.raise("superseded", cause ?? new SocketGDError(code, text));
    } else if (cause) host.raise("error", cause);
    sender.failDrains(code);
    sender.abandon(ending, unstored, inDoubt);
    if (!persistence) host.flushOutput();
    else if (code === "SUPERSEDED") persistence.keepLastDeadLetters();
    host.schedule();
    host.owner?.ended(code, link);
  }

  #untilStored({ commits }: Pick<Persistence, "commits">): Promise<void> {
    return this.host.until(() => commits.isIdle || commits.isFailing);
  }

  #moveTo(next: Life): void {
    this.life = transition(TRANSITIONS, this.life, next, this.host);
  }
}
