// A peer in this node's memory. It owns the peer's channel and joins it to the hub: outcomes go back to the node that
// waits for them, events reach the hub's listeners, and what is sent after the peer has left goes by mail.
import {
  APPEND_MEMORY_MS,
  failure,
  guarded,
  HostedChannel,
  listenerFailure,
  observedBody,
  shownError,
} from "../../transport/hosting.js";
import type {
  Allowances,
  ChannelOwner,
  EndCode,
  GiveUpCode,
  Hello,
  Introduction,
  Notice,
  ObservedMessage,
  Observers,
  Outlet,
  Pending,
  ResetReason,
  SendOptions,
  SocketGDError,
  SocketLink,
  StoreTask,
} from "../../transport/hosting.js";
import type { Admission, Client } from "../admission/admission.js";
import { identityOf } from "../admission/identity.js";
import type { EncodedMessage, Mailer } from "../mail/mailer.js";
import { routeReplies } from "../mail/replies.js";
import type { SendOrder } from "../mail/send-order.js";
import type { Account } from "../memory/pool.js";
import type { HubNode } from "../node.js";
import { Brakes } from "./brakes.js";
import type { OutboxLoads } from "./outbox-loads.js";
import { PeerStore } from "./peer-store.js";
import type { Peer } from "./peer.js";
import { reportUnheard } from "./unheard.js";

/** An orderly close waits until all that was written has left, which on a dead link is never. */
const ORDERLY_CLOSE_MS = 1000;

export interface LoadedPeerHost {
  readonly node: HubNode;
  readonly mailer: Pick<Mailer, "encode" | "concludedHere" | "bodies" | "memory">;
  readonly loads: OutboxLoads;
  readonly order: Pick<SendOrder, "send">;
  /** Counts the times that this process has stood still. */
  countStalls(): number;
  /** The socket now speaks for another client, and has to be identified again. */
  readmit(peer: LoadedPeer, link: SocketLink, hello: Hello): void;
  /** `client` is set if the peer still had its socket. */
  unloaded(peer: LoadedPeer, client: Client | undefined): void;
}

export class LoadedPeer implements ChannelOwner, Outlet {
  readonly channel: HostedChannel;
  readonly brakes: Brakes;
  readonly allowances: Allowances & { readonly incoming: Account; readonly outgoing: Account };
  /** What the application was given in the `peer` event, once that has fired. */
  api: Peer | undefined;
  /** When it last had a socket, and when it last renewed its retention. */
  seenAt: number;
  renewedAt: number;
  /** The peer's name comes from a clientId that the hub made up, so it cannot outlast its socket. */
  isTransient = false;
  isExpiring = false;
  isRemoved = false;
  /** What the hub's listeners were last told. */
  isOnline = false;
  /** The last socket that came for this peer, until it is served. */
  admission: Pick<Admission, "isOpen"> | undefined;
  /** When the last renewal that the store confirmed began. */
  private confirmedAt: number;
  private lastClient: Client | undefined;
  private stallsChecked: number;

  /** Tells the hub's listeners if the peer has gained a client or lost it. It also listens to the client's socket. */
  readonly reviewPresence = (): void => {
    const isOnline = this.api !== undefined && this.client !== undefined;
    if (isOnline === this.isOnline) return;
    this.isOnline = isOnline;
    this.host.node.announce(isOnline ? "online" : "offline", this.api);
  };

  constructor(
    private readonly host: LoadedPeerHost,
    readonly name: string,
  ) {
    const { memory } = host.node.settings;
    const wake = (): void => this.channel.wake();
    this.allowances = { incoming: memory.incoming.open(wake), outgoing: memory.outgoing.open(wake) };
    this.channel = new HostedChannel(host.node.settings, name, this);
    this.brakes = new Brakes(host.node, this.channel);
    this.seenAt = this.renewedAt = this.confirmedAt = host.node.settings.clock.now();
    this.stallsChecked = host.countStalls();
  }

  get client(): Client | undefined {
    return this.clientOn(this.channel.link);
  }

  get isWanted(): boolean {
    return this.isExpiring || this.admission?.isOpen === true;
  }

  /** Nothing would be lost by taking the peer out of memory. */
  get isUnused(): boolean {
    return !!this.api && !this.client && !this.channel.endCode && this.channel.isAtRest;
  }

  serve(client: Client, hello: Hello | undefined): void {
    this.forgetClient();
    this.lastClient = client;
    client.link.socket.on("disconnect", this.reviewPresence);
    this.admission = undefined;
    this.seenAt = this.host.node.settings.clock.now();
    this.channel.attach(client.link, hello);
  }

  /** A socket that closed since the last check may have done so just now, and retention must not start early. */
  checkClient(now: number): void {
    if (this.lastClient) this.seenAt = now;
    if (!this.client) this.dropClient();
  }

  renew(now: number): void {
    this.renewedAt = now;
    void this.channel.touch().then(() => (this.confirmedAt = now));
  }

  /** Resolves once the connection has closed. Nothing more from it is handled, and its client reconnects. */
  async disconnect(): Promise<void> {
    const link = this.client?.link;
    if (!link) return;
    const resume = this.channel.pauseDeliveries();
    this.channel.hurry();
    if (link.socket.connected) {
      const closed = new Promise((resolve) => link.socket.on("disconnect", resolve));
      link.closeConnection();
      if (!(await this.host.node.within(ORDERLY_CLOSE_MS, closed))) link.dropConnection();
    }
    resume();
  }

  /** Returns the client's link. It is closed last, or the client would be back before its name has gone. */
  beginRemoval(): SocketLink | undefined {
    const link = this.client?.link;
    this.isExpiring = this.isRemoved = true;
    this.dropClient();
    return link;
  }

  /** Gives up all that waits for the peer, and frees its state. False if it came back, or more mail came. */
  async expire(code: GiveUpCode, beforeDeleting?: () => Promise<void>): Promise<boolean> {
    this.isExpiring = true;
    if (!(await this.channel.giveUpAll(code, this.host.node.yielder))) return false;
    await beforeDeleting?.();
    let attempts = 0;
    return this.host.node.persist(() => this.channel.deleteName(attempts++ > 0));
  }

  // An application may keep a peer that has left this node. What it sends then goes by mail.

  get detour(): Outlet | undefined {
    return this.channel.endCode || this.isExpiring ? this : undefined;
  }

  emit(event: string, data: unknown, onAck: Pending["resolve"], text?: string): void {
    const { mailer, node } = this.host;
    const message = { ...mailer.encode(this.name, event, data, undefined, onAck !== undefined), text };
    const callbackFailed = (cause: unknown): void => this.channel.raise(listenerFailure("An ack callback", cause));
    const mailed = this.mail(message);
    // The payload is kept for the report of a failure, after the letter has let it go.
    const kept = onAck ? message.body.length : 0;
    const letGo = (): void => mailer.memory.change(this.name, -kept);
    mailer.memory.change(this.name, kept);
    mailed.then(letGo, letGo);
    mailed.then(
      (reply) => guarded(() => onAck?.(reply), callbackFailed),
      (error: SocketGDError) => {
        const view = observedBody(message.body, error.key ?? "", this.name);
        const shown = shownError(error, view);
        if (!this.channel.reportUndeliverable(shown, view)) node.events.log(shown);
      },
    );
  }

  call(event: string, data: unknown, options: SendOptions | undefined, untilStored: boolean): Promise<unknown> {
    return this.mail(this.host.mailer.encode(this.name, event, data, options, !untilStored));
  }

  // What the channel asks and tells. `ChannelOwner` says what each of these means.

  get store(): ChannelOwner["store"] {
    return new PeerStore(this.host.node, this.host.mailer.bodies, this.host.loads, this);
  }

  get hasLiveStore(): boolean {
    return this.host.node.settings.ownStore !== undefined;
  }

  loaded(): void {
    this.host.node.settings.ownStore?.attach(this.name, this.channel.liveState());
  }

  get observers(): Observers {
    return this.host.node.observers;
  }

  introduction(): Introduction {
    return { identity: identityOf(this.host.node, this.name, this.lastClient?.clientId) };
  }

  acceptsHello(hello: Hello): boolean {
    const { client } = this;
    if (!client || hello.clientId === client.clientId) return true;
    this.dropClient();
    this.host.readmit(this, client.link, hello);
    return false;
  }

  heard(): void {
    if (this.lastClient?.silent) this.lastClient = { ...this.lastClient, silent: false };
  }

  mayDeliver(cost: number): boolean {
    return this.isStillOwner() && this.brakes.mayDeliver(cost);
  }

  maySend(backlogBytes: number): boolean {
    // A channel that is closing gets no later turn for its last acks.
    return this.channel.endCode !== undefined || this.brakes.maySend(backlogBytes);
  }

  took(bytes: number): void {
    this.brakes.took(bytes);
  }

  worked(bytes: number): void {
    this.brakes.worked(bytes);
  }

  /** While this process stood still, another may have taken the peer and settled what waits to be delivered here. */
  private isStillOwner(): boolean {
    const stalls = this.host.countStalls();
    if (stalls === this.stallsChecked) return true;
    this.stallsChecked = stalls;
    void this.channel.touch().then(this.channel.pauseDeliveries());
    return false;
  }

  isAwaited({ routed, origin }: Pending): boolean {
    return routed && origin === this.host.node.id;
  }

  outcomeWrites(routed: readonly Pending[]): StoreTask[] {
    return routed.length > 0 ? routeReplies(this.host.node.settings.store, this.name, routed) : [];
  }

  concluded({ origin, serial, outcome }: Pending, error: SocketGDError | undefined): void {
    if (origin === this.host.node.id) this.host.mailer.concludedHere(serial, outcome, error);
  }

  undeliverable(error: SocketGDError, message: ObservedMessage, heard: boolean): void {
    this.host.node.reportUndeliverable(error, message, heard);
  }

  raised(name: Notice, error: SocketGDError, heard: boolean): void {
    const { events } = this.host.node;
    if (this.isExpiring && name === "superseded") return;
    if (events.emit(name as "error", error, this.name) || heard) return;
    if (name === "error" || name === "warning") events.log(error);
  }

  reset(reason: ResetReason): void {
    const { clock, retentionMs } = this.host.node.settings;
    // After this long, another node may have expired the peer, and the store may have forgotten even that.
    const isOutOfTouch = clock.now() - this.confirmedAt > retentionMs + APPEND_MEMORY_MS;
    if (reason === "store-lost-state" && isOutOfTouch) this.channel.end("SUPERSEDED");
  }

  ended(code: EndCode, link: SocketLink | undefined): void {
    const client = this.clientOn(link);
    this.forgetClient();
    this.brakes.stop();
    this.allowances.incoming.close();
    this.allowances.outgoing.close();
    this.host.unloaded(this, client);
    reportUnheard(this.host.node, this.name, this.channel.unheard(code === "PEER_EXPIRED"), !this.isRemoved);
    this.reviewPresence();
  }

  private clientOn(link: SocketLink | undefined): Client | undefined {
    return link?.socket.connected && link === this.lastClient?.link ? this.lastClient : undefined;
  }

  /** Lets go of the socket, so that it can be collected. */
  private dropClient(): void {
    this.channel.detach();
    this.forgetClient();
    // This can be in the middle of a protocol step, which must not call the application.
    if (this.isOnline) queueMicrotask(this.reviewPresence);
  }

  private forgetClient(): void {
    this.lastClient?.link.socket.removeListener("disconnect", this.reviewPresence);
    this.lastClient = undefined;
  }

  private mail(message: EncodedMessage): Promise<unknown> {
    const { order, node } = this.host;
    // Mail from a handler that still runs would bring a removed name back.
    if (!this.isTransient && !this.isRemoved) return order.send(this.name, message);
    const error = failure(this.isRemoved ? "PEER_REMOVED" : "PEER_EXPIRED", { event: message.event, delivered: "no" });
    node.reportUndeliverable(error, observedBody(message.body, "", this.name), true);
    return Promise.reject(error);
  }
}
