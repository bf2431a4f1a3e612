// The messages that a receiver has asked the sender to hold back, or has returned, in one queue for each event. They
// are all older than what the walk through the outbox has yet to reach, so they go first once their event may go.
import { expectOfPeer } from "./errors.js";
import { Fifo } from "./fifo.js";
import { CLOSED, OPEN, type Outgoing } from "./outbox.js";
import { ALL_EVENTS, MAX_HELD_EVENTS } from "./signals.js";

export class ParkedMessages<Message extends Outgoing> {
  readonly held = new Set<number>();
  /** This counts messages that have been settled meanwhile too. */
  length = 0;
  private readonly queues = new Map<number, Fifo<Message>>();

  get isUnused(): boolean {
    return this.held.size + this.queues.size === 0;
  }

  /** The lowest id that waits here, or Infinity. */
  get firstId(): number {
    return Math.min(...[...this.queues.values()].map((queue) => (queue.peek() as Message).id));
  }

  hold(eventHash: number): void {
    expectOfPeer(this.held.add(eventHash).size <= MAX_HELD_EVENTS + 1, "it holds back too many events");
  }

  isHeld({ eventHash }: Outgoing): boolean {
    return this.held.has(eventHash) || this.held.has(ALL_EVENTS);
  }

  park(message: Message): void {
    const queue = this.queues.get(message.eventHash) ?? new Fifo();
    this.queues.set(message.eventHash, queue);
    queue.push(message);
    message.parkedIn = this;
    this.length++;
  }

  /** Puts returned messages back in their places. */
  takeBack(messages: readonly Message[]): void {
    for (const message of messages) if (message.parkedIn !== this) this.park(message);
    for (const eventHash of new Set(messages.map((message) => message.eventHash))) {
      const queue = this.queues.get(eventHash) as Fifo<Message>;
      this.queues.set(eventHash, new Fifo(queue.takeAll().sort((a, b) => a.id - b.id)));
    }
  }

  /** The oldest message of the events that may go that is open, or that later ones have to wait for. */
  peek(): Message | undefined {
    for (;;) {
      let first: Message | undefined;
      for (const [eventHash, queue] of this.queues) {
        const head = queue.peek() as Message;
        if (!this.held.has(eventHash) && (!first || head.id < first.id)) first = head;
      }
      if (!first || first.state === OPEN || first.holdsUpLater) return first;
      this.shift(first);
    }
  }

  shift(message: Message): void {
    const queue = this.queues.get(message.eventHash) as Fifo<Message>;
    queue.shift();
    if (queue.length === 0) this.queues.delete(message.eventHash);
    message.parkedIn = undefined;
    this.length--;
  }

  dropClosed(): void {
    const messages = [...this.queues.values()].flatMap((queue) => queue.takeAll());
    this.queues.clear();
    this.length = 0;
    for (const message of messages) if (message.state !== CLOSED) this.park(message);
  }
}
