/** Inclusive id ranges, flat: first, last, first, last, ... */
export type Ranges = number[];

/** Adds a range at the end. Empty ranges may be the shared `NONE`, so they are replaced and not changed. */
export function withRange(ranges: Readonly<Ranges>, first: number, last: number): Readonly<Ranges> {
  if (ranges.length === 0) return [first, last];
  const own = ranges as Ranges;
  if (own[own.length - 1] === first - 1) own[own.length - 1] = last;
  else own.push(first, last);
  return own;
}

/** A set of ids, kept as sorted ranges that neither touch nor overlap. */
export class RangeSet {
  ranges: Ranges = [];

  get gaps(): number {
    return Math.max(this.ranges.length / 2 - 1, 0);
  }

  /** The highest id with nothing missing from 0 up to it, or -1. */
  get cursor(): number {
    return this.ranges[0] === 0 ? this.ranges[1] : -1;
  }

  has(id: number): boolean {
    const at = this.#indexReaching(id);
    return at < this.ranges.length && this.ranges[at] <= id;
  }

  /** The highest id in the set that is below `end`, or -1. */
  highestBelow(end: number): number {
    const at = this.#indexReaching(end);
    return this.ranges[at] < end ? end - 1 : (this.ranges[at - 1] ?? -1);
  }

  add(first: number, last: number): void {
    const { ranges } = this;
    if (ranges.length > 0 && ranges[ranges.length - 1] === first - 1) {
      ranges[ranges.length - 1] = last;
      return;
    }
    // An array that grows by itself takes room for many more, and most sets stay one range.
    if (ranges.length === 0) return void (this.ranges = [first, last]);
    const from = this.#indexReaching(first - 1);
    let to = from;
    while (to < ranges.length && ranges[to] <= last + 1) to += 2;
    if (to === from) ranges.splice(from, 0, first, last);
    else ranges.splice(from, to - from, Math.min(first, ranges[from]), Math.max(last, ranges[to - 1]));
  }

  addAll(ranges: Readonly<Ranges>): this {
    for (let at = 0; at < ranges.length; at += 2) this.add(ranges[at], ranges[at + 1]);
    return this;
  }

  /** The ranges that hold any id from `first` to `last`, whole. */
  overlapping(first: number, last: number): Ranges {
    const from = this.#indexReaching(first);
    let to = from;
    while (to < this.ranges.length && this.ranges[to] <= last) to += 2;
    return this.ranges.slice(from, to);
  }

  /** The index of the first range that ends at or after `id`. */
  #indexReaching(id: number): number {
    let low = 0;
    let high = this.ranges.length / 2;
    if (high === 0 || this.ranges[high * 2 - 1] < id) return high * 2;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.ranges[middle * 2 + 1] < id) low = middle + 1;
      else high = middle;
    }
    return low * 2;
  }
}

/** Visits the entries whose id is in `ranges`. A vast range costs no more than the map's size. */
export function forEachWithin<T extends { readonly id: number }>(
  entries: { readonly size: number; get(id: number): T | undefined; values(): Iterable<T> },
  ranges: Readonly<Ranges>,
  visit: (entry: T) => void,
): void {
  if (entries.size === 0) return;
  let span = 0;
  for (let at = 0; at < ranges.length; at += 2) span += ranges[at + 1] - ranges[at] + 1;
  if (span > entries.size * 2) {
    const wanted = new RangeSet().addAll(ranges);
    for (const entry of entries.values()) if (wanted.has(entry.id)) visit(entry);
    return;
  }
  for (let at = 0; at < ranges.length; at += 2) {
    for (let id = ranges[at]; id <= ranges[at + 1]; id++) {
      const entry = entries.get(id);
      if (entry !== undefined) visit(entry);
    }
  }
}
