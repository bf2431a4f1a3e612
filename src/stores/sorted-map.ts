const MAX_CHUNK_KEYS = 512;

/** The first index for which `isBelow` is false. */
function bisect<Item>(items: Item[], isBelow: (item: Item) => boolean): number {
  let low = 0;
  for (let high = items.length; low < high;) {
    const middle = (low + high) >> 1;
    if (isBelow(items[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** A Map that can also be read in key order. It pays for the order only from the first such read on. */
export class SortedMap extends Map<string, unknown> {
  /** The sorted keys, in short non-empty runs so that a change moves few of them. */
  declare private chunks?: string[][];

  put(key: string, value: unknown): void {
    const sizeBefore = this.size;
    if (value === undefined) this.delete(key);
    else this.set(key, value);
    if (this.chunks && this.size !== sizeBefore) this.reindex(this.chunks, key, this.size > sizeBefore);
  }

  range(from: string, limit: number): [string, unknown][] {
    if (!this.chunks) {
      this.chunks = [];
      for (const key of this.keys()) this.reindex(this.chunks, key, true);
    }
    const entries: [string, unknown][] = [];
    for (let [at, index] = locate(this.chunks, from); at < this.chunks.length; at++, index = 0) {
      for (const key of this.chunks[at].slice(index, index + limit - entries.length)) {
        entries.push([key, this.get(key)]);
      }
      if (entries.length >= limit) break;
    }
    return entries;
  }

  private reindex(chunks: string[][], key: string, added: boolean): void {
    const [at, index] = locate(chunks, key);
    const chunk = (chunks[at] ??= []);
    if (added) chunk.splice(index, 0, key);
    else chunk.splice(index, 1);
    if (!chunk.length) chunks.splice(at, 1);
    else if (chunk.length > MAX_CHUNK_KEYS) chunks.splice(at + 1, 0, chunk.splice(MAX_CHUNK_KEYS / 2));
  }
}

/** The chunk, and the place in it, where the key is or belongs. */
function locate(chunks: string[][], key: string): [number, number] {
  const at = Math.max(bisect(chunks, (chunk) => chunk[0] <= key) - 1, 0);
  return [at, bisect(chunks[at] ?? [], (held) => held < key)];
}
