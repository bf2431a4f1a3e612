import { Fifo } from "../../transport/hosting.js";
import type { Yielder } from "../yielder.js";

/** Starts tasks in order, as many at once as their bytes allow, and always at least one. */
export class ByteGate {
  private readonly waiting = new Fifo<{ bytes: number; start: () => void }>();
  private bytesRunning = 0;
  private awaitsTurn = false;

  constructor(
    private readonly maxBytes: number,
    private readonly yielder: Yielder,
  ) {}

  run<Result>(bytes: number, task: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve) => {
      const finish = (): void => {
        this.bytesRunning -= bytes;
        this.startWaiting();
      };
      const start = (): void => {
        const running = task();
        running.then(finish, finish);
        resolve(running);
      };
      this.waiting.push({ bytes, start });
      this.startWaiting();
    });
  }

  private startWaiting(): void {
    const { waiting, yielder } = this;
    while (this.bytesRunning < this.maxBytes && !yielder.isSpent) {
      const next = waiting.shift();
      if (!next) return;
      this.bytesRunning += next.bytes;
      yielder.spend(1, next.bytes);
      next.start();
    }
    if (!yielder.isSpent || waiting.length === 0 || this.awaitsTurn) return;
    this.awaitsTurn = true;
    void yielder.next().then(() => {
      this.awaitsTurn = false;
      this.startWaiting();
    });
  }
}
