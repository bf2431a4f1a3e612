// The calls that wait for room in the outbox, in order. While the receiver holds an event back, the others' calls go
// past that event's: its handlers may be waiting for one of them.
import { Fifo } from "../../protocol/fifo.js";
import { OPEN } from "../../protocol/outbox.js";
import type { Pending } from "./pending.js";

export class WaitingLine {
  /** These count only the messages that have not been given up. */
  messages = 0;
  bytes = 0;
  /** The oldest calls, which others have gone past, and their events' hashes. */
  private front = new Fifo<Pending>();
  private readonly frontEvents = new Set<number>();
  private back = new Fifo<Pending>();

  push(message: Pending): void {
    this.back.push(message);
    this.#count(message, 1);
    // One that is given up stays until it reaches the front, so they could pile up.
    if (this.front.length + this.back.length > this.messages * 2 + 1024) this.values();
  }

  givenUp(message: Pending): void {
    this.#count(message, -1);
  }

  values(): Pending[] {
    const [front, back] = [this.front, this.back].map((queue) => queue.takeAll().filter(({ state }) => state === OPEN));
    const all = front.concat(back);
    [this.front, this.back] = [new Fifo(front), new Fifo(back)];
    return all;
  }

  /** Takes calls off the front for as long as `admit` returns true. */
  admit(admit: (message: Pending) => boolean): void {
    if (!this.#drain(this.front, admit)) return;
    this.frontEvents.clear();
    this.#drain(this.back, admit);
  }

  /** The same, but past the calls for which `isHeld` holds, and past the later ones of their events. */
  admitPast(isHeld: (message: Pending) => boolean, admit: (message: Pending) => boolean): void {
    this.#drain(this.back, (message) => {
      if (!this.frontEvents.has(message.eventHash) && !isHeld(message)) return admit(message);
      this.frontEvents.add(message.eventHash);
      this.front.push(message);
      this.#count(message, 1);
      return true;
    });
  }

  /** Returns whether the queue is empty now. */
  #drain(queue: Fifo<Pending>, take: (message: Pending) => boolean): boolean {
    for (let message = queue.peek(); message; message = queue.peek()) {
      if (message.state === OPEN) {
        if (!take(message)) return false;
        this.#count(message, -1);
      }
      queue.shift();
    }
    return true;
  }

  #count({ body }: Pending, sign: 1 | -1): void {
    this.messages += sign;
    this.bytes += sign * body.length;
  }
}
