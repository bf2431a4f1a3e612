import { isThenable } from "../../common/retry.js";
import { encodeBody, REJECTED, REPLIED, SWEPT } from "../../protocol/codec.js";
import type { Inbox } from "../../protocol/inbox.js";
import { GONE, RUNNING, SEEN, type Incoming } from "../../protocol/incoming.js";
import { pack } from "../../protocol/msgpack.js";
import { guarded, listenerFailure } from "../emitter.js";
import { rejected, rejectionOf } from "../failures.js";
import { warnOfExtraArguments, warnOfFailedHandler, type MistakeHost } from "../mistakes.js";
import { isSecret, observed, shownError } from "../observers.js";
import type { PartHost } from "../part.js";
import { DELIVERY, type Delivery } from "./delivery.js";
import { Retries, type RetryPolicy } from "./retries.js";
import type { Registration, Route, Routes } from "./routes.js";
import type { Stalls } from "./stalls.js";
import type { Ack, MessageInfo, ReceivedMessage, Settlement } from "../types.js";

const SWEPT_OUTCOME = pack([SWEPT, null]);
/** A rejection must get through whatever the limits on replies are. */
const REJECTION_LIMITS = { maxMessageBytes: Infinity, maxNestingLevels: 2 };

const WITHHELD = "the reason was withheld";

export function infoOf({ id, key, redelivered, headers }: Incoming, name: string): MessageInfo {
  return headers ? { id, key, name, redelivered, attempt: 1, headers } : { id, key, name, redelivered, attempt: 1 };
}

/** Calls listeners and handlers, and turns what they do into acks. */
export class Deliverer {
  delivered = 0;
  running = 0;
  runningCost = 0;
  private retries: Retries | undefined;
  /** With `ackMode: "cumulative"`, a later ack would cover these messages. */
  private unacked: Incoming[] | undefined;
  private views: WeakMap<Incoming, ReceivedMessage> | undefined;

  constructor(
    private readonly host: PartHost & MistakeHost,
    private readonly inbox: Pick<Inbox, "settle" | "markDelivered" | "leftHandler">,
    private readonly routes: Pick<Routes, "takeListeners" | "freed">,
    private readonly stalls: Pick<Stalls, "leftUnacked" | "answered">,
  ) {}

  /** Tells observers of a message, once. */
  announce(message: Incoming): ReceivedMessage {
    const known = this.views?.get(message);
    if (known) return known;
    const { event, data, headers, key, id, redelivered } = message;
    const view = { ...observed([event, data, headers], key, this.host.name), id, redelivered };
    (this.views ??= new WeakMap()).set(message, view);
    this.host.observers.tell((observer) => observer.received?.(view));
    return view;
  }

  deliver(message: Incoming, route: Route): void {
    const { observers } = this.host;
    if (!observers.any) return this.#call(message, route);
    const view = this.announce(message);
    const wrappers = observers.all.filter((observer) => observer.delivering);
    const enter = (index: number): void => {
      if (index === wrappers.length) return this.#call(message, route);
      let entered = false;
      const next = (): void => {
        if (entered) return;
        entered = true;
        enter(index + 1);
      };
      observers.tell((observer) => observer.delivering?.(view, next), [wrappers[index]]);
      // An observer cannot hold a message back.
      next();
    };
    enter(0);
  }

  /** Rejects a message with an error of the application's, as far as `exposeError` lets the other side read it. */
  reject(message: Incoming, error: unknown): number {
    const { name, settings } = this.host;
    const { exposeError } = settings;
    if (!exposeError) return this.refuse(message, error);
    let exposed: unknown;
    guarded(
      () => (exposed = exposeError(error, { event: message.event, key: message.key, name })),
      (cause) => this.host.raise("error", listenerFailure("exposeError", cause)),
    );
    if (!exposed || isThenable(exposed)) exposed = WITHHELD;
    return this.refuse(message, exposed === true ? error : exposed, error);
  }

  /** Rejects a message with a reason that the other side may read. */
  refuse(message: Incoming, reason: unknown, thrown = reason): number {
    if (this.#leavesToNextOwner()) return message.id;
    const rejection = rejectionOf(reason, thrown);
    if (this.#settle(message, encodeBody([REJECTED, rejection], REJECTION_LIMITS)) && this.views) {
      this.#tellAnswer(message, { error: rejected(rejection, { event: message.event, key: message.key }) });
    }
    return message.id;
  }

  stop(): void {
    this.retries?.endWaits();
  }

  /** Settles a message that a later ack has covered. */
  sweep(message: Incoming): void {
    if (this.inbox.settle(message.stream, message.id, SWEPT_OUTCOME)) this.#tellAnswer(message, {});
    this.host.schedule();
  }

  /** A handler may fail only because this object is closing. The name's next owner delivers the message again. */
  #leavesToNextOwner(): boolean {
    return !!(this.host.ending && this.host.settings.store);
  }

  #withDelivery(message: Incoming, { callback, generation }: Registration): Registration {
    const isHeard = (): boolean => message.state !== GONE && !this.#leavesToNextOwner();
    const call = (data: unknown, info: MessageInfo): unknown => {
      const value: Delivery = { limits: this.host.settings, isHeard };
      return callback(data, Object.defineProperty(info, DELIVERY, { value }));
    };
    return { callback: call, generation };
  }

  #call(message: Incoming, route: Route): void {
    const { data } = message;
    const { handler } = route;
    const info = infoOf(message, this.host.name);
    this.delivered++;
    message.isPassed = false;
    this.inbox.markDelivered(message, handler ? RUNNING : SEEN);
    if (route.listeners.length > 0) this.#callListeners(message, route, data, info);
    if (handler) this.#callHandler(message, route, handler, data, info);
  }

  #callListeners(message: Incoming, route: Route, data: unknown, info: MessageInfo): void {
    const { settings } = this.host;
    const auto = settings.ackMode === "auto" && message.state === SEEN;
    const ack = ((reply?: unknown, ...extra: unknown[]) => {
      if (extra.length > 0) warnOfExtraArguments(this.host, "ack", message.event, extra);
      return this.#ack(message, reply);
    }) as Ack;
    ack.reject = (error, ...extra: unknown[]) => {
      warnOfExtraArguments(this.host, "ack.reject", message.event, extra);
      return this.reject(message, error);
    };
    if (settings.ackMode === "cumulative") this.#noteUnacked(message);
    let promises: PromiseLike<unknown>[] | undefined;
    let takesAck = false;
    for (const { callback } of this.routes.takeListeners(message.event, route)) {
      takesAck ||= callback.length > 1;
      try {
        const result = callback(data, ack, message.id, info);
        if (isThenable(result)) {
          (promises ??= []).push(result.then(undefined, (cause) => this.#listenerFailed(message, cause, auto)));
        }
      } catch (cause) {
        this.#listenerFailed(message, cause, auto);
      }
    }
    if (auto && promises) void Promise.all(promises).then(() => ack());
    else if (auto) ack();
    else if (message.state === SEEN) this.stalls.leftUnacked(message, promises !== undefined, takesAck);
  }

  #listenerFailed(message: Incoming, cause: unknown, auto: boolean): void {
    if (auto) this.reject(message, cause);
    this.host.raise("error", listenerFailure(`A "${message.event}" listener`, cause));
  }

  #callHandler(message: Incoming, route: Route, handler: Registration, data: unknown, info: MessageInfo): void {
    let result: unknown;
    if (DELIVERY in handler.callback || this.host.settings.store?.appendIn)
      handler = this.#withDelivery(message, handler);
    message.isInHandler = true;
    try {
      result = route.retry
        ? this.#withRetries(message, route.retry, handler, data, info)
        : handler.callback(data, info);
      if (!isThenable(result)) {
        this.inbox.leftHandler(message);
        return this.#reply(message, result);
      }
    } catch (error) {
      this.inbox.leftHandler(message);
      return this.#handlerFailed(message, error);
    }
    this.#count(message, route, 1);
    Promise.resolve(result).then(
      (reply) => {
        this.#count(message, route, -1);
        this.#reply(message, reply);
      },
      (error: unknown) => {
        this.#count(message, route, -1);
        this.#handlerFailed(message, error);
      },
    );
  }

  #reply(message: Incoming, reply: unknown): void {
    try {
      this.#ack(message, reply);
    } catch (error) {
      // This error has a code, but no handler means to return what cannot be carried.
      this.reject(message, error);
      warnOfFailedHandler(this.host, message, error);
    }
  }

  /** An error with a code is taken for a rejection on purpose, and any other for a bug. */
  #handlerFailed(message: Incoming, error: unknown): void {
    this.reject(message, error);
    if (rejectionOf(error).code === undefined) warnOfFailedHandler(this.host, message, error);
  }

  #withRetries(
    message: Incoming,
    policy: RetryPolicy,
    handler: Registration,
    data: unknown,
    info: MessageInfo,
  ): unknown {
    const { host } = this;
    const isWanted = (): boolean => message.state !== GONE && !host.ending;
    return (this.retries ??= new Retries(host.settings.clock)).run(
      policy,
      (each) => handler.callback(data, each),
      info,
      isWanted,
    );
  }

  #count(message: Incoming, route: Route, change: 1 | -1): void {
    route.running += change;
    route.runningCost += change * message.cost;
    this.running += change;
    this.runningCost += change * message.cost;
    if (change > 0) return;
    this.inbox.leftHandler(message);
    if (route.hasWaiting) (this.routes.freed ??= new Set()).add(route);
    this.host.schedule();
  }

  /** Throws, and leaves the message unacked, if the reply cannot be carried. */
  #ack(message: Incoming, reply: unknown): number {
    const outcome = reply === undefined ? undefined : encodeBody([REPLIED, reply], this.host.settings);
    if (this.unacked && message.state !== GONE) this.#sweepBelow(message, this.unacked);
    if (this.#settle(message, outcome) && this.views) this.#tellAnswer(message, { reply });
    return message.id;
  }

  #settle(message: Incoming, outcome: Uint8Array | undefined): boolean {
    const isLateAck = message.isPassed && message.state === SEEN;
    if (!this.inbox.settle(message.stream, message.id, outcome)) return false;
    this.stalls.answered(message, isLateAck);
    this.host.schedule();
    return true;
  }

  #noteUnacked(message: Incoming): void {
    this.unacked ??= [];
    if (this.unacked.push(message) > message.stream.unsettled.size * 2 + 1024) {
      this.unacked = this.unacked.filter(({ state }) => state === SEEN);
    }
  }

  #sweepBelow({ stream, id }: Incoming, unacked: Incoming[]): void {
    this.unacked = unacked.filter((other) => other.state === SEEN && (other.stream !== stream || other.id > id));
    for (const other of unacked) {
      if (other.state === SEEN && other.stream === stream && other.id < id) this.sweep(other);
    }
  }

  #tellAnswer(message: Incoming, settlement: Settlement): void {
    const view = this.views?.get(message);
    const { error } = settlement;
    const shown = isSecret(message.headers) ? { error: error && shownError(error, message) } : settlement;
    if (view) this.host.observers.tell((observer) => observer.answered?.(view, shown));
  }
}
