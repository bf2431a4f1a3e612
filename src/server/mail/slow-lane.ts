/** Keeps the sends to some names in order while a node is slow to say who is online. Other names' sends go past. */
export class SlowLane {
  /** Resolves when all that is in the lane has left it. Undefined while the lane is empty. */
  last: Promise<void> | undefined;
  private readonly names = new Set<string>();

  holds(name: string): boolean {
    return this.names.has(name);
  }

  /** Runs `task`, which must not reject, after the earlier ones. The names are held until the lane is empty. */
  add(names: readonly string[], task: () => unknown): void {
    for (const name of names) this.names.add(name);
    const last: Promise<void> = (this.last ?? Promise.resolve()).then(task).then(() => {
      if (this.last !== last) return;
      this.last = undefined;
      this.names.clear();
    });
    this.last = last;
  }
}
