/** Work that goes on by itself, and that `close` waits for. */
export class OpenWork {
  private readonly running = new Set<Promise<unknown>>();

  constructor(private readonly node: { storeFailed(cause: unknown): unknown }) {}

  get count(): number {
    return this.running.size;
  }

  get isIdle(): boolean {
    return this.running.size === 0;
  }

  add(work: Promise<unknown>): void {
    const done = (): boolean => this.running.delete(tracked);
    const tracked: Promise<unknown> = work.then(done, (cause) => (done(), this.node.storeFailed(cause)));
    this.running.add(tracked);
  }

  /** Waits only for what is running now. */
  async soFar(): Promise<void> {
    await Promise.all(this.running);
  }

  async finished(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running);
  }
}
