// Shares some memory among many holders, so that the heaviest are slowed first. Heavy holders together get half of it,
// and each only as much as is still free of that half. The rest serves single large messages, and light holders.
import type { Clock } from "../../common/clock.js";
import type { Allowance } from "../../transport/hosting.js";

/** A holder may always have this much, which is less than its socket costs, so that none is ever shut out. */
export const TINY_BYTES = 4096;
export const LIGHT_SHARE = 1 / 1024;
const HEAVY_SHARE = 1 / 2;
/** With the heavy holders' half, this leaves an eighth that only light holders can use. */
export const LARGEST_SHARE = 3 / 8;

export class MemoryPool {
  used = 0;
  /** Those that have waited longest come first. */
  readonly waiting = new Map<Account, { held: number; cost: number }>();
  private isWaking = false;

  constructor(
    readonly size: number,
    private readonly clock: Pick<Clock, "defer">,
  ) {}

  get isTight(): boolean {
    return this.used > (this.size * HEAVY_SHARE) / 4;
  }

  /** How much has to be freed before a large message is let in again. */
  get excess(): number {
    return this.used - this.size * HEAVY_SHARE;
  }

  /** Returns the holders that wait though they have next to nothing. They are woken, as they may have stopped waiting. */
  wakeStarved(): Account[] {
    const starved = [...this.waiting].flatMap(([account, { held }]) =>
      held <= this.size * LIGHT_SHARE ? account : [],
    );
    for (const account of starved) account.wake();
    return starved;
  }

  /** `wake` is called after `waitFor`. It is only a hint, and the holder has to ask again. */
  open(wake: () => void): Account {
    return new Account(this, wake);
  }

  admits(held: number, cost: number, used = this.used): boolean {
    const { size } = this;
    const room = size * HEAVY_SHARE - used;
    if (held + cost <= Math.max(room, TINY_BYTES)) return true;
    if (held + cost <= size * LIGHT_SHARE) return used + cost <= size;
    return held <= size * LIGHT_SHARE && cost > held && room >= 0;
  }

  bears(cost: number): boolean {
    return this.used + cost <= this.size * (HEAVY_SHARE + LARGEST_SHARE);
  }

  change(bytes: number): void {
    this.used += bytes;
    if (bytes < 0) this.wakeSoon();
  }

  wakeSoon(): void {
    if (this.waiting.size === 0 || this.isWaking) return;
    this.isWaking = true;
    this.clock.defer(() => this.wake());
  }

  /** Wakes only as many as fit together. */
  private wake(): void {
    this.isWaking = false;
    let { used } = this;
    for (const [account, { held, cost }] of [...this.waiting]) {
      if (!this.admits(held, cost, used)) continue;
      used += cost;
      account.wake();
    }
  }
}

export class Account implements Allowance {
  bytes = 0;
  private onceWoken: (() => void) | undefined;

  constructor(
    private readonly pool: MemoryPool,
    private readonly onWake: () => void,
  ) {}

  get isTight(): boolean {
    return this.pool.isTight;
  }

  get isLight(): boolean {
    return this.bytes <= this.pool.size * LIGHT_SHARE;
  }

  admits(held: number, cost: number): boolean {
    return this.pool.admits(held, cost);
  }

  bears(cost: number): boolean {
    return this.pool.bears(cost);
  }

  report(bytes: number): void {
    const change = bytes - this.bytes;
    this.bytes = bytes;
    if (change !== 0) this.pool.change(change);
  }

  add(bytes: number): void {
    this.report(this.bytes + bytes);
  }

  waitFor(held: number, cost: number): void {
    this.pool.waiting.set(this, { held, cost });
  }

  /** The same for a holder that has nothing yet. It also resolves when the account is closed. */
  untilWoken(cost: number): Promise<void> {
    this.waitFor(0, cost);
    return new Promise((resolve) => (this.onceWoken = resolve));
  }

  wake(): void {
    this.pool.waiting.delete(this);
    this.onceWoken?.();
    this.onceWoken = undefined;
    this.onWake();
  }

  close(): void {
    this.wake();
    this.report(0);
    // It may have been woken for room that it will now never take.
    this.pool.wakeSoon();
  }
}
