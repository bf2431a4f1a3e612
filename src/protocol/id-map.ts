import { NONE } from "./lists.js";

/** How many empty slots are borne before the entries that keep them open move aside. */
const SLACK = 1024;
/** An empty map keeps an array this small, so that lone messages allocate none. */
const KEPT_SLOTS = 16;

/**
 * Entries by id, for ids that mostly arrive in order and leave soon after. A `Map` used that way rehashes without end,
 * and its dead tables keep their entries alive through collections: it was a quarter of a receiver's time.
 */
export class IdMap<T extends { readonly id: number }> {
  size = 0;
  /** `slots[n]` holds id `base + n`. Those before `head` are empty. */
  private slots: (T | undefined)[] = NONE as never[];
  private base = 0;
  private head = 0;
  /** Entries with ids below the slots. */
  private stragglers: Map<number, T> | undefined = undefined;

  get(id: number): T | undefined {
    const index = id - this.base;
    return index < 0 ? this.stragglers?.get(id) : index < this.slots.length ? this.slots[index] : undefined;
  }

  /** Replaces an entry with the same id. */
  add(entry: T): void {
    const { id } = entry;
    if (this.size === 0 || id - this.base > this.size * 4 + SLACK) this.#makeRoom(id);
    if (this.get(id) === undefined) this.size++;
    const index = id - this.base;
    if (index < 0) return void (this.stragglers ??= new Map()).set(id, entry);
    // An array that grows by itself takes room for many more, and most maps never hold two.
    if (this.slots.length === 0) this.slots = [undefined];
    while (this.slots.length < index) this.slots.push(undefined);
    this.slots[index] = entry;
    if (index < this.head) this.head = index;
  }

  delete(id: number): void {
    if (this.get(id) === undefined) return;
    if (id < this.base) this.stragglers?.delete(id);
    else this.slots[id - this.base] = undefined;
    if (--this.size === 0) this.#makeRoom(0);
  }

  /** The lowest id, if ids were added in order. */
  first(): T | undefined {
    if (this.stragglers?.size) return this.stragglers.values().next().value;
    while (this.head < this.slots.length && this.slots[this.head] === undefined) this.head++;
    return this.slots[this.head];
  }

  /** A copy, in id order if ids were added in order. */
  values(): T[] {
    const values = this.stragglers ? [...this.stragglers.values()] : [];
    for (const entry of this.slots) if (entry !== undefined) values.push(entry);
    return values;
  }

  /** Starts the slots again close below `id`, at a cost that the entries added since the last time have paid. */
  #makeRoom(id: number): void {
    const from = this.size === 0 ? id : id - this.size * 2;
    const count = from - this.base;
    if (this.size === 0) this.stragglers = undefined;
    for (let index = this.head; this.size > 0 && index < count && index < this.slots.length; index++) {
      const entry = this.slots[index];
      if (entry !== undefined) (this.stragglers ??= new Map()).set(entry.id, entry);
    }
    if (this.size > 0) this.slots = this.slots.slice(count);
    else if (this.slots.length > KEPT_SLOTS) this.slots = [];
    this.base = from;
    this.head = 0;
  }
}
