// Who gets the budget's `mail` pool as it fills. Mailboxes stop taking mail first, which slows a sender that awaits its
// calls. Only later are sends refused, the heaviest first. Unlike a socket, a name costs nothing, so even the smallest
// holder is refused once the pool is full.
import { LIGHT_SHARE, TINY_BYTES, type MemoryPool } from "./pool.js";

const HEAVY_CEILING = 7 / 8;
const LIGHT_CEILING = 15 / 16;

/** Whether a holder that has `held` on its way to the store may add `cost`. */
export function admitsSend({ size, used }: MemoryPool, held: number, cost: number): boolean {
  if (held + cost <= TINY_BYTES) return used + cost <= size;
  if (held + cost <= size * LIGHT_SHARE) return used + cost <= size * LIGHT_CEILING;
  return held + cost <= size * HEAVY_CEILING - used;
}

/** Whether a mailbox of the default store that holds `held` takes `cost` more, which the pool counts already. */
export function admitsMail(pool: MemoryPool, held: number, cost: number, isLoaded: boolean): boolean {
  const { size, used } = pool;
  if (isLoaded && held + cost <= TINY_BYTES) return true;
  if (held === 0 || held + cost <= size * LIGHT_SHARE) return used <= size * LIGHT_CEILING;
  return pool.admits(held, cost, Math.max(used - cost, 0));
}
