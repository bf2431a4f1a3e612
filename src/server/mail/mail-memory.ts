import { admitsSend } from "../memory/mail-rules.js";
import type { MemoryPool } from "../memory/pool.js";

/** A letter apart from its body: the object, its promises and its place in a queue, and then its timer or listener. */
export const LETTER_BYTES = 896;
export const DEADLINE_BYTES = 640;

/** What a hub's sends take of the `mail` pool until they are stored or answered, by the name or room they are for. */
export class MailMemory {
  private readonly held = new Map<string, number>();

  constructor(private readonly pool: MemoryPool) {}

  admits(holder: string | undefined, cost: number): boolean {
    return admitsSend(this.pool, (holder && this.held.get(holder)) || 0, cost);
  }

  change(holder: string, bytes: number): void {
    const held = (this.held.get(holder) ?? 0) + bytes;
    if (held > 0) this.held.set(holder, held);
    else this.held.delete(holder);
    this.pool.change(bytes);
  }
}

/** No name holds half of a surrogate pair. */
export const holderOfRoom = (room: string): string => `\ud800${room}`;
