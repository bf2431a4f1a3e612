import { Fifo } from "../../protocol/fifo.js";
import type { Incoming } from "../../protocol/incoming.js";
import { NONE } from "../../protocol/lists.js";
import { isReserved } from "../options.js";
import type { RetryPolicy } from "./retries.js";
import type { AnyListener, Check } from "../types.js";

/** The generation of what is added before any socket, and to a hub's peer: no later listener replaces it. */
const PERMANENT = 0;

export interface Registration<Callback = AnyListener> {
  readonly callback: Callback;
  /** Which `setSocket` it was added under. */
  readonly generation: number;
  readonly once?: boolean;
}

/** Who receives one event. */
export class Route {
  constructor(readonly isReserved: boolean) {}

  listeners: readonly Registration[] = NONE;
  handler: Registration | undefined = undefined;
  concurrency = Infinity;
  retry: RetryPolicy | undefined = undefined;
  running = 0;
  /** The memory that the running handlers' messages take. */
  runningCost = 0;
  /** Messages that wait for the handler to have room. */
  private queue: Fifo<Incoming> | undefined = undefined;

  get waiting(): Fifo<Incoming> {
    return (this.queue ??= new Fifo());
  }

  get hasWaiting(): boolean {
    return this.queue !== undefined && this.queue.length > 0;
  }

  get isServed(): boolean {
    return this.handler !== undefined || this.listeners.length > 0;
  }
}

/**
 * The application's listeners, handlers and checks. A 1.x server adds its listeners again for each connection and a
 * 1.x client adds them once, so one added under an earlier socket serves until one under the current socket comes.
 */
export class Routes {
  generation = PERMANENT;
  checks: readonly Registration<Check>[] = NONE;
  readonly byEvent = new Map<string, Route>();
  /** Routes whose handler may have room again for the messages that wait for it. */
  freed: Set<Route> | undefined;

  isServed(event: string): boolean {
    return this.byEvent.get(event)?.isServed === true;
  }

  addListener(event: string, callback: AnyListener, once: boolean): void {
    const route = this.#renew(event);
    route.listeners = route.listeners.concat({ callback, generation: this.generation, once });
  }

  setHandler(event: string, callback: AnyListener, concurrency: number, retry: RetryPolicy | undefined): void {
    const route = this.#renew(event);
    route.handler = { callback, generation: this.generation };
    route.concurrency = concurrency;
    route.retry = retry;
  }

  addCheck(callback: Check): void {
    this.checks = [...this.checks.filter((check) => this.#stays(check)), { callback, generation: this.generation }];
  }

  /** Without a callback, removes all of the event's. */
  remove(event: string, callback: AnyListener | undefined): void {
    const route = this.byEvent.get(event);
    if (!route) return;
    route.listeners = route.listeners.filter((listener) => callback && listener.callback !== callback);
    if (!callback || route.handler?.callback === callback) route.handler = undefined;
    this.#prune(event, route);
  }

  /** The listeners to call now; `once` listeners are spent by it. */
  takeListeners(event: string, route: Route): readonly Registration[] {
    const { listeners } = route;
    if (listeners.some(isOnce)) {
      route.listeners = listeners.filter((listener) => !listener.once);
      this.#prune(event, route);
    }
    return listeners;
  }

  #prune(event: string, route: Route): void {
    if (!route.isServed && route.running === 0 && !route.hasWaiting) this.byEvent.delete(event);
  }

  #renew(event: string): Route {
    let route = this.byEvent.get(event);
    if (!route) this.byEvent.set(event, (route = new Route(isReserved(event))));
    if (route.listeners.length > 0) route.listeners = route.listeners.filter((listener) => this.#stays(listener));
    if (route.handler && !this.#stays(route.handler)) route.handler = undefined;
    return route;
  }

  #stays({ generation }: Registration<unknown>): boolean {
    return generation === PERMANENT || generation === this.generation;
  }
}

function isOnce(listener: Registration): boolean {
  return listener.once === true;
}
