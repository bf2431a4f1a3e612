// Decides when each received message reaches the application: in order, after the checks, and once there is a taker.
// A message with no listener, or whose handler has no room, steps aside. One in a check holds the later ones up.
import { elapsedOn } from "../../common/clock.js";
import { open } from "../../protocol/arrival.js";
import type { Rejection } from "../../protocol/codec.js";
import { Fifo } from "../../protocol/fifo.js";
import type { Inbox } from "../../protocol/inbox.js";
import { QUEUED, RUNNING, SEEN, type Incoming } from "../../protocol/incoming.js";
import { PATIENCE_MS, type Takers } from "../../protocol/intake.js";
import { runChecks } from "./checks.js";
import type { Context } from "../context.js";
import { Deliverer, infoOf } from "./deliverer.js";
import { guarded, listenerFailure } from "../emitter.js";
import { warnOnce } from "../mistakes.js";
import { isReserved } from "../options.js";
import type { ChannelOwner } from "../owner.js";
import { Routes, type Route } from "./routes.js";
import { Stalls, type StallsHost } from "./stalls.js";
import type { Packet } from "../types.js";

/** Decoding this many bytes into memory is about as much work as reading one from a socket. */
const COST_PER_WORK_BYTE = 4;

export interface DispatcherHost extends StallsHost {
  readonly owner?: Pick<ChannelOwner, "mayDeliver" | "took" | "worked">;
  readonly isConnected: boolean;
  /** Whether the application also listens for the event on the socket itself. */
  isHeardOnSocket(event: string): boolean;
  /** Whether a message that an earlier process may have died on can be delivered now, or else why never. */
  clears(message: Incoming): boolean | Rejection;
}

export class Dispatcher implements Takers {
  readonly routes = new Routes();
  /** A listener has been given a plain socket.io message. */
  hasTakenPlain = false;
  /** A hub's peer has raised `connect`, and no `disconnect` since. */
  private owesDisconnect = false;
  private readonly deliverer: Deliverer;
  private readonly stalls: Stalls;
  /** Nothing is delivered while this is above 0. */
  private pauses = 0;
  /** The message at the front of the queue, while it waits for an asynchronous check. */
  private checking: Incoming | undefined;
  /** Messages whose event has no listener. */
  private held: Incoming[] = [];
  private routesChanged = false;
  private pumping = false;
  /** The checks that each message has been through, and the context in which the last one let it go on. */
  private passed: WeakMap<Incoming, { checks: Routes["checks"]; context: Context }> | undefined;

  constructor(
    private readonly host: DispatcherHost,
    private readonly inbox: Inbox,
  ) {
    this.stalls = new Stalls(host, inbox, this.routes);
    this.deliverer = new Deliverer(host, inbox, this.routes, this.stalls);
  }

  get delivered(): number {
    return this.deliverer.delivered;
  }

  get hasRunningHandlers(): boolean {
    return this.deliverer.running > 0;
  }

  get runningCost(): number {
    return this.deliverer.runningCost;
  }

  get hasWork(): boolean {
    return this.routesChanged || this.inbox.ready.length > 0 || this.routes.freed !== undefined;
  }

  get isChecking(): boolean {
    return this.checking !== undefined;
  }

  isServed(event: string): boolean {
    return this.routes.isServed(event);
  }

  isForHandler({ state, event }: Incoming): boolean {
    return state === RUNNING || (state === QUEUED && this.routes.byEvent.get(event)?.handler !== undefined);
  }

  isInWork(message: Incoming): boolean {
    const { state } = message;
    if (state === SEEN) return this.stalls.willAck(message);
    return state === RUNNING || (message.isPassed && this.isForHandler(message));
  }

  heldUp(message: Incoming, idleSince: number, now: number): void {
    this.stalls.heldUp(message, idleSince, now);
  }

  stop(): void {
    this.deliverer.stop();
  }

  stopWaitingFor(message: Incoming): void {
    this.stalls.stopWaitingFor(message);
  }

  sweep(message: Incoming): void {
    this.deliverer.sweep(message);
  }

  onTimer(now: number): void {
    const { checking } = this;
    if (checking?.state === QUEUED && now - checking.arrivedAt >= this.host.settings.stallWarningMs) {
      this.deliverer.refuse(checking, new Error("A check never called next()"));
    }
    this.stalls.sweep(now);
  }

  /** Held messages are looked at again at the end of the tick, so listeners added together see them in id order. */
  changeRoutes(): void {
    this.routesChanged = true;
    this.host.schedule();
  }

  /** Returns the function that ends this pause. */
  pause(): () => void {
    this.pauses++;
    return () => {
      this.pauses--;
      this.host.schedule();
    };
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
    while (this.hasWork && this.pauses === 0) {
      if (this.routesChanged) this.#requeue();
      const { freed } = this.routes;
      if (!this.hasWork || this.host.owner?.mayDeliver(this.inbox.ready.peek()?.cost ?? 0) === false) break;
      if (freed && this.#resumeHandler(freed)) continue;
      const message = this.inbox.ready.peek();
      if (!message) break;
      if (message.state === QUEUED && !(this.inbox.mayDeliver(message) && this.#isCleared(message))) break;
      const route = this.routes.byEvent.get(message.event);
      if (message.state === QUEUED && route && this.#keepsItsPlace(message, route)) break;
      // A check may have ended the session, and the queue with it.
      if (this.inbox.ready.peek() === message) this.inbox.ready.shift();
      if (message.state === QUEUED) this.#route(message, route);
    }
    this.pumping = false;
  }

  /** A socket event, or a plain socket.io message: it gets its own arguments, and no guarantee. */
  forward(event: string, args: unknown[], checked: boolean): void {
    const { routes, host } = this;
    if (checked) this.#notePlain(event);
    else if (host.owner && !this.#keepsPairs(event)) return;
    const deliver = (): void => {
      const route = routes.byEvent.get(event);
      const failed = (cause: unknown): void => host.raise("error", listenerFailure(`A "${event}" listener`, cause));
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

  /** A hub's peer can lose a socket that is still connected: to a newer one, to another node, or as the hub closes. */
  socketLeft(reason: string): void {
    if (this.owesDisconnect) this.forward("disconnect", [reason], false);
  }

  /** False for a `connect` or a `disconnect` that would have no partner. */
  #keepsPairs(event: string): boolean {
    const was = this.owesDisconnect;
    if (event === "connect") this.owesDisconnect ||= this.host.isConnected;
    else if (event === "disconnect") this.owesDisconnect = false;
    else return true;
    return was !== this.owesDisconnect;
  }

  #notePlain(event: string): void {
    const { host } = this;
    const route = this.routes.byEvent.get(event);
    if (route?.listeners.length) {
      if (!this.hasTakenPlain) host.schedule();
      this.hasTakenPlain = true;
    } else if (route?.handler && !host.isHeardOnSocket(event)) {
      const text =
        `A plain socket.io "${event}" message was dropped, as handle() takes only guaranteed ones. ` +
        "Send it through a SocketGD or a hub, or listen with on().";
      warnOnce(host, "PLAIN_MESSAGE", text, event);
    }
  }

  // Handlers from earlier connections are outside the window, so they are counted here.
  #hasRoomIn({ running, runningCost, concurrency }: Route): boolean {
    const { windowMessages, windowBytes } = this.host.settings;
    return running < concurrency && running < windowMessages && runningCost < windowBytes;
  }

  /** A handler that is only busy with a burst soon has room again, and events should not change order for that. */
  #keepsItsPlace({ arrivedAt }: Incoming, route: Route): boolean {
    if (!route.handler || this.#hasRoomIn(route) || route.running >= route.concurrency || route.hasWaiting)
      return false;
    return elapsedOn(this.host.settings.clock) - arrivedAt < PATIENCE_MS;
  }

  #requeue(): void {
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
  #resumeHandler(freed: Set<Route>): boolean {
    for (const route of freed) {
      const message = route.isServed && this.#hasRoomIn(route) ? route.waiting.peek() : undefined;
      if (message?.state === QUEUED && !this.inbox.mayDeliver(message)) continue;
      if (!message) freed.delete(route);
      else if (route.waiting.shift()?.state === QUEUED) this.#deliver(message, route);
      return true;
    }
    if (freed.size === 0) this.routes.freed = undefined;
    return false;
  }

  /** Whether the checks are through with the message. Later messages wait for an asynchronous one. */
  #isCleared(message: Incoming): boolean {
    const { checks } = this.routes;
    const isLookedAt = checks.length > 0 || this.host.observers.any;
    const verdict = message.flaw ?? (!message.redelivered || this.host.clears(message));
    if (verdict === false) return false;
    const rejection = verdict === true ? isLookedAt && open(message) : verdict;
    if (rejection) {
      this.deliverer.refuse(message, rejection);
      return message.state !== QUEUED;
    }
    if (this.host.observers.any) this.deliverer.announce(message);
    if (checks.length === 0 || this.passed?.get(message)?.checks === checks) return true;
    if (this.checking === message) return false;
    this.checking = message;
    const packet: Packet = [message.event, message.data, infoOf(message, this.host.name)];
    runChecks(checks, packet, (refusal) => {
      if (this.checking === message) this.checking = undefined;
      if (message.state !== QUEUED) return;
      message.data = packet[1];
      (this.passed ??= new WeakMap()).set(message, { checks, context: new this.host.settings.Context("socketgd") });
      if (refusal) this.deliverer.reject(message, refusal.error);
      this.host.schedule();
    });
    return this.checking !== message;
  }

  #route(message: Incoming, route: Route | undefined): void {
    if (!message.isPassed) this.host.owner?.took(message.size);
    message.isPassed = true;
    if (route?.isReserved ?? isReserved(message.event)) {
      this.deliverer.refuse(message, { code: "RESERVED_EVENT", message: "The event name is reserved" });
    } else if (!route?.isServed) {
      // Messages that expire while they are held would pile up here.
      if (this.held.push(message) > message.stream.unsettled.size * 2 + 1024) this.tidy();
      this.inbox.setAside(message);
    } else if (route.handler && (!this.#hasRoomIn(route) || route.hasWaiting)) {
      route.waiting.push(message);
      if (route.waiting.length > message.stream.unsettled.size * 2 + 1024) this.tidy();
    } else this.#deliver(message, route);
  }

  #deliver(message: Incoming, route: Route): void {
    this.host.owner?.worked(Math.ceil(message.cost / COST_PER_WORK_BYTE));
    const rejection = open(message);
    if (rejection) return void this.deliverer.refuse(message, rejection);
    const context = this.passed?.get(message)?.context;
    if (context) context.runInAsyncScope(() => this.deliverer.deliver(message, route));
    else this.deliverer.deliver(message, route);
  }
}

function isQueued(message: Incoming): boolean {
  return message.state === QUEUED;
}
