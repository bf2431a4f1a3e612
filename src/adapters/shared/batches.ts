/** One store call takes up to this much, so that it holds up the store's other users for milliseconds only. */
export const MAX_BATCH_ROWS = 2048;
const MAX_BATCH_BYTES = 4 * 1024 * 1024;

/** Returns as many of the first items as one store call should take, and at least one. */
export function batchOf<Item>(items: readonly Item[], bytesOf: (item: Item) => number): Item[] {
  const most = Math.min(items.length, MAX_BATCH_ROWS);
  let count = 0;
  for (let bytes = 0; count < most && bytes < MAX_BATCH_BYTES; count++) bytes += bytesOf(items[count]);
  return items.slice(0, count);
}

interface Waiting<Item, Result> {
  readonly item: Item;
  resolve(result: Result): void;
  reject(cause: unknown): void;
}

/** A Batcher works on items in their order, a batch at a time. Its callers limit how many items wait. */
export class Batcher<Item, Result = void> {
  private readonly waiting: Waiting<Item, Result>[] = [];
  private isWorking = false;

  constructor(
    /** Returns a result for each item, if they have results. If it fails, all of the batch's items fail. */
    private readonly work: (items: Item[]) => Promise<readonly Result[] | void>,
    private readonly bytesOf: (item: Item) => number = () => 0,
  ) {}

  add(item: Item): Promise<Result> {
    if (!this.isWorking) setImmediate(() => void this.run());
    this.isWorking = true;
    return new Promise((resolve, reject) => this.waiting.push({ item, resolve, reject }));
  }

  private async run(): Promise<void> {
    while (this.waiting.length > 0) {
      const batch = batchOf(this.waiting, ({ item }) => this.bytesOf(item));
      this.waiting.splice(0, batch.length);
      try {
        const results = await this.work(batch.map(({ item }) => item));
        batch.forEach((each, index) => each.resolve(results?.[index] as Result));
      } catch (cause) {
        for (const each of batch) each.reject(cause);
      }
    }
    this.isWorking = false;
  }
}
