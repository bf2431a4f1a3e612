/** Work that goes on by itself, and that `close` waits for. Whoever adds it has reported its failure. */
export class OpenWork {
  private readonly running = new Set<Promise<unknown>>();

  add(work: Promise<unknown>): void {
    const done = (): boolean => this.running.delete(tracked);
    const tracked: Promise<unknown> = work.then(done, done);
    this.running.add(tracked);
  }

  async finished(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running);
  }
}
