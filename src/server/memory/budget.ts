// `maxMemoryBytes`, in three equal pools. Each can fill while the others go on: if unacked messages to clients could
// use up the room for incoming ones, a client that needs an answer in order to ack would wait for ever.
import { getHeapStatistics } from "node:v8";
import type { Clock } from "../../common/clock.js";
import { LARGEST_SHARE, MemoryPool } from "./pool.js";

const POOLS = 3;

export function defaultMemoryBytes(): number {
  return Math.floor(getHeapStatistics().heap_size_limit / 2);
}

/** The most that one decoded message may take under this budget. */
export function largestMessageIn(maxMemoryBytes: number): number {
  return Math.ceil((maxMemoryBytes / POOLS) * LARGEST_SHARE);
}

export class MemoryBudget {
  /** Received messages, from their first fragment until they are answered. */
  readonly incoming: MemoryPool;
  /** The outboxes and unconfirmed replies of loaded peers. */
  readonly outgoing: MemoryPool;
  /** Mail on its way to the store, and what else the default store holds. */
  readonly mail: MemoryPool;

  constructor(maxMemoryBytes: number, clock: Clock) {
    const pool = (): MemoryPool => new MemoryPool(maxMemoryBytes / POOLS, clock);
    this.incoming = pool();
    this.outgoing = pool();
    this.mail = pool();
  }

  get usedBytes(): number {
    return this.incoming.used + this.outgoing.used + this.mail.used;
  }
}
