// Takes idle peers out of memory, keeps connected ones alive in the store, and expires those that stay away. A name is
// expired under a claim, so a client that comes back meanwhile wins. One name's trouble holds up no other.
import { pack, type NameStatus } from "../../transport/hosting.js";
import type { SharedBodies } from "../mail/shared-bodies.js";
import type { HubNode } from "../node.js";
import type { OwnStore } from "../own-store.js";
import type { Join } from "../rooms/membership.js";
import type { Rooms } from "../rooms/rooms.js";
import { LoadedPeer, type LoadedPeerHost } from "./loaded-peer.js";
import { hubIn, ownerLabel } from "./owner-label.js";
import type { Peers } from "./peers.js";

const MAX_REVIEW_MS = 5000;
/** What expiring a name takes of a turn, apart from its mail. */
const ITEMS_PER_EXPIRY = 4;
/** How long a sweep waits for one name before it goes on with the others. */
const EXPIRY_PATIENCE_MS = 1000;

export class Retention {
  private readonly expiring = new Set<LoadedPeer>();
  /** Names that a sweep or a review has begun to expire. */
  private readonly begun = new Set<string>();
  private trimming = false;

  constructor(
    private readonly node: HubNode,
    private readonly peers: LoadedPeerHost & Pick<Peers, "loaded" | "unload" | "onGoneForGood">,
    private readonly rooms: Pick<Rooms, "joinsOf" | "membership">,
    private readonly bodies: Pick<SharedBodies, "sweep">,
  ) {}

  start(): void {
    const { node } = this;
    const { idleMs, renewMs, ownStore } = node.settings;
    this.peers.onGoneForGood = (peer) => void node.inBackground(this.expireTransient(peer));
    if (ownStore) ownStore.onOverLimit = () => void (this.trimming || node.inBackground(this.trim(ownStore)));
    node.every(Math.min(idleMs / 2, MAX_REVIEW_MS), () => this.reviewLoaded());
    node.every(renewMs, () => this.sweep());
  }

  stop(): void {
    for (const peer of this.expiring) peer.channel.end("CLOSED");
  }

  /** Reports all that is in a store that ends with the hub, so that nothing is dropped in silence. */
  async abandonAll(): Promise<void> {
    await this.forEachName(async ({ name, outbox, mailbox }) => {
      if (outbox.messages + mailbox.messages > 0) await this.claimed(name, 0).expire("CLOSED");
    });
  }

  private async reviewLoaded(): Promise<void> {
    const { yielder, settings } = this.node;
    const { clock, idleMs, renewMs, retentionMs } = settings;
    for (const peer of this.peers.loaded.values()) {
      if (!peer.api || peer.channel.endCode) continue;
      const now = clock.now();
      peer.checkClient(now);
      if (now - peer.seenAt > retentionMs) this.expireLoaded(peer);
      else if (now - peer.seenAt >= idleMs && peer.isUnused) this.peers.unload(peer);
      else if (now - peer.renewedAt >= renewMs) peer.renew(now);
      else continue;
      yielder.spend(1);
      while (yielder.isSpent) await yielder.next();
      if (this.node.closing) return;
    }
  }

  /** The peer stays loaded until its rooms are read, so that if the store fails, the next review tries again. */
  private expireLoaded(peer: LoadedPeer): void {
    const { name, seenAt } = peer;
    if (this.begun.has(name)) return;
    void this.beginExpiry(name, () => {
      if (peer.channel.endCode || peer.seenAt !== seenAt) return undefined;
      this.peers.loaded.delete(name);
      return peer;
    });
  }

  private async sweep(): Promise<void> {
    const { node } = this;
    const { store, clock, renewMs, retentionMs } = node.settings;
    const { membership } = this.rooms;
    // One node sweeps per interval.
    const turn = { key: "sweep", value: pack(node.id), expect: null, ttlMs: Math.ceil(renewMs) };
    if (!(await store.writeRows("turns", [turn]))) return;
    const expireIfDue = async ({ name, owner, activeAt }: NameStatus): Promise<void> => {
      if (node.closing || this.peers.loaded.has(name) || this.begun.has(name)) return;
      if (owner !== undefined && hubIn(owner) === undefined) return;
      // A node that was killed, or lost the name unawares, may have had the client until its next renewal was due.
      const idleForMs = Math.ceil(retentionMs + renewMs * 2);
      if (clock.now() - activeAt < idleForMs) return;
      await new Promise<void>((resolve) => {
        const stopTimer = clock.after(EXPIRY_PATIENCE_MS, resolve);
        void this.beginExpiry(name, () => this.claimed(name, idleForMs))
          .then(stopTimer)
          .then(resolve);
      });
    };
    if (retentionMs !== Infinity) await this.forEachName(expireIfDue);
    await node.forEach(await membership.dueRepairs(), async (note) =>
      node.closing ? undefined : membership.repair(note),
    );
    await this.bodies.sweep();
  }

  private async beginExpiry(name: string, open: () => LoadedPeer | undefined): Promise<void> {
    this.begun.add(name);
    await this.node.inBackground(this.expire(name, open));
    this.begun.delete(name);
  }

  /** Expires a peer that no client can come back to, once its handlers are through. */
  private async expireTransient(peer: LoadedPeer): Promise<void> {
    const { node } = this;
    const { name, channel } = peer;
    await channel.untilHandled({ checksToo: true });
    if (node.closing) return;
    // The peer's rooms go first, or their mail could keep the name alive.
    const joins = await this.rooms.joinsOf(name);
    await this.noteExpiry(name, joins);
    await this.forget(name, joins);
    await this.expire(name, () => (channel.endCode ? this.claimed(name, 0) : peer));
    if (!node.closing && (await node.settings.store.describe(name)))
      await this.expire(name, () => this.claimed(name, 0));
  }

  private async trim(store: OwnStore): Promise<void> {
    const { node } = this;
    this.trimming = true;
    try {
      while (store.isOverLimit && !node.closing) {
        const [name] = store.absent.keys();
        await this.expire(name, () => (store.absent.has(name) ? this.claimed(name, 0) : undefined));
        // This store answers at once, so nothing else would get a turn.
        while (node.yielder.isSpent) await node.yielder.next();
      }
    } finally {
      this.trimming = false;
    }
  }

  /** The joins are read before `open` takes the name, so that those of a client that comes back afterwards stay. */
  private async expire(name: string, open: () => LoadedPeer | undefined): Promise<void> {
    this.node.yielder.spend(ITEMS_PER_EXPIRY);
    const joins = await this.rooms.joinsOf(name);
    const peer = this.node.closing ? undefined : open();
    if (!peer) return;
    const reported = peer.channel.undeliverable;
    this.expiring.add(peer);
    const expiry = peer.expire("PEER_EXPIRED", () => this.noteExpiry(name, joins));
    if (!(await expiry.finally(() => this.expiring.delete(peer)))) return;
    await this.forget(name, joins);
    this.node.events.emit("expired", name, peer.channel.undeliverable - reported);
  }

  private noteExpiry(name: string, joins: readonly Join[]): Promise<void> {
    return this.node.persist(() => this.rooms.membership.noteExpiry(name, joins));
  }

  private forget(name: string, joins: readonly Join[]): Promise<void> {
    return this.node.persist(() => this.rooms.membership.forget(name, joins));
  }

  private claimed(name: string, idleForMs: number): LoadedPeer {
    const peer = new LoadedPeer(this.peers, name);
    peer.isExpiring = true;
    void peer.channel.claim({ owner: ownerLabel(this.node), idleForMs });
    return peer;
  }

  private async forEachName(visit: (status: NameStatus) => Promise<void>): Promise<void> {
    let cursor: string | undefined;
    do {
      const page = await this.node.settings.store.list(cursor);
      await this.node.forEach(page.names, visit);
      cursor = page.cursor;
    } while (cursor !== undefined);
  }
}
