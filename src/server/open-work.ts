/** Work that goes on by itself, and that `close` waits for. */
export class OpenWork {
  private readonly running = new Set<Promise<unknown>>();

  constructor(private readonly node: { storeFailed(cause: unknown): unknown }) {}

  add(work: Promise<unknown>): void {
    const done = (): boolean => this.running.delete(tracked);
    const tracked: Promise<unknown> = work.then(done, (cause) => (done(), this.node.storeFailed(cause)));
    this.running.add(tracked);
  }

  async finished(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running);
  }
}
