// The calls that wait for room in the outbox, in order. While a slow event fills the outbox, the others' calls go past
// its own: its handlers may be waiting for one of them.
import { Fifo } from "../../protocol/fifo.js";
import { OPEN } from "../../protocol/outbox.js";
import type { Pending } from "./pending.js";

type Admit = (message: Pending) => boolean;

export class WaitingLine {
  /** These count only the messages that have not been given up. */
  messages = 0;
  bytes = 0;
  /** The oldest calls, which others may go past, by their event's hash. No queue here is empty. */
  private readonly aside = new Map<number, Fifo<Pending>>();
  private rest = new Fifo<Pending>();
  private givenUpCount = 0;

  push(message: Pending): void {
    this.rest.push(message);
    this.#count(message, 1);
  }

  givenUp(message: Pending): void {
    this.#count(message, -1);
    // One that is given up stays until it reaches the front, so they could pile up.
    if (++this.givenUpCount > this.messages + 1024) this.values();
  }

  /** Also puts the calls that were set aside back in line. */
  values(): Pending[] {
    const all = [...this.aside.values(), this.rest].flatMap((queue) => queue.takeAll());
    const open = all.filter(({ state }) => state === OPEN).sort((a, b) => a.serial - b.serial);
    this.aside.clear();
    this.rest = new Fifo([...open]);
    this.givenUpCount = 0;
    return open;
  }

  /** Takes calls, the oldest first, for as long as `admit` returns true. */
  admit(admit: Admit): void {
    while (this.aside.size > 0) {
      const heads = [...this.aside.values()].map((queue) => queue.peek() as Pending);
      const oldest = heads.reduce((a, b) => (a.serial < b.serial ? a : b));
      if (oldest.state === OPEN && !admit(oldest)) return;
      this.#drainAside(oldest.eventHash, () => true, 1);
    }
    this.#drain(this.rest, admit);
  }

  /** The same, but a slow event's call that is not admitted steps aside. */
  admitPast(slowEvents: ReadonlySet<number>, admit: Admit): void {
    for (const eventHash of this.aside.keys()) this.#drainAside(eventHash, admit);
    this.#drain(this.rest, (message) => {
      const { eventHash } = message;
      const queue = this.aside.get(eventHash);
      if (!queue && admit(message)) return true;
      if (!queue && !slowEvents.has(eventHash)) return false;
      if (queue) queue.push(message);
      else this.aside.set(eventHash, new Fifo([message]));
      this.#count(message, 1);
      return true;
    });
  }

  #drainAside(eventHash: number, take: Admit, maxCount?: number): void {
    const queue = this.aside.get(eventHash) as Fifo<Pending>;
    this.#drain(queue, take, maxCount);
    if (queue.length === 0) this.aside.delete(eventHash);
  }

  #drain(queue: Fifo<Pending>, take: Admit, maxCount = Infinity): void {
    for (let message = queue.peek(); message && maxCount-- > 0; message = queue.peek()) {
      if (message.state === OPEN) {
        if (!take(message)) return;
        this.#count(message, -1);
      }
      queue.shift();
    }
  }

  #count({ body }: Pending, sign: 1 | -1): void {
    this.messages += sign;
    this.bytes += sign * body.length;
  }
}
