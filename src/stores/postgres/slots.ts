import { Fifo } from "../../protocol/fifo.js";

const REGROWTH_MS = 30_000;

/**
 * Lets a few tasks run at once. Those that wait are served by turns among their holders, and no holder gets the last
 * slot too, so one holder's backlog holds up no other. How many can wait is bounded by each peer's window.
 */
export class Slots {
  /** How many tasks wait. */
  backlog = 0;
  private taken = 0;
  private readonly running = new Map<string, number>();
  /** In the order of the holders' next turns. */
  private readonly waiting = new Map<string, Fifo<() => void>>();
  private shrunk: { readonly to: number; readonly at: number } | undefined;

  constructor(private readonly fullSize: number) {}

  async run<Result>(holder: string, task: () => Promise<Result>): Promise<Result> {
    await new Promise<void>((resolve) => {
      if (!this.waiting.has(holder)) this.waiting.set(holder, new Fifo());
      this.waiting.get(holder)?.push(resolve);
      this.backlog++;
      this.fill();
    });
    try {
      return await task();
    } finally {
      this.count(holder, -1);
      this.fill();
    }
  }

  /** Halves the number of slots. They come back one at a time. */
  shrink(): void {
    this.shrunk = { to: Math.ceil(this.size / 2), at: performance.now() };
  }

  private get size(): number {
    const { shrunk, fullSize } = this;
    return shrunk
      ? Math.min(fullSize, shrunk.to + Math.floor((performance.now() - shrunk.at) / REGROWTH_MS))
      : fullSize;
  }

  private fill(): void {
    const { size, waiting } = this;
    for (const [holder, line] of waiting) {
      if (this.taken >= size) return;
      if ((this.running.get(holder) ?? 0) >= Math.max(1, size - 1)) continue;
      this.count(holder, 1);
      this.backlog--;
      line.shift()?.();
      waiting.delete(holder);
      if (line.length > 0) waiting.set(holder, line);
    }
  }

  private count(holder: string, change: 1 | -1): void {
    const running = (this.running.get(holder) ?? 0) + change;
    this.taken += change;
    if (running > 0) this.running.set(holder, running);
    else this.running.delete(holder);
  }
}
