import type { ResetReason } from "../protocol/endpoint.js";
import { invalidArgument, type SocketGDError } from "../protocol/errors.js";
import type { Hello, Introduction } from "../protocol/frames.js";
import { Channel, type EndCode, type Notice } from "../transport/channel.js";
import { guarded, listenerFailure } from "../transport/emitter.js";
import { failure } from "../transport/failures.js";
import { observedBody, shownError } from "../transport/observers.js";
import type { Keeper, StoreTask } from "../transport/keeper.js";
import type { Pending } from "../transport/pending.js";
import type { SocketLink } from "../transport/socket-link.js";
import { APPEND_MEMORY_MS } from "../transport/store.js";
import type { SendOptions, TransportEvents } from "../transport/types.js";
import type { Addresses } from "./addresses.js";
import { reportHeld } from "./held.js";
import { identityOf } from "./identity.js";
import type { Draft, Mailer } from "./mailer.js";
import type { HubNode } from "./node.js";
import { routeReplies } from "./replies.js";
import type { Rooms } from "./rooms.js";

/** The socket that `identify` let in. */
export interface Visit {
  readonly link: SocketLink;
  /** Absent for a 1.x client. */
  readonly clientId: string | undefined;
  /** Rises with each connection to this node. */
  readonly order: number;
  /** When it connected, in epoch milliseconds, for comparing across nodes. */
  readonly since: number;
  /** It has sent no hello, 1.x message or 1.x ack, so it may not be a socketgd client at all. */
  readonly silent: boolean;
}

export interface PeerHost {
  readonly node: HubNode;
  readonly mailer: Mailer;
  readonly addresses: Addresses;
  readonly rooms: Rooms;
  /** Counts the times that this process has stood still. */
  stalls(): number;
  /** The socket now speaks for another client, and has to be identified again. */
  readmit(channel: PeerChannel, link: SocketLink, hello: Hello): void;
  /** Store work that `close` waits for. */
  chore(work: Promise<unknown>): void;
  /** `visit` is set if the peer still had its socket. */
  unloaded(channel: PeerChannel, visit: Visit | undefined): void;
}

/** A channel that belongs to a hub: its mail is answered to other nodes, and its events reach the hub. */
export class PeerChannel extends Channel {
  declare readonly keeper: Keeper;
  /** The `peer` event has fired. */
  announced = false;
  /** When it last had a socket, and when it last renewed its retention. */
  seenAt: number;
  renewedAt: number;
  /** When the last renewal that the store confirmed began. */
  confirmedAt: number;
  /** Its name comes from a clientId that the hub made up, so it cannot outlast its socket. */
  transient = false;
  private lastVisit: Visit | undefined;
  expiring = false;
  private stallsChecked: number;

  constructor(
    readonly host: PeerHost,
    name: string,
  ) {
    super(host.node.settings, name, host.node.observers);
    this.seenAt = this.renewedAt = this.confirmedAt = this.clock.now();
    this.stallsChecked = host.stalls();
  }

  get visit(): Visit | undefined {
    const { lastVisit, connection } = this;
    return lastVisit && lastVisit.link === connection.link && lastVisit.link.socket.connected ? lastVisit : undefined;
  }

  override get takesMail(): boolean {
    return this.expiring || super.takesMail;
  }

  receive(visit: Visit): void {
    this.lastVisit = visit;
    this.seenAt = this.clock.now();
    this.connection.attach(visit.link);
  }

  /** A socket that closed since the last check may have done so just now, and retention must not start early. */
  checkVisit(now: number): void {
    if (this.lastVisit) this.seenAt = now;
    if (!this.visit) this.dropVisit();
  }

  /** Lets go of a socket that has closed, so that it can be collected. */
  dropVisit(): void {
    this.connection.detach();
    this.lastVisit = undefined;
  }

  /** Gives up all that waits for the peer, and frees its state. False if it came back, or more mail came. */
  async expire(code: "PEER_EXPIRED" | "CLOSED"): Promise<boolean> {
    return (await this.giveUpAll(code)) && this.deleteName();
  }

  /** Reports all that waits for the peer, and stops. False if it came back. */
  async giveUpAll(code: "PEER_EXPIRED" | "CLOSED"): Promise<boolean> {
    const { keeper, sender, endpoint } = this;
    this.expiring = keeper.mailWaits = true;
    this.dispatcher.pauses++;
    await this.until(() => {
      if (keeper.loaded) sender.failAll(code);
      return keeper.isIdle && endpoint.outbox.messages.size === 0;
    });
    if (this.stopped) return false;
    // Stopped first, or it would take its own deletion for a loss, and write everything back.
    this.end(code);
    return true;
  }

  /** False if the peer came back, or more mail came. */
  deleteName(): Promise<boolean> {
    const { node } = this.host;
    let attempts = 0;
    return node.persist(async () => {
      const isRepeat = attempts++ > 0;
      // The attempt whose answer was lost may have deleted it.
      return (await this.keeper.forget()) || (isRepeat && !(await node.settings.store.describe(this.name)));
    });
  }

  override introduction(): Introduction {
    return { identity: identityOf(this.host.node, this.name, this.lastVisit?.clientId) };
  }

  // An application may keep a peer that has left this node; what it sends then goes by mail.
  override emit(event: string, data: unknown, onAck: Pending["resolve"]): void {
    if (!this.sendsByMail) return super.emit(event, data, onAck);
    const { mailer, node } = this.host;
    const draft = mailer.draft(this.name, event, data, undefined, onAck !== undefined);
    const callbackFailed = (cause: unknown): void => this.raise("error", listenerFailure("An ack callback", cause));
    this.mail(draft).then(
      (reply) => guarded(() => onAck?.(reply), callbackFailed),
      (error: SocketGDError) => {
        const view = observedBody(draft.body, error.key ?? "", this.name);
        const shown = shownError(error, view);
        if (!this.events.emit("undeliverable", shown, view)) node.events.log(shown);
      },
    );
  }

  override call(
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    untilStored: boolean,
  ): Promise<unknown> {
    if (!this.sendsByMail) return super.call(event, data, options, untilStored);
    return this.mail(this.host.mailer.draft(this.name, event, data, options, !untilStored));
  }

  override useSocket(link: SocketLink): void {
    link.detach();
    throw invalidArgument("A hub sets its peers' sockets itself. Leave setSocket out.");
  }

  override acceptsHello(hello: Hello): boolean {
    const { visit } = this;
    if (!visit || hello.clientId === visit.clientId) return true;
    this.dropVisit();
    this.host.readmit(this, visit.link, hello);
    return false;
  }

  override received(duplicates: number): void {
    if (this.lastVisit?.silent) this.lastVisit = { ...this.lastVisit, silent: false };
    this.pauseAfterStall();
    super.received(duplicates);
  }

  // Each handler's end comes through here, before the next one starts.
  override schedule(): void {
    this.pauseAfterStall();
    super.schedule();
  }

  override recordOutcomes(closed: readonly Pending[], tasks: StoreTask[]): void {
    const { id, settings } = this.host.node;
    const routed = closed.filter((message) => message.routed && message.origin !== id);
    if (routed.length > 0) tasks.push(...routeReplies(settings.store, this.name, routed));
  }

  override concluded(message: Pending, error: SocketGDError | undefined): void {
    const { node, mailer } = this.host;
    if (message.origin === node.id) mailer.concludedHere(message.serial, message.outcome, error);
    if (!error) return;
    const view = this.sender.viewOf(message);
    const heard = this.events.emit("undeliverable", shownError(error, view), view);
    node.reportUndeliverable(error, view, heard || message.routed || message.reject !== undefined);
  }

  override raise<Name extends Notice>(name: Name, ...args: TransportEvents[Name]): void {
    if (this.expiring && name === "superseded") return;
    const { events } = this.host.node;
    const heard = this.events.emit(name, ...args);
    if (events.emit(name as "error", args[0], this.name) || heard) return;
    if (name === "error" || name === "warning") events.log(args[0]);
  }

  // After this long, another node may have expired the peer and the store forgotten even that.
  override reset(reason: ResetReason): void {
    super.reset(reason);
    const outOfTouchMs = this.clock.now() - this.confirmedAt;
    if (reason === "store-lost-state" && outOfTouchMs > this.host.node.settings.retentionMs + APPEND_MEMORY_MS) {
      this.end("SUPERSEDED");
    }
  }

  override end(code: EndCode, cause?: SocketGDError): void {
    if (this.stopped) return;
    const { visit } = this;
    super.end(code, cause);
    this.lastVisit = undefined;
    this.host.unloaded(this, visit);
    const kept = reportHeld(this.host.node, this, code === "PEER_EXPIRED");
    if (kept) this.host.chore(kept);
  }

  override isDeadLetter(message: Pending): boolean {
    return !(message.routed && message.origin === this.host.node.id) && super.isDeadLetter(message);
  }

  /** While this process stood still, another may have taken the peer and settled what waits to be delivered here. */
  private pauseAfterStall(): void {
    if (!this.endpoint.inbox.current?.unsettled.size || this.stopped) return;
    const stalls = this.host.stalls();
    if (stalls === this.stallsChecked) return;
    this.stallsChecked = stalls;
    this.dispatcher.pauses++;
    void this.keeper.touch().then(() => this.dispatcher.unpause());
  }

  private mail(draft: Draft): Promise<unknown> {
    const { addresses, node } = this.host;
    if (!this.transient) return addresses.send(this.name, draft);
    const error = failure("PEER_EXPIRED", { event: draft.event, delivered: "no" });
    node.reportUndeliverable(error, observedBody(draft.body, "", this.name), true);
    return Promise.reject(error);
  }

  private get sendsByMail(): boolean {
    return this.ended !== undefined || this.expiring;
  }
}
