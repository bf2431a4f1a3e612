import { hostname } from "node:os";
import { encodeNotice, type Hello } from "../protocol/frames.js";
import type { SocketLink } from "../transport/socket-link.js";
import type { SocketLike } from "../transport/types.js";
import type { Addresses } from "./addresses.js";
import { Doorway, type Lobby } from "./doorway.js";
import { hashOf } from "./identity.js";
import type { Mailer } from "./mailer.js";
import type { HubNode } from "./node.js";
import { PeerChannel, type PeerHost, type Visit } from "./peer-channel.js";
import { Peer } from "./peer.js";
import { Presence } from "./presence.js";
import type { Rooms } from "./rooms.js";

export const HUB_OWNER = "hub ";
const LEGACY_CLIENT = "1.x";
const SILENT_CLIENT = "silent";
/** The client in the label of an owner that only expires the name. */
export const NO_CLIENT = "none";
/** A 1.x client drops ids that it has seen, so a new peer for it starts at the time, counted in these. */
const LEGACY_IDS_PER_MS = 32;
const PULSE_MS = 250;
/** Without a pulse for this long, the process stood still long enough for a client to move elsewhere. */
const STALL_MS = 750;
/** Lets a node that claimed for a socket that had closed give the name up again. */
const TAKEOVER_SETTLE_MS = 250;
const MAX_STANDBY_MS = 30_000;

/** The peers in this node's memory, and which socket speaks for each. */
export class Peers implements Lobby, PeerHost {
  readonly loaded = new Map<string, PeerChannel>();
  readonly objects = new WeakMap<PeerChannel, Peer>();
  readonly doorways = new Set<Doorway>();
  waitingSockets = 0;
  unidentifiedBytes = 0;
  onGoneForGood: ((channel: PeerChannel) => void) | undefined;
  private readonly chores = new Set<Promise<unknown>>();
  private readonly presence: Presence;
  private pulseAt: number;
  private stallCount = 0;

  constructor(
    readonly node: HubNode,
    readonly mailer: Mailer,
    readonly addresses: Addresses,
    readonly rooms: Rooms,
  ) {
    this.presence = new Presence(node, (name) => this.hasClient(name));
    this.pulseAt = node.settings.clock.now();
  }

  start(): void {
    this.node.every(PULSE_MS, () => void this.stalls());
    this.presence.start();
  }

  stalls(): number {
    const now = this.node.settings.clock.now();
    if (now - this.pulseAt > STALL_MS) this.stallCount++;
    this.pulseAt = now;
    return this.stallCount;
  }

  ownerLabel(client: string, since = this.node.settings.clock.now()): string {
    return `${HUB_OWNER}${this.node.id} on ${hostname()} process ${process.pid} since ${since} client ${client}`;
  }

  open(socket: SocketLike, silenceMs?: number): Doorway | undefined {
    if (!socket.connected) return undefined;
    const doorway = new Doorway(this, socket, silenceMs);
    if (!this.node.closing) return doorway;
    doorway.turnAway();
    return undefined;
  }

  readmit(channel: PeerChannel, link: SocketLink, hello: Hello): void {
    if (channel.transient) this.onGoneForGood?.(channel);
    this.open(link.socket)?.greet(hello);
  }

  admit(name: string, doorway: Doorway): void {
    this.load(name, doorway).catch((cause: unknown) => {
      this.node.storeFailed(cause);
      if (doorway.isOpen) doorway.turnAway();
    });
  }

  unloaded(channel: PeerChannel, visit: Visit | undefined): void {
    if (this.loaded.get(channel.name) === channel) this.loaded.delete(channel.name);
    if (!visit) return;
    if (channel.ended === "SUPERSEDED") this.chore(this.afterTakeover(channel, visit));
    else visit.link.closeConnection();
  }

  /** Gives the name up, with all its state in the store. */
  unload(channel: PeerChannel): void {
    this.chore(channel.close());
  }

  /** Store work that `close` waits for. */
  chore(work: Promise<unknown>): void {
    this.chores.add(work);
    void work.finally(() => this.chores.delete(work));
  }

  /** Starts no more handlers, and waits a while for those that run. */
  async finishHandlers(): Promise<void> {
    const channels = [...this.loaded.values()];
    for (const channel of channels) channel.dispatcher.pauses++;
    const finished = channels.map((channel) => channel.until(() => channel.dispatcher.deliverer.running === 0));
    await Promise.race([Promise.all(finished), this.node.sleep(this.node.settings.closeGraceMs)]);
  }

  async unloadAll(): Promise<void> {
    this.presence.stop();
    await Promise.all([...this.loaded.values()].map((channel) => channel.close()));
  }

  async settled(): Promise<void> {
    while (this.chores.size > 0) await Promise.all(this.chores);
  }

  private async load(name: string, doorway: Doorway): Promise<void> {
    const { settings } = this.node;
    // 1.x messages that came with the first one join it meanwhile.
    await Promise.resolve();
    if (doorway.visit.silent && (await this.isInUse(name)) && doorway.isOpen && doorway.visit.silent) {
      return this.standBy(doorway);
    }
    while (doorway.isOpen) {
      let channel = this.loaded.get(name);
      if (channel?.ended) await channel.until(() => false);
      // Another node may have served the peer since, and the hint of that may be late.
      else if (channel) await channel.keeper.touch();
      else if (this.loaded.size >= settings.maxPeers && !this.makeRoom()) return doorway.overloaded("maxPeers");
      else await this.claim((channel = new PeerChannel(this, name)), doorway.visit);

      if (channel.ended === "STORE_FORMAT" && doorway.isOpen) return doorway.refuse("its stored state cannot be read");
      if (channel.ended) continue;
      if (doorway.isOpen) return this.seat(channel, doorway);
      // The client may be on another node by now, whose claim this one must not seem to outrank.
      if (channel.announced) return;
      if (doorway.nameIsMadeUp) await channel.expire("PEER_EXPIRED");
      else this.unload(channel);
    }
  }

  private claim(channel: PeerChannel, visit: Visit): Promise<void> {
    this.loaded.set(channel.name, channel);
    channel.keeper.claim({ owner: this.ownerLabel(clientOf(visit), visit.since) });
    return channel.until(() => channel.keeper.loaded);
  }

  /** A socket that has said nothing may be plain socket.io with the same credentials: it evicts no real client. */
  private async isInUse(name: string): Promise<boolean> {
    if (this.hasClient(name)) return true;
    const owner = (await this.node.settings.store.describe(name))?.owner;
    if (!owner?.startsWith(HUB_OWNER)) return false;
    const [hubId] = owner.slice(HUB_OWNER.length).split(" ");
    return hubId !== this.node.id && this.presence.ask(hubId, name);
  }

  private hasClient(name: string): boolean {
    return this.loaded.get(name)?.visit?.silent === false;
  }

  /** The silent socket is looked at again later, less often each time, or as soon as it speaks. */
  private standBy(doorway: Doorway): void {
    doorway.leave();
    this.open(doorway.link.socket, Math.min(Math.max(doorway.silenceMs * 2, PULSE_MS), MAX_STANDBY_MS));
  }

  private makeRoom(): boolean {
    for (const channel of this.loaded.values()) {
      if (!isUnused(channel)) continue;
      this.loaded.delete(channel.name);
      this.unload(channel);
      return true;
    }
    return false;
  }

  private seat(channel: PeerChannel, doorway: Doorway): void {
    const { visit, early, plain } = doorway;
    const present = channel.visit;
    if (visit.silent && this.hasClient(channel.name)) return this.standBy(doorway);
    // The older connection loses even if its identify answered last.
    if (present && !present.silent && present.order > visit.order) {
      doorway.leave();
      return this.evict(visit);
    }
    doorway.pass();
    if (doorway.nameIsMadeUp) this.makeTransient(channel, visit.link.socket);
    channel.dispatcher.pauses++;
    channel.flushOutput();
    channel.receive(visit);
    if (present) this.evict(present);
    if (doorway.hello) channel.endpoint.greet(doorway.hello);
    if (!channel.announced) {
      const peer = new Peer(channel as never);
      channel.announced = true;
      this.objects.set(channel, peer);
      this.node.events.emit("peer", peer);
    }
    channel.dispatcher.forward("connect", [], false);
    for (const message of early.messages) channel.connection.receiveLegacy(message);
    for (const [event, args] of plain.messages) channel.dispatcher.forward(event, args, true);
    channel.dispatcher.unpause();
  }

  private makeTransient(channel: PeerChannel, socket: SocketLike): void {
    const { clock } = this.node.settings;
    channel.transient = true;
    channel.setNextId(Math.floor(clock.now()) * LEGACY_IDS_PER_MS);
    socket.on("disconnect", () => channel.expiring || this.onGoneForGood?.(channel));
  }

  /** socket.io does not reconnect after `disconnect`, so two clients cannot evict each other in a loop. */
  private evict({ link, clientId, silent }: Visit): void {
    if (silent) return void this.open(link.socket, MAX_STANDBY_MS);
    if (clientId !== undefined) link.sendFrame(encodeNotice("superseded"));
    link.socket.disconnect();
  }

  /** Another node has the peer. If that is for this same client, an older connection or nobody, it may reconnect. */
  private async afterTakeover({ name }: PeerChannel, visit: Visit): Promise<void> {
    const { node } = this;
    await node.sleep(TAKEOVER_SETTLE_MS);
    if (!visit.link.socket.connected) return;
    const status = await node.persist(() => node.settings.store.describe(name)).catch(() => undefined);
    const isFor = (client: string): boolean => status?.owner?.endsWith(` ${client}`) === true;
    const sameClient = visit.clientId !== undefined && isFor(clientOf(visit));
    const forNobody = status?.owner === undefined || isFor(NO_CLIENT) || (!visit.silent && isFor(SILENT_CLIENT));
    const forOlder = !visit.silent && Number(/ since (\d+) /.exec(status?.owner ?? "")?.[1]) < visit.since;
    if (forNobody || sameClient || forOlder) visit.link.closeConnection();
    else this.evict(visit);
  }
}

/** Nothing would be lost by taking it out of memory. */
export function isUnused(channel: PeerChannel): boolean {
  const { announced, visit, ended, keeper, dispatcher, sender } = channel;
  return announced && !visit && !ended && keeper.isIdle && dispatcher.deliverer.running === 0 && !sender.hasCallers;
}

function clientOf({ clientId, silent }: Visit): string {
  if (silent) return SILENT_CLIENT;
  return clientId === undefined ? LEGACY_CLIENT : hashOf(clientId);
}
