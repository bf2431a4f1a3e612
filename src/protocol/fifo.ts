import { NONE } from "./lists.js";

/** An empty queue keeps an array this small, so that lone messages allocate none. */
const KEPT_SLOTS = 16;

/** A queue whose `shift` stays cheap however long it grows. */
export class Fifo<T> {
  private head = 0;
  private tail: number;

  constructor(private items: (T | undefined)[] = NONE as never[]) {
    this.tail = items.length;
  }

  get length(): number {
    return this.tail - this.head;
  }

  push(item: T): void {
    // An array that grows by itself takes room for many more, and most queues never hold two.
    if (this.items.length === 0) this.items = [item];
    else this.items[this.tail] = item;
    this.tail++;
  }

  peek(): T | undefined {
    return this.head < this.tail ? this.items[this.head] : undefined;
  }

  shift(): T | undefined {
    if (this.head === this.tail) return undefined;
    const item = this.items[this.head];
    this.items[this.head++] = undefined;
    if (this.head === this.tail || (this.head > 4096 && this.head * 2 > this.tail)) {
      if (this.tail > KEPT_SLOTS) this.items = this.items.slice(this.head, this.tail);
      this.tail -= this.head;
      this.head = 0;
    }
    return item;
  }

  takeAll(): T[] {
    const rest = this.items.slice(this.head, this.tail) as T[];
    this.items = NONE as never[];
    this.head = this.tail = 0;
    return rest;
  }
}
