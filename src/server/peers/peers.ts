// The peers in this node's memory, and which socket speaks for each. A client's node claims its name at once, and the
// newer of two clients with one name wins. A socket that has said nothing never evicts one that has spoken.
import { encodeNotice, firstIdAt, type Hello, type SocketLike, type SocketLink } from "../../transport/hosting.js";
import { Admissions, type Admission, type Client } from "../admission/admission.js";
import type { TransactionSends } from "../mail/transaction-sends.js";
import type { HubNode } from "../node.js";
import type { Rooms } from "../rooms/rooms.js";
import { LoadedPeer, type LoadedPeerHost } from "./loaded-peer.js";
import { OutboxLoads } from "./outbox-loads.js";
import { hubIn, outranks, ownerLabel } from "./owner-label.js";
import { PeerRooms } from "./peer-rooms.js";
import { Peer } from "./peer.js";
import { Presence } from "./presence.js";
import { mayFollowRemoval } from "./removal-mark.js";

const PULSE_MS = 250;
/** Without a pulse for this long, the process stood still long enough for a client to move elsewhere. */
const STALL_MS = 750;
/** Lets a node that claimed for a socket that had closed give the name up again. */
const TAKEOVER_SETTLE_MS = 250;
const MAX_POSTPONEMENT_MS = 30_000;

export class Peers implements LoadedPeerHost {
  readonly loaded = new Map<string, LoadedPeer>();
  readonly admissions: Admissions;
  readonly loads: OutboxLoads;
  onGoneForGood: ((peer: LoadedPeer) => void) | undefined;
  readonly presence: Presence;
  /** Names that are being removed. Their sockets wait. */
  private readonly barred = new Map<string, Promise<unknown>>();
  private pulseAt: number;
  private stalls = 0;

  constructor(
    readonly node: HubNode,
    readonly mailer: LoadedPeerHost["mailer"],
    readonly order: LoadedPeerHost["order"],
    private readonly rooms: Pick<Rooms, "set" | "of" | "isBeingRemoved">,
    private readonly inTransaction: Pick<TransactionSends, "toPeer">,
  ) {
    this.loads = new OutboxLoads(node);
    this.presence = new Presence(node, (name) => this.hasClient(name));
    this.pulseAt = node.settings.clock.now();
    this.admissions = new Admissions(node, (name, admission) => {
      this.load(name, admission).catch((cause: unknown) => {
        node.storeFailed(cause);
        if (admission.isOpen) admission.turnAway();
      });
    });
  }

  start(): void {
    this.node.every(PULSE_MS, () => void this.countStalls());
    this.presence.start();
  }

  countStalls(): number {
    const now = this.node.settings.clock.now();
    if (now - this.pulseAt > STALL_MS) this.stalls++;
    this.pulseAt = now;
    return this.stalls;
  }

  readmit(peer: LoadedPeer, link: SocketLink, hello: Hello): void {
    if (peer.isTransient) this.onGoneForGood?.(peer);
    this.admissions.begin(link.socket)?.greet(hello);
  }

  unloaded(peer: LoadedPeer, client: Client | undefined): void {
    if (this.loaded.get(peer.name) === peer) this.loaded.delete(peer.name);
    if (!client) return;
    if (peer.channel.endCode === "SUPERSEDED") this.node.work.add(this.afterTakeover(peer.name, client));
    else client.link.closeConnection();
  }

  /** Gives the name up, with all its state in the store. */
  unload(peer: LoadedPeer): void {
    this.node.work.add(peer.channel.close());
  }

  /** Lets no socket in under that name while `task` runs. Calls for one name must not overlap. */
  barring<Result>(name: string, task: () => Promise<Result>): Promise<Result> {
    this.admissions.turnAwayLoading(name);
    const result = task().finally(() => this.barred.delete(name));
    this.barred.set(name, Promise.allSettled([result]));
    return result;
  }

  /** Starts no more handlers, and waits a while for those that run. */
  async finishHandlers(): Promise<void> {
    const channels = [...this.loaded.values()].map(({ channel }) => channel);
    for (const channel of channels) channel.pauseDeliveries();
    const finished = Promise.all(channels.map((channel) => channel.untilHandled()));
    await Promise.race([finished, this.node.sleep(this.node.settings.closeGraceMs)]);
  }

  async unloadAll(): Promise<void> {
    this.presence.stop();
    await Promise.all([...this.loaded.values()].map(({ channel }) => channel.close()));
  }

  private async load(name: string, admission: Admission): Promise<void> {
    // 1.x messages that came with the first one join it meanwhile.
    await Promise.resolve();
    if (admission.client.silent && (await this.isInUse(name)) && admission.isOpen && admission.client.silent) {
      return this.postpone(admission);
    }
    while (admission.isOpen) {
      if (this.barred.has(name)) {
        await this.barred.get(name);
        continue;
      }
      let peer = this.loaded.get(name);
      if (peer && !peer.api) peer.admission = admission;
      if (peer?.channel.endCode || peer?.isExpiring) await peer.channel.untilStopped();
      // Another node may have served the peer since, and the hint of that may be late.
      else if (peer) await peer.channel.touch();
      else if (!this.makeRoom()) return admission.overloaded("maxPeers");
      else {
        this.loaded.set(name, (peer = new LoadedPeer(this, name)));
        peer.admission = admission;
        await peer.channel.claim({ owner: ownerLabel(this.node, admission.client) });
        if (!admission.hello && !admission.nameIsMadeUp) await this.skipSeenIds(peer);
      }

      const { endCode } = peer.channel;
      if (endCode === "STORE_FORMAT" && admission.isOpen) return admission.refuse("its stored state cannot be read");
      // An expiry that began meanwhile would give up the messages of a client that is here.
      if (endCode || peer.isExpiring) continue;
      if (admission.isOpen) return this.serve(peer, admission);
      // The client may be on another node by now, whose claim this one must not seem to outrank.
      if (peer.api) return;
      if (admission.nameIsMadeUp) await peer.expire("PEER_EXPIRED");
      else this.unload(peer);
    }
  }

  private async skipSeenIds(peer: LoadedPeer): Promise<void> {
    const isNew = (): boolean => !peer.api && !peer.channel.endCode && peer.channel.nextId === 0;
    if (isNew() && (await mayFollowRemoval(this.node)) && isNew()) {
      peer.channel.startIdsAt(firstIdAt(this.node.settings.clock.now()));
    }
  }

  /** A socket that has said nothing may be plain socket.io with the same credentials, so it evicts no real client. */
  private async isInUse(name: string): Promise<boolean> {
    if (this.hasClient(name)) return true;
    const hubId = hubIn((await this.node.settings.store.describe(name))?.owner);
    return hubId !== undefined && hubId !== this.node.id && this.presence.ask(hubId, name);
  }

  private hasClient(name: string): boolean {
    return this.loaded.get(name)?.client?.silent === false;
  }

  /** The silent socket is looked at again later, less often each time, or as soon as it speaks. */
  private postpone(admission: Admission): void {
    const silenceMs = Math.min(Math.max(admission.silenceMs * 2, PULSE_MS), MAX_POSTPONEMENT_MS);
    admission.leave();
    this.admissions.begin(admission.link.socket, silenceMs);
  }

  private makeRoom(): boolean {
    if (this.loaded.size < this.node.settings.maxPeers) return true;
    for (const peer of this.loaded.values()) {
      if (!peer.isUnused) continue;
      this.loaded.delete(peer.name);
      this.unload(peer);
      return true;
    }
    return false;
  }

  private serve(peer: LoadedPeer, admission: Admission): void {
    const { client, hello, early, plain } = admission;
    const { channel, client: present } = peer;
    if (client.silent && this.hasClient(peer.name)) return this.postpone(admission);
    // The older connection loses even if its identify answered last.
    if (present && !present.silent && present.order > client.order) {
      admission.leave();
      return this.evict(client);
    }
    admission.pass();
    if (admission.nameIsMadeUp) this.makeTransient(peer, client.link.socket);
    const resume = channel.pauseDeliveries();
    peer.serve(client, hello);
    // The commit that came first may have shown that the name is gone.
    if (channel.endCode) return client.link.closeConnection();
    if (present) this.evict(present);
    if (!peer.api) {
      peer.api = new Peer(
        channel.options as never,
        new PeerRooms(this.rooms, peer) as never,
        this.inTransaction as never,
      );
      this.node.events.emit("peer", peer.api);
    }
    channel.catchUp(early.packets, plain.messages);
    peer.reviewPresence();
    resume();
  }

  private makeTransient(peer: LoadedPeer, socket: SocketLike): void {
    peer.isTransient = true;
    peer.channel.startIdsAt(firstIdAt(this.node.settings.clock.now()));
    socket.on("disconnect", () => peer.isExpiring || this.onGoneForGood?.(peer));
  }

  /** socket.io does not reconnect after `disconnect`, so two clients cannot evict each other in a loop. */
  private evict({ link, clientId, silent }: Client): void {
    if (silent) return void this.admissions.begin(link.socket, MAX_POSTPONEMENT_MS);
    if (clientId !== undefined) link.sendFrame(encodeNotice("superseded"));
    link.socket.disconnect();
  }

  /** Another node has the peer. If that is for this same client, an older connection or nobody, it may reconnect. */
  private async afterTakeover(name: string, client: Client): Promise<void> {
    const { node } = this;
    await node.sleep(TAKEOVER_SETTLE_MS);
    if (!client.link.socket.connected) return;
    // A failure has been reported, and reconnecting is then the safe choice.
    const status = await node.persist(() => node.settings.store.describe(name)).catch(() => undefined);
    if (outranks(status?.owner, client)) this.evict(client);
    else client.link.closeConnection();
  }
}
