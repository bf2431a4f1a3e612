// Cuts long work into turns of the event loop. A store that answers at once, or a loop over a room, would otherwise
// give no socket a turn until it had finished. Work is counted rather than timed, so that a simulation can replay it.
import { Fifo } from "../transport/hosting.js";

const ITEMS_PER_TURN = 256;
const BYTES_PER_ITEM = 16_384;

export class Yielder {
  private spent = 0;
  private readonly waiting = new Fifo<() => void>();
  private isServing = false;

  constructor(private readonly timers: { nextTurn(): Promise<void> }) {}

  /** Whoever finds this true waits for `next`, and then looks again. */
  get isSpent(): boolean {
    return this.spent >= ITEMS_PER_TURN;
  }

  /** An item is about as much work as one store call. */
  spend(items: number, bytes = 0): void {
    this.spent += items + bytes / BYTES_PER_ITEM;
  }

  /** Resolves in a later turn that has room. Callers go first come, first served, so long work starves no other. */
  next(): Promise<void> {
    const promise = new Promise<void>((resolve) => this.waiting.push(resolve));
    if (!this.isServing) void this.serve();
    return promise;
  }

  private async serve(): Promise<void> {
    this.isServing = true;
    while (this.waiting.length > 0) {
      await this.timers.nextTurn();
      this.spent = 0;
      for (let left = this.waiting.length; left > 0 && !this.isSpent; left--) {
        this.waiting.shift()?.();
        // The caller runs here, and spends before the next one is let in.
        await Promise.resolve();
        this.spend(1);
      }
    }
    this.isServing = false;
  }
}
