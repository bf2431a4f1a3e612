import { SocketGDError } from "../protocol/errors.js";
import { QUEUED, RUNNING, SEEN, type Incoming } from "../protocol/inbox.js";
import type { Channel } from "./channel.js";

const MAX_WARNED_EVENTS = 1000;

/** Warns of messages that nobody answers, and keeps those that a listener never acks from shutting the window. */
export class Stalls {
  private nextSweepAt = 0;
  /** The events warned about. True while an event's listener is taken to be one that never acks. */
  private warned: Map<string, boolean> | undefined;

  constructor(private readonly channel: Channel) {}

  leftUnacked(message: Incoming): void {
    if (this.warned?.get(message.event)) this.setAside(message);
  }

  answered({ event }: Incoming): void {
    if (this.warned?.get(event)) this.warned.set(event, false);
  }

  sweep(now: number): void {
    const { endpoint, settings, dispatcher } = this.channel;
    const unsettled = endpoint.inbox.current?.unsettled;
    if (now < this.nextSweepAt || !unsettled) return;
    this.nextSweepAt = now + settings.stallWarningMs;
    for (const message of unsettled.values()) {
      if (message.stalled && !(message.charged && message.state === SEEN)) continue;
      const dueAt = message.arrivedAt + settings.stallWarningMs;
      if (message.state === SEEN && (dueAt <= now || this.warned?.get(message.event))) {
        this.setAside(message);
        this.warn(message, "NOT_ACKED", 'has not been acked. Call ack(), or set ackMode to "auto" or "cumulative"');
      } else if (dueAt > now) {
        this.nextSweepAt = Math.min(this.nextSweepAt, dueAt);
      } else if (message === dispatcher.checking) {
        dispatcher.deliverer.reject(message, new Error("A check never called next()"));
      } else if (message.state === RUNNING) {
        this.warn(message, "NOT_ACKED", "is still in its handler. Check that the handler returns");
      } else if (!dispatcher.routes.byEvent.get(message.event)?.isServed) {
        message.stalled = true;
        this.warn(message, "NO_LISTENER", "has no listener, and is held unacked. Add one with on() or handle()");
      }
    }
  }

  private setAside(message: Incoming): void {
    message.stalled = true;
    this.channel.endpoint.inbox.setAside(message);
  }

  private warn({ event, state }: Incoming, code: string, problem: string): void {
    const warned = (this.warned ??= new Map<string, boolean>());
    const known = warned.has(event);
    if (!known && state === QUEUED && warned.size >= MAX_WARNED_EVENTS) return;
    warned.set(event, state === SEEN || warned.get(event) === true);
    if (known) return;
    const text = `After ${this.channel.settings.stallWarningMs} ms, a ${JSON.stringify(event.slice(0, 200))} message ${problem}.`;
    this.channel.raise("warning", new SocketGDError(code, text, { event }));
  }
}
