import { pack } from "../protocol/msgpack.js";
import type { NameStatus } from "../transport/store.js";
import { OwnStore } from "./own-store.js";
import { PeerChannel } from "./peer-channel.js";
import { HUB_OWNER, isUnused, NO_CLIENT, type Peers } from "./peers.js";

const MAX_PATROL_MS = 5000;
const EXPIRIES_AT_ONCE = 32;
/** How long a sweep waits for one name before it goes on with the others. */
const EXPIRY_PATIENCE_MS = 1000;

/** Takes idle peers out of memory, keeps connected ones alive in the store, and expires those that stay away. */
export class Retention {
  private readonly expiring = new Set<PeerChannel>();
  /** Names that a sweep or a patrol has begun to expire. */
  private readonly begun = new Set<string>();
  private trimming = false;

  constructor(private readonly peers: Peers) {}

  start(): void {
    const { node } = this.peers;
    const { idleMs, renewMs, store } = node.settings;
    const failed = (cause: unknown): void => void node.storeFailed(cause);
    this.peers.onGoneForGood = (channel) => void this.inBackground(this.retire(channel));
    if (store instanceof OwnStore) store.onOverLimit = () => void (this.trimming || this.trim(store).catch(failed));
    node.every(Math.min(idleMs / 2, MAX_PATROL_MS), () => this.patrol());
    node.every(renewMs, () => this.sweep());
  }

  stop(): void {
    for (const channel of this.expiring) channel.end("CLOSED");
  }

  /** For a store that ends with the hub: what it holds is reported, not dropped in silence. */
  async abandonAll(): Promise<void> {
    await this.forEachName(async ({ name, outbox, mailbox }) => {
      if (outbox.messages + mailbox.messages > 0) await this.claimed(name, 0).expire("CLOSED");
    });
  }

  private patrol(): void {
    const { peers } = this;
    const { clock, idleMs, renewMs, retentionMs } = peers.node.settings;
    const now = clock.now();
    for (const channel of peers.loaded.values()) {
      if (!channel.announced || channel.ended) continue;
      channel.checkVisit(now);
      if (now - channel.seenAt > retentionMs) {
        this.expireLoaded(channel);
      } else if (now - channel.seenAt >= idleMs && isUnused(channel)) {
        peers.unload(channel);
      } else if (now - channel.renewedAt >= renewMs) {
        channel.renewedAt = now;
        void channel.keeper.touch().then(() => (channel.confirmedAt = now));
      }
    }
  }

  /** The peer stays loaded until its rooms are read, so that if the store fails, the next patrol tries again. */
  private expireLoaded(channel: PeerChannel): void {
    const { name, seenAt } = channel;
    if (this.begun.has(name)) return;
    const takeUnlessBack = (): PeerChannel | undefined => {
      if (channel.ended || channel.seenAt !== seenAt) return undefined;
      this.peers.loaded.delete(name);
      return channel;
    };
    void this.beginExpiry(name, takeUnlessBack);
  }

  private async beginExpiry(name: string, open: () => PeerChannel | undefined): Promise<void> {
    this.begun.add(name);
    await this.inBackground(this.expire(name, open));
    this.begun.delete(name);
  }

  private async sweep(): Promise<void> {
    const { node, loaded, rooms } = this.peers;
    const { store, clock, renewMs, retentionMs } = node.settings;
    // One node sweeps per interval.
    const turn = { key: "sweep", value: pack(node.id), expect: null, ttlMs: Math.ceil(renewMs) };
    if (!(await store.writeRows("turns", [turn]))) return;
    const expireIfDue = async ({ name, owner, activeAt }: NameStatus): Promise<void> => {
      if (node.closing || loaded.has(name) || this.begun.has(name)) return;
      if (owner !== undefined && !owner.startsWith(HUB_OWNER)) return;
      // A listed owner may have had the peer until just before its next renewal was due.
      const idleForMs = Math.ceil(retentionMs + (owner === undefined ? 0 : renewMs * 2));
      if (clock.now() - activeAt >= idleForMs) await this.expireInSweep(name, idleForMs);
    };
    if (retentionMs !== Infinity) await this.forEachName(expireIfDue);
    const { membership } = rooms;
    await node.forEach(
      await membership.dueRepairs(),
      async (note) => void (node.closing || (await membership.repair(note))),
    );
  }

  /** Resolves when the name has expired, or has kept the sweep waiting long enough. */
  private expireInSweep(name: string, idleForMs: number): Promise<void> {
    return new Promise((resolve) => {
      const stopTimer = this.peers.node.settings.clock.after(EXPIRY_PATIENCE_MS, resolve);
      void this.beginExpiry(name, () => this.claimed(name, idleForMs)).then(() => {
        stopTimer();
        resolve();
      });
    });
  }

  /** The hub's `close` waits for the work, and its failure is reported. */
  private inBackground(work: Promise<void>): Promise<void> {
    const reported = work.catch((cause: unknown) => void this.peers.node.storeFailed(cause));
    this.peers.chore(reported);
    return reported;
  }

  /** Expires a peer that no client can come back to, once its handlers are through. */
  private async retire(channel: PeerChannel): Promise<void> {
    const { name, dispatcher } = channel;
    const { rooms, node } = this.peers;
    await channel.until(() => dispatcher.deliverer.running === 0 && !dispatcher.checking);
    // Rooms first, or their mail could keep the name alive.
    if (node.closing) return;
    const joins = await rooms.joinsOf(name);
    await node.persist(() => rooms.membership.noteExpiry(name, joins));
    await node.persist(() => rooms.membership.forget(name, joins));
    if (node.closing) return;
    await this.expire(name, () => (channel.ended ? this.claimed(name, 0) : channel));
    if (!node.closing && (await node.settings.store.describe(name)))
      await this.expire(name, () => this.claimed(name, 0));
  }

  private async trim(store: OwnStore): Promise<void> {
    const { node } = this.peers;
    this.trimming = true;
    try {
      for (let count = 1; store.isOverLimit && !node.closing; count++) {
        const [name] = store.absent.keys();
        await this.expire(name, () => (store.absent.has(name) ? this.claimed(name, 0) : undefined));
        // This store answers at once, so nothing else would get a turn.
        if (count % EXPIRIES_AT_ONCE === 0) await node.sleep(0);
      }
    } finally {
      this.trimming = false;
    }
  }

  private async expire(name: string, open: () => PeerChannel | undefined): Promise<void> {
    const { node, rooms } = this.peers;
    const joins = await rooms.joinsOf(name);
    const channel = node.closing ? undefined : open();
    if (!channel) return;
    const reported = channel.sender.undeliverable;
    this.expiring.add(channel);
    const emptied = await channel.giveUpAll("PEER_EXPIRED");
    this.expiring.delete(channel);
    if (!emptied) return;
    await node.persist(() => rooms.membership.noteExpiry(name, joins));
    if (!(await channel.deleteName())) return;
    await node.persist(() => rooms.membership.forget(name, joins));
    node.events.emit("expired", name, channel.sender.undeliverable - reported);
  }

  private claimed(name: string, idleForMs: number): PeerChannel {
    const channel = new PeerChannel(this.peers, name);
    channel.expiring = true;
    channel.keeper.claim({ owner: this.peers.ownerLabel(NO_CLIENT), idleForMs });
    return channel;
  }

  private async forEachName(visit: (status: NameStatus) => Promise<void>): Promise<void> {
    const { node } = this.peers;
    let cursor: string | undefined;
    do {
      const page = await node.settings.store.list(cursor);
      await node.forEach(page.names, visit);
      cursor = page.cursor;
    } while (cursor !== undefined);
  }
}
