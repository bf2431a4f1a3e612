// Gauges reads each source's `stats()` at each collection. It sums the sources that have equal attributes, because one
// would otherwise hide the other.
import type { Attributes, BatchObservableResult, Meter, Observable } from "@opentelemetry/api";
import type { Stats } from "../../index.js";
import type { HubStats } from "../../server/index.js";

interface Source {
  stats(): Stats | HubStats;
}

interface Group {
  readonly attributes: Attributes;
  /** The references are weak, because a SocketGD does not announce its end, and a server may make very many. */
  readonly sources: Set<WeakRef<Source>>;
  hasHadHub?: boolean;
}

/** What only a hub has. */
const HUB_LEVELS = {
  memoryBytes: ["socketgd.memory.usage", "By", "The estimated use of the memory budget"],
  maxMemoryBytes: ["socketgd.memory.limit", "By", "The memory budget"],
  slowedPeers: ["socketgd.peers.slowed", "{peer}", "Peers that wait for memory, or for room in their outbox"],
  rateLimitedPeers: ["socketgd.peers.rate_limited", "{peer}", "Peers whose messages wait for the rate limit"],
} as const;

type HubLevel = keyof typeof HUB_LEVELS;

export class Gauges {
  readonly #groups = new Map<string, Group>();
  readonly #collected = new FinalizationRegistry<() => void>((forget) => forget());
  readonly #pending: Observable;
  readonly #peers: Observable;
  readonly #connections: Observable;
  readonly #hubLevels = new Map<HubLevel, Observable>();

  constructor(meter: Meter) {
    const level = (name: string, unit: string, description: string): Observable =>
      meter.createObservableUpDownCounter(name, { unit, description });
    this.#pending = level("socketgd.messages.pending", "{message}", "Own messages that are not settled");
    this.#peers = level("socketgd.peers", "{peer}", "Peers in memory");
    this.#connections = level("socketgd.connections", "{connection}", "Peers that have a connected socket");
    for (const [key, [name, unit, description]] of Object.entries(HUB_LEVELS)) {
      this.#hubLevels.set(key as HubLevel, level(name, unit, description));
    }
    const gauges = [this.#pending, this.#peers, this.#connections, ...this.#hubLevels.values()];
    meter.addBatchObservableCallback((result) => this.#report(result), gauges);
  }

  /** Returns the function that takes the source out again. */
  add(source: Source, attributes: Attributes): () => void {
    const key = JSON.stringify(attributes, Object.keys(attributes).sort());
    const group = this.#groups.get(key) ?? { attributes, sources: new Set() };
    const reference = new WeakRef(source);
    this.#groups.set(key, group);
    group.sources.add(reference);
    const forget = (): void => void group.sources.delete(reference);
    this.#collected.register(source, forget);
    return forget;
  }

  #report(result: BatchObservableResult): void {
    for (const [key, group] of this.#groups) {
      const { attributes, sources } = group;
      const hubs: HubStats[] = [];
      let [pending, peers, connections] = [0, 0, 0];
      for (const reference of sources) {
        const stats = reference.deref()?.stats();
        if (!stats) continue;
        pending += stats.pending;
        peers += "peers" in stats ? stats.peers : 1;
        connections += Number(stats.connected);
        if ("peers" in stats) hubs.push(stats);
      }
      group.hasHadHub ||= hubs.length > 0;
      for (const [level, gauge] of group.hasHadHub ? this.#hubLevels : []) {
        const sum = hubs.reduce((total, stats) => total + stats[level], 0);
        // A budget of Infinity is no number that a collector takes.
        if (Number.isFinite(sum)) result.observe(gauge, sum, attributes);
      }
      result.observe(this.#pending, pending, attributes);
      result.observe(this.#peers, peers, attributes);
      result.observe(this.#connections, connections, attributes);
      // A group goes only after it has reported zeros, or a dashboard would keep showing its last backlog.
      if (sources.size === 0) this.#groups.delete(key);
    }
  }
}
