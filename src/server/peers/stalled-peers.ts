// Clients that never ack can come to hold so much of the outboxes' memory that another peer's large message, or its
// load, waits. Those that make no progress are then moved out to the store, and load again behind whoever waited.
import { SocketGDError } from "../../transport/hosting.js";
import type { Account } from "../memory/pool.js";
import type { HubNode } from "../node.js";
import type { LoadedPeer } from "./loaded-peer.js";
import type { Peers } from "./peers.js";

/** By default that makes a review every five seconds. */
const REVIEWS_PER_STALL_WARNING = 6;

export class StalledPeers {
  private starved = new Set<Account>();
  /** How far each heavy peer had got at the last review. */
  private progress = new Map<LoadedPeer, number>();
  private fruitlessReviews = 0;

  constructor(
    private readonly node: HubNode,
    private readonly peers: Pick<Peers, "loaded" | "unload">,
  ) {}

  start(): void {
    this.node.every(this.node.settings.stallWarningMs / REVIEWS_PER_STALL_WARNING, () => this.review());
  }

  private review(): void {
    const { memory, ownStore } = this.node.settings;
    const { starved: starvedBefore, progress: progressBefore } = this;
    const starved = memory.outgoing.wakeStarved();
    const heavy = starved.length > 0 ? this.heaviestFirst() : [];
    this.starved = new Set(starved);
    this.progress = new Map(heavy.map((peer) => [peer, peer.channel.progress]));
    const stalled = heavy.filter((peer) => progressBefore.get(peer) === peer.channel.progress);
    if (stalled.length === 0 || !starved.some((account) => starvedBefore.has(account))) {
      this.fruitlessReviews = 0;
      return;
    }
    let excess = memory.outgoing.excess;
    // The default store is this process's memory too, so nothing would be gained.
    for (const peer of ownStore ? [] : stalled) {
      if (excess <= 0) return;
      if (!peer.channel.isAtRest) continue;
      excess -= peer.allowances.outgoing.bytes;
      this.peers.unload(peer);
    }
    if (excess > 0 && ++this.fruitlessReviews === REVIEWS_PER_STALL_WARNING) this.warnOf(stalled[0]);
  }

  private heaviestFirst(): LoadedPeer[] {
    return [...this.peers.loaded.values()]
      .filter(({ allowances, channel }) => !allowances.outgoing.isLight && !channel.endCode)
      .sort((a, b) => b.allowances.outgoing.bytes - a.allowances.outgoing.bytes);
  }

  private warnOf({ name }: LoadedPeer): void {
    const text =
      "Large messages wait for memory that is held for clients which do not ack, this one most of all. " +
      "Give messages a ttlMs, or raise maxMemoryBytes.";
    this.node.raise("warning", new SocketGDError("MEMORY_HELD", text), name);
  }
}
