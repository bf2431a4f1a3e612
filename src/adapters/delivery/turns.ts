/** Runs tasks with the same key one after another. */
export class Turns {
  /** Tasks that run or wait. */
  size = 0;
  private readonly last = new Map<string, Promise<void>>();

  take<Result>(key: string, task: () => Promise<Result>): Promise<Result> {
    const result = (this.last.get(key) ?? Promise.resolve()).then(task);
    const leave = (): void => {
      this.size--;
      if (this.last.get(key) === turn) this.last.delete(key);
    };
    const turn = result.then(leave, leave);
    this.size++;
    this.last.set(key, turn);
    return result;
  }

  /** Waits for the tasks given so far. */
  async settled(): Promise<void> {
    await Promise.all(this.last.values());
  }
}
