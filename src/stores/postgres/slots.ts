import { Fifo } from "../../protocol/fifo.js";

/**
 * Lets a few tasks run at once. Those that wait are served by turns among their holders, so one holder's backlog
 * holds up no other. How many can wait is bounded by each peer's window.
 */
export class Slots {
  private taken = 0;
  /** In the order of the holders' next turns. */
  private readonly waiting = new Map<string, Fifo<() => void>>();

  constructor(private readonly size: number) {}

  async run<Result>(holder: string, task: () => Promise<Result>): Promise<Result> {
    if (this.taken < this.size) this.taken++;
    else await new Promise<void>((resolve) => this.wait(holder, resolve));
    try {
      return await task();
    } finally {
      this.handOn();
    }
  }

  private wait(holder: string, start: () => void): void {
    if (!this.waiting.has(holder)) this.waiting.set(holder, new Fifo());
    this.waiting.get(holder)?.push(start);
  }

  private handOn(): void {
    const [next] = this.waiting;
    if (!next) return void this.taken--;
    const [holder, line] = next;
    this.waiting.delete(holder);
    line.shift()?.();
    if (line.length > 0) this.waiting.set(holder, line);
  }
}
