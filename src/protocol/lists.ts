// Most of a peer's lists are empty between two ticks. They share one empty array, so that an idle peer holds none of
// its own, and a lone message's lists are made and dropped in one tick, where collecting them costs nothing.

/** Nothing may be pushed onto this. Its type says so wherever it is kept. */
export const NONE: readonly never[] = [];

/** The list with one more item. It is the same array unless that was empty. */
export function appended<Item>(list: readonly Item[], item: Item): readonly Item[] {
  if (list.length === 0) return [item];
  (list as Item[]).push(item);
  return list;
}

/** Older React Native engines lack `Array.prototype.at`. */
export function lastOf<Item>(list: readonly Item[]): Item | undefined {
  return list[list.length - 1];
}
