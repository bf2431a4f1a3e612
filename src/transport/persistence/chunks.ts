const MAX_CHUNK_BYTES = 32_768;
const MAX_CHUNK_ITEMS = 512;

interface Item {
  readonly body: Uint8Array;
  chunk: unknown;
}

interface Chunk<T> {
  readonly key: string;
  /** May hold items that have since been removed. */
  items: T[];
  bytes: number;
  stored: boolean;
}

/**
 * Groups a tick's items into a few records, so that a commit is a few writes whatever it holds. A record is
 * rewritten when it loses an item: what is settled leaves the store at once, at a cost that a record's size bounds.
 */
export class Chunks<T extends Item> {
  private dirty: Set<Chunk<T>> | undefined;
  private filling: Chunk<T> | undefined;
  private nextNumber = 0;

  constructor(
    private readonly prefix: string,
    private readonly encode: (items: readonly T[]) => Uint8Array,
  ) {}

  get hasChanges(): boolean {
    return this.dirty !== undefined;
  }

  restore(records: ReadonlyMap<string, T[]>): void {
    for (const [key, items] of records) {
      const chunk: Chunk<T> = { key, items, bytes: 0, stored: true };
      for (const item of items) item.chunk = chunk;
      this.nextNumber = Math.max(this.nextNumber, Number(key.slice(this.prefix.length)) + 1);
    }
  }

  add(item: T): void {
    let chunk = this.filling;
    if (!chunk || chunk.bytes + item.body.length > MAX_CHUNK_BYTES || chunk.items.length >= MAX_CHUNK_ITEMS) {
      chunk = this.filling = { key: this.prefix + this.nextNumber++, items: [], bytes: 0, stored: false };
      (this.dirty ??= new Set()).add(chunk);
    }
    chunk.items.push(item);
    chunk.bytes += item.body.length;
    item.chunk = chunk;
  }

  /** The next item starts a record of its own. */
  split(): void {
    this.filling = undefined;
  }

  touch(item: T): void {
    if (item.chunk) (this.dirty ??= new Set()).add(item.chunk as Chunk<T>);
  }

  remove(item: T): void {
    this.touch(item);
    item.chunk = undefined;
  }

  write(records: Map<string, Uint8Array | null>): void {
    if (!this.dirty) return;
    for (const chunk of this.dirty) {
      chunk.items = chunk.items.filter((item) => item.chunk === chunk);
      if (chunk.items.length > 0) records.set(chunk.key, this.encode(chunk.items));
      else if (chunk.stored) records.set(chunk.key, null);
      chunk.stored = true;
    }
    this.dirty = this.filling = undefined;
  }
}
