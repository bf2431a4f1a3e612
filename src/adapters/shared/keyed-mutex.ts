// A KeyedMutex runs tasks with the same key one at a time, in the order of the calls, within one process. A task that
// fails does not stop the next, and a task must never wait for a later one with its own key.
export class KeyedMutex {
  /** The size counts the tasks that run or wait. */
  size = 0;
  private readonly last = new Map<string, Promise<void>>();

  run<Result>(key: string, task: () => Promise<Result>): Promise<Result> {
    const result = (this.last.get(key) ?? Promise.resolve()).then(task);
    const leave = (): void => {
      this.size--;
      if (this.last.get(key) === finished) this.last.delete(key);
    };
    const finished = result.then(leave, leave);
    this.size++;
    this.last.set(key, finished);
    return result;
  }

  /** Waits for the tasks given so far. */
  async settled(): Promise<void> {
    await Promise.all(this.last.values());
  }
}
