import { invalidArgument, SocketGDError, type Delivered } from "../protocol/errors.js";
import { Channel } from "./channel.js";
import { claimName } from "./persistence/claim.js";
import { requireFunction, type Events } from "./emitter.js";
import { warnOfExtraArguments } from "./mistakes.js";
import {
  requireEvent,
  requireLimit,
  requireName,
  requireOptions,
  requireOwnEvent,
  sharedSettingsFrom,
  type SocketGDOptions,
} from "./options.js";
import { requireSocket, SocketLink } from "./connection/socket-link.js";
import type { Store } from "./persistence/store.js";
import { retryPolicyFrom } from "./receiving/retries.js";
import type {
  AnyListener,
  Check,
  DeadLetters,
  DefaultEventsMap,
  Erased,
  EventName,
  EventsMap,
  HandleOptions,
  Handler,
  Listener,
  Observer,
  Page,
  PayloadOf,
  PendingMessage,
  ReplyOf,
  SendArgs,
  SendOptions,
  SocketEvent,
  SocketLike,
  Stats,
  TransportEvents,
} from "./types.js";
import { textOf } from "./v1/format.js";
import { requireId } from "./v1/ids.js";

type ListenerFor<Events extends EventsMap, Name> = Name extends SocketEvent
  ? AnyListener
  : Name extends keyof Events
    ? Listener<PayloadOf<Events[Name]>, ReplyOf<Events[Name]>>
    : Listener<string, unknown>;

type ListenName<Events> = EventName<Events> | SocketEvent | "message";

/** Wraps a socket.io socket so that each message is acked by the other side, or reported as undeliverable. */
export class SocketGD<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the caller knows which side's socket it passed
  Socket = any,
> {
  readonly #channel: Channel;
  #enabled = true;
  #deadLetters: DeadLetters | undefined;

  constructor(socket?: SocketLike | null, options?: number | SocketGDOptions | null) {
    // A hub passes the channel that it has set up.
    if (options instanceof Channel) {
      this.#channel = options;
      return;
    }
    const given = typeof options === "object" && options ? options : { lastAcked: options ?? undefined };
    const settings = sharedSettingsFrom(given, ["name", "lastAcked"]);
    const channel = (this.#channel = new Channel(settings, requireName(given.name ?? "default")));
    if (given.lastAcked !== undefined) this.setLastAcked(given.lastAcked);
    this.setSocket(socket);
    if (settings.store && channel.commits) claimName(channel, channel.commits, settings.store, channel.connection.link);
  }

  /** The key in the store. */
  get name(): string {
    return this.#channel.name;
  }

  /** The store that was passed in, if any. */
  get store(): Store | undefined {
    return this.#channel.settings.store;
  }

  /** What happens to the transport itself, apart from the application's events. */
  get events(): Events<TransportEvents> {
    return this.#channel.events;
  }

  /** This name's messages that failed while no caller was waiting. Only a store keeps them. */
  get deadLetters(): DeadLetters {
    return (this.#deadLetters ??= this.#channel.deadLetters());
  }

  /** Sends a `message` event. */
  send(text: string, onAck?: AnyListener): this;
  send(text: string, onAck?: AnyListener, ...extra: unknown[]): this {
    this.#checkArguments("send", "message", onAck, extra);
    const payload: unknown = text;
    const primitive = typeof payload === "number" || typeof payload === "boolean";
    if (primitive || typeof payload === "string") return this.#emit("message", String(payload), onAck);
    try {
      return this.#emit("message", payload, onAck, textOf(payload));
    } catch (error) {
      // 1.x sends the text of anything, such as an Error.
      if ((error as SocketGDError).code !== "UNENCODABLE") throw error;
      return this.#emit("message", textOf(payload), onAck);
    }
  }

  /** Throws OUTBOX_FULL when there is no room. A failure is reported as an `undeliverable` event. */
  emit<Name extends EventName<EmitEvents>>(
    event: Name,
    onAck: undefined extends PayloadOf<EmitEvents[Name]> ? (reply: ReplyOf<EmitEvents[Name]>) => unknown : never,
  ): this;
  emit<Name extends EventName<EmitEvents>>(
    event: Name,
    ...args: SendArgs<EmitEvents[Name], (reply: ReplyOf<EmitEvents[Name]>) => unknown>
  ): this;
  emit(event: string, data?: unknown, onAck?: AnyListener, ...extra: unknown[]): this {
    if (extra[0] !== undefined) throw invalidArgument("Pass one payload: put several values in an array or an object.");
    this.#checkArguments("emit", event, onAck, extra);
    const callbackOnly = typeof data === "function" && onAck === undefined;
    return callbackOnly ? this.#emit(event, undefined, data as AnyListener) : this.#emit(event, data, onAck);
  }

  /** Waits for room, and resolves with the reply. */
  emitWithAck<Name extends EventName<EmitEvents>>(
    event: Name,
    ...args: SendArgs<EmitEvents[Name], SendOptions>
  ): Promise<ReplyOf<EmitEvents[Name]>>;
  emitWithAck(event: string, data?: unknown, options?: SendOptions, ...extra: unknown[]): Promise<unknown> {
    return this.#call(event, data, options, false, extra);
  }

  /** Waits for room, and resolves with the message's key once it is in the store. */
  enqueue<Name extends EventName<EmitEvents>>(
    event: Name,
    ...args: SendArgs<EmitEvents[Name], SendOptions>
  ): Promise<string>;
  enqueue(event: string, data?: unknown, options?: SendOptions, ...extra: unknown[]): Promise<unknown> {
    return this.#call(event, data, options, true, extra);
  }

  on<Name extends ListenName<ListenEvents>>(event: Name, listener: ListenerFor<ListenEvents, Name>): this {
    return this.#listen(event, listener, false);
  }

  once<Name extends ListenName<ListenEvents>>(event: Name, listener: ListenerFor<ListenEvents, Name>): this {
    return this.#listen(event, listener, true);
  }

  /** Sets the event's one handler. Returning acks, with the reply; throwing rejects. */
  handle<Name extends EventName<ListenEvents>>(
    event: Name,
    handler: Handler<PayloadOf<ListenEvents[Name]>, ReplyOf<ListenEvents[Name]>>,
    options: HandleOptions = {},
  ): this {
    const name = requireOwnEvent(event);
    requireFunction(handler, "handler");
    requireOptions(options, ["concurrency", "retry"]);
    const concurrency = requireLimit("concurrency", options.concurrency ?? Infinity);
    const retry = options.retry === undefined ? undefined : retryPolicyFrom(options.retry);
    this.#channel.deliveries.routes.setHandler(name, handler, concurrency, retry);
    return this.#serve(name);
  }

  /** Removes a listener or a handler; without one, all of the event's. */
  off(event: ListenName<ListenEvents>, listener?: AnyListener): this {
    const { deliveries } = this.#channel;
    deliveries.routes.remove(requireEvent(event), listener);
    deliveries.changeRoutes();
    return this;
  }

  removeListener(event: ListenName<ListenEvents>, listener?: AnyListener): this {
    return this.off(event, listener);
  }

  /** Adds a check that sees each incoming message before any listener does. */
  use(check: Check): this {
    const { deliveries } = this.#channel;
    requireFunction(check, "check");
    deliveries.routes.addCheck(check);
    deliveries.changeRoutes();
    return this;
  }

  /** Returns the function that removes the observer. */
  observe(observer: Observer): () => void {
    return this.#channel.observers.add(observer);
  }

  /** Moves to another socket, or to none, and resends what is unacked. */
  setSocket(socket?: SocketLike | null): this {
    const channel = this.#channel;
    if (socket) {
      requireSocket(socket);
      channel.lifecycle.reopen();
      channel.deliveries.routes.generation++;
      channel.attach(new SocketLink(socket, channel.connection));
    } else {
      channel.flushOutput();
      channel.connection.detach();
    }
    return this;
  }

  socket<As = Socket>(): As | null {
    return (this.#channel.connection.link?.socket as As | undefined) ?? null;
  }

  /** Ids up to this one count as handled, in the current stream or else the next. */
  setLastAcked(id: number): this {
    this.#channel.endpoint.inbox.setCursor(requireId(id, "lastAcked", -1));
    this.#channel.schedule();
    return this;
  }

  /** The highest received id with nothing unsettled below it, or -1. */
  lastAcked(): number {
    return this.#channel.endpoint.inbox.cursor;
  }

  setId(id: number): this {
    this.#channel.nextId = requireId(id, "the id", 0);
    return this;
  }

  /** The id that the next message gets. */
  id(): number {
    return this.#channel.nextId;
  }

  /** Resends what is unacked. Reconnects do this by themselves. */
  sendPending(): this {
    this.#channel.connection.resend();
    return this;
  }

  /** Own messages that are not settled, oldest first. For the next page, pass the last `key` as `after`. */
  pending(page: Page = {}): Promise<PendingMessage<EmitEvents>[]> {
    return this.#channel.pendingList.list(page) as Promise<PendingMessage<EmitEvents>[]>;
  }

  /** Gives one message up as ABORTED, and says whether it was delivered. Undefined if it is not pending. */
  cancel(key: string): Promise<Exclude<Delivered, "yes"> | undefined> {
    return this.#channel.pendingList.cancel(key);
  }

  /** Gives up every pending message; each is reported as CLEARED. */
  clearPending(): this {
    this.#channel.clearPending();
    return this;
  }

  /** While off, `emit` and `send` are plain socket.io, with no guarantee. */
  enable(flag: boolean): this {
    this.#enabled = Boolean(flag);
    return this;
  }

  /** Resolves when no own message is pending. */
  drained(): Promise<void> {
    return this.#channel.drained();
  }

  stats(): Stats {
    return this.#channel.stats();
  }

  /** Sends what it can, disconnects the socket and lets go of it. Pending messages wait for the next one. */
  disconnect(close?: boolean): this {
    this.#channel.departure.leave(close);
    return this;
  }

  disconnectSync(): this {
    return this.disconnect();
  }

  /** Disconnects, stops every timer, and gives the name up. It never rejects, and leaves the store open. */
  close(): Promise<void> {
    return this.#channel.lifecycle.close(true);
  }

  /** Closes, and deletes what the store holds for this name. Each pending message is reported as CLEARED. */
  erase(): Promise<Erased> {
    return this.#channel.erase();
  }

  /** A `false` or `null` in the callback's place may stand for no callback, or be a second payload. */
  #checkArguments(call: string, event: string, onAck: unknown, extra: unknown[]): void {
    const isDropped = onAck === false || onAck === null;
    if (isDropped || extra.length > 0)
      warnOfExtraArguments(this.#channel, call, requireEvent(event), isDropped ? [onAck] : extra);
  }

  #emit(event: string, data: unknown, onAck: AnyListener | undefined, text?: string): this {
    const channel = this.#channel;
    const name = requireOwnEvent(event);
    // `wanted && callback` gives false. Any other value is a second payload, which would be lost.
    if ((onAck ?? false) !== false) requireFunction(onAck, "ack callback");
    if (this.#enabled) {
      channel.outlet.emit(name, data, onAck || undefined, text);
      return this;
    }
    channel.flushOutput();
    const socket = channel.connection.link?.socket;
    if (socket) socket.emit(name, ...(onAck ? [data, onAck] : [data]));
    else {
      const text = `"${name}" was dropped: there is no socket, and enable(false) keeps nothing. Call setSocket first.`;
      channel.raise("warning", new SocketGDError("NO_SOCKET", text, { event: name, delivered: "no" }));
    }
    return this;
  }

  #call(
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    untilStored: boolean,
    extra: unknown[],
  ): Promise<unknown> {
    try {
      if (extra.length > 0)
        warnOfExtraArguments(this.#channel, untilStored ? "enqueue" : "emitWithAck", requireEvent(event), extra);
      return this.#channel.outlet.call(requireOwnEvent(event), data, options, untilStored);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  #listen(event: string, listener: AnyListener, once: boolean): this {
    const name = requireEvent(event);
    if (name.startsWith("socketgd")) requireOwnEvent(name);
    requireFunction(listener, "listener");
    this.#channel.deliveries.routes.addListener(name, listener, once);
    return this.#serve(name);
  }

  #serve(event: string): this {
    this.#channel.connection.link?.listen(event);
    this.#channel.deliveries.changeRoutes();
    return this;
  }
}
