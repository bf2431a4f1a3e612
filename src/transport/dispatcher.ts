import { Fifo } from "../protocol/fifo.js";
import { QUEUED, type Inbox, type Incoming } from "../protocol/inbox.js";
import type { Channel } from "./channel.js";
import { runChecks } from "./checks.js";
import type { Context } from "./context.js";
import { Deliverer, infoOf } from "./deliverer.js";
import { guarded, listenerFailure } from "./emitter.js";
import { isReserved } from "./options.js";
import { Routes, type Route } from "./routes.js";
import { Stalls } from "./stalls.js";
import type { Packet } from "./types.js";

/** Decides when each received message reaches the application: in order, checked, and once there is a taker. */
export class Dispatcher {
  readonly routes = new Routes();
  readonly deliverer: Deliverer;
  readonly stalls: Stalls;
  /** Nothing is delivered while this is above 0. */
  pauses = 0;
  /** At the front of the queue, waiting for an asynchronous check. */
  checking: Incoming | undefined;
  private readonly inbox: Inbox;
  /** Messages whose event has no listener. */
  private held: Incoming[] = [];
  private routesChanged = false;
  private pumping = false;
  /** Routes whose handler may have room again. */
  private freed: Set<Route> | undefined;
  /** The checks that each message has been through, and the context in which the last one let it go on. */
  private passed: WeakMap<Incoming, { checks: Routes["checks"]; context: Context }> | undefined;

  constructor(private readonly channel: Channel) {
    this.inbox = channel.endpoint.inbox;
    this.deliverer = new Deliverer(channel);
    this.stalls = new Stalls(channel);
  }

  /** Held messages are looked at again at the end of the tick, so listeners added together see them in id order. */
  changeRoutes(): void {
    this.routesChanged = true;
    this.channel.schedule();
  }

  unpause(): void {
    this.pauses--;
    this.channel.schedule();
  }

  handlerFreed(route: Route): void {
    if (route.hasWaiting) (this.freed ??= new Set()).add(route);
  }

  /** Lets go of what the inbox has dropped. */
  tidy(): void {
    this.held = this.held.filter(isQueued);
    this.inbox.ready = new Fifo(this.inbox.ready.takeAll().filter(isQueued));
    for (const route of this.routes.byEvent.values()) {
      if (route.hasWaiting) for (const message of route.waiting.takeAll().filter(isQueued)) route.waiting.push(message);
    }
  }

  pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    while (this.mayDeliver()) {
      if (this.routesChanged) this.requeue();
      if (this.freed && this.resumeHandler(this.freed)) continue;
      const message = this.inbox.ready.peek();
      if (!message) break;
      if (message.state === QUEUED && !(this.inbox.mayDeliver(message) && this.isCleared(message))) break;
      // A check may have ended the session, and the queue with it.
      if (this.inbox.ready.peek() === message) this.inbox.ready.shift();
      if (message.state === QUEUED) this.route(message);
    }
    this.pumping = false;
  }

  /** A socket event, or a plain socket.io message: it gets its own arguments, and no guarantee. */
  forward(event: string, args: unknown[], checked: boolean): void {
    const { routes, channel } = this;
    const deliver = (): void => {
      const route = routes.byEvent.get(event);
      const failed = (cause: unknown): void => channel.raise("error", listenerFailure(`A "${event}" listener`, cause));
      for (const { callback } of route ? routes.takeListeners(event, route) : [])
        guarded(() => callback(...args), failed);
    };
    if (!checked || routes.checks.length === 0 || !routes.byEvent.get(event)?.listeners.length) return deliver();
    const packet: Packet = [event, args[0], undefined];
    runChecks(routes.checks, packet, (refusal) => {
      if (args.length > 0) args[0] = packet[1];
      if (!refusal) deliver();
    });
  }

  // Handlers from earlier connections are outside the window, so they are counted here.
  private mayDeliver(): boolean {
    const { running, runningBytes } = this.deliverer;
    const { windowMessages, windowBytes } = this.channel.settings;
    return this.pauses === 0 && running < windowMessages && runningBytes < windowBytes;
  }

  private requeue(): void {
    this.routesChanged = false;
    let waiting = this.held;
    for (const route of this.routes.byEvent.values())
      if (route.hasWaiting) waiting = waiting.concat(route.waiting.takeAll());
    if (waiting.length === 0) return;
    this.held = [];
    waiting = waiting.filter(isQueued).sort((a, b) => a.id - b.id);
    this.inbox.ready = new Fifo(waiting.concat(this.inbox.ready.takeAll()));
  }

  /** Takes one step for a route that had a queue. Returns false when none can go on. */
  private resumeHandler(freed: Set<Route>): boolean {
    for (const route of freed) {
      const message = route.isServed && route.running < route.concurrency ? route.waiting.peek() : undefined;
      if (message?.state === QUEUED && !this.inbox.mayDeliver(message)) continue;
      if (!message) freed.delete(route);
      else if (route.waiting.shift()?.state === QUEUED) this.deliver(message, route);
      return true;
    }
    if (freed.size === 0) this.freed = undefined;
    return false;
  }

  /** Whether the checks are through with the message. Later messages wait for an asynchronous one. */
  private isCleared(message: Incoming): boolean {
    const { checks } = this.routes;
    if (this.channel.observers.any) this.deliverer.announce(message);
    if (checks.length === 0 || this.passed?.get(message)?.checks === checks) return true;
    if (this.checking === message) return false;
    this.checking = message;
    const packet: Packet = [message.event, message.data, infoOf(message)];
    runChecks(checks, packet, (refusal) => {
      if (this.checking === message) this.checking = undefined;
      if (message.state !== QUEUED) return;
      message.data = packet[1];
      (this.passed ??= new WeakMap()).set(message, { checks, context: new this.channel.settings.Context("socketgd") });
      if (refusal) this.deliverer.reject(message, refusal.error);
      this.channel.schedule();
    });
    return this.checking !== message;
  }

  private route(message: Incoming): void {
    const route = this.routes.byEvent.get(message.event);
    if (isReserved(message.event)) {
      this.deliverer.reject(message, { code: "RESERVED_EVENT", message: "The event name is reserved" });
    } else if (!route?.isServed) {
      // Messages that expire while they are held would pile up here.
      if (this.held.push(message) > message.stream.unsettled.size * 2 + 1024) this.tidy();
      this.inbox.setAside(message);
    } else if (route.handler && (route.running >= route.concurrency || route.hasWaiting)) {
      route.waiting.push(message);
      if (route.waiting.length > message.stream.unsettled.size * 2 + 1024) this.tidy();
    } else this.deliver(message, route);
  }

  private deliver(message: Incoming, route: Route): void {
    const context = this.passed?.get(message)?.context;
    if (context) context.runInAsyncScope(() => this.deliverer.deliver(message, route));
    else this.deliverer.deliver(message, route);
  }
}

function isQueued(message: Incoming): boolean {
  return message.state === QUEUED;
}
