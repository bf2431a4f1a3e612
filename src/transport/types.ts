import type { Headers } from "../protocol/codec.js";
import type { ResetReason } from "../protocol/endpoint.js";
import type { Delivered, ErrorCode, SocketGDError } from "../protocol/errors.js";

/* eslint-disable @typescript-eslint/no-explicit-any -- untyped events take anything, as socket.io's do */

/** Event names to signatures, as socket.io has them: `{ order: (data: Order, ack: (reply: Receipt) => void) => void }`. */
export type EventsMap = Record<string, any>;
export type DefaultEventsMap = Record<string, (...args: any[]) => void>;

export type EventName<Events> = keyof Events & string;

export type PayloadOf<Signature> = Signature extends (...args: infer Args) => unknown
  ? any[] extends Args
    ? any
    : Args[0] extends (...args: any[]) => unknown
      ? undefined
      : Args[0]
  : never;

/** The argument of the signature's callback, or else what the signature returns. */
export type ReplyOf<Signature> = Signature extends (...args: infer Args) => infer Result
  ? any[] extends Args
    ? any
    : Required<Args> extends [...unknown[], (...reply: infer Reply) => unknown]
      ? Reply extends []
        ? void
        : Reply[0]
      : Awaited<Result>
  : never;

/** The payload, which may be left out if it may be undefined, and one optional argument after it. */
export type SendArgs<Signature, Last> =
  undefined extends PayloadOf<Signature>
    ? [data?: PayloadOf<Signature>, last?: Last]
    : [data: PayloadOf<Signature>, last?: Last];

/** The part of a socket.io socket, client or server, version 2.5 to 4, that socketgd relies on. */
export interface SocketLike {
  readonly connected: boolean;
  /** What the application keeps on a server's socket. */
  readonly data?: any;
  on(event: any, listener: any): unknown;
  removeListener(event: any, listener: any): unknown;
  emit(event: any, ...args: any): unknown;
  disconnect(close?: boolean): unknown;
}

export type AnyListener = (...args: any[]) => unknown;

/** What a check sees. It may replace `data`. A plain socket.io message has no `info`. */
export type Packet = [event: string, data: any, info: MessageInfo | undefined];

/**
 * Decides what the other side may read of an error that rejects its message. Return `true` for the error's own message
 * and code, others in their place, or `false` or nothing to withhold both.
 */
export type ExposeError = (
  error: any,
  about: Pick<ObservedMessage, "event" | "key" | "name">,
) => boolean | string | { readonly message: string; readonly code?: string | number } | undefined;

/* eslint-enable @typescript-eslint/no-explicit-any */

export type SocketEvent =
  | "connect"
  | "connect_error"
  | "disconnect"
  | "disconnecting"
  | "error"
  | "reconnect"
  | "reconnect_attempt"
  | "reconnect_error"
  | "reconnect_failed";

export interface MessageInfo {
  readonly id: number;
  /** Unique across senders, and the same on every resend and after every restart. */
  readonly key: string;
  /** The `name` of the SocketGD that received it: on a hub, the peer's. */
  readonly name: string;
  /** The application may have had this message before. */
  readonly redelivered: boolean;
  /** Counts from 1. Only a handler with the `retry` option sees more. */
  readonly attempt: number;
  readonly headers?: Readonly<Headers>;
}

export interface Ack<Reply = unknown> {
  /** Returns the message's id. Only the first answer counts. */
  (reply?: Reply): number;
  reject(error?: unknown): number;
}

export type Listener<Data, Reply> = (data: Data, ack: Ack<Reply>, id: number, info: MessageInfo) => unknown;
export type Handler<Data, Reply> = (data: Data, info: MessageInfo) => Reply | PromiseLike<Reply>;

/** Call `next()` to let the message through, and `next(error)` or throw to reject it. */
export type Check = (packet: Packet, next: (error?: unknown) => void) => unknown;

export interface HandleOptions {
  /** How many of this event's messages may be in work at once. The default is the window. */
  readonly concurrency?: number;
  /** Calls the handler again when it throws, and rejects the message only after the last attempt. */
  readonly retry?: RetryOptions;
}

export interface RetryOptions {
  /** Calls in all, the first included. The default is 10. */
  readonly attempts?: number;
  /** The wait starts at `minDelayMs` (100) and doubles up to `maxDelayMs` (10,000). Up to half is taken off at random. */
  readonly minDelayMs?: number;
  readonly maxDelayMs?: number;
  /** Whether this error may pass. Without it, every error is retried. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as a promise's `catch` has it
  readonly when?: (error: any, info: MessageInfo) => boolean | PromiseLike<boolean>;
}

export interface SendOptions {
  /** Give up, with EXPIRED, if the message is not settled in this time. */
  readonly ttlMs?: number;
  /** Give up, with ABORTED, when this aborts. */
  readonly signal?: AbortSignal;
  /** Text that travels beside the payload, as `info.headers`. */
  readonly headers?: Readonly<Headers>;
  /** Keeps the payload out of dead letters, `undeliverable` events and observers, on both sides. */
  readonly secret?: boolean;
}

/** A message as observers and `undeliverable` listeners see it. */
export interface ObservedMessage {
  readonly event: string;
  /** Undefined for a secret message. */
  readonly data: unknown;
  readonly key: string;
  readonly headers: Readonly<Headers>;
  /** The `name` of the SocketGD: on a hub, the peer's. */
  readonly name: string;
}

/** Part of a list. */
export interface Page {
  /** Where the page before ended. */
  readonly after?: string;
  /** 100 unless given, and at most 10,000. */
  readonly limit?: number;
}

/** An own message that is not settled yet. Its `event` tells the type of its `data`, which a secret one lacks. */
export type PendingMessage<Events extends EventsMap = DefaultEventsMap> = {
  [Name in EventName<Events>]: {
    readonly key: string;
    readonly event: Name;
    readonly data: PayloadOf<Events[Name]> | undefined;
    readonly headers: Readonly<Headers>;
    /** It may have reached the other side, so `cancel` would answer "unknown". */
    readonly sent: boolean;
  };
}[EventName<Events>];

export interface Erased {
  /** How many other tabs' data under this name was left alone, as the tab is open or the data is another user's. */
  readonly kept: number;
}

export interface DeadLetter {
  readonly id: string;
  /** On a hub, the peer that it was for. Otherwise the SocketGD's own name. */
  readonly name: string;
  readonly key: string;
  readonly event: string;
  /** Undefined for a secret message, whose payload is not kept, and with the code `STATE_LOST`. */
  readonly data: unknown;
  readonly headers: Readonly<Headers>;
  readonly code: ErrorCode;
  readonly reason: string;
  readonly delivered: Delivered;
  readonly failedAt: Date;
}

/** Messages that failed while no caller was waiting. The oldest make way at `maxDeadLetters`. */
export interface DeadLetters {
  /** Oldest first. For the next page, pass the last `id` as `after`. */
  list(page?: Page): Promise<DeadLetter[]>;
  count(): Promise<number>;
  /** Sends it again with its first key, flagged `redelivered`, and removes it. False if there is no such letter. */
  resend(id: string): Promise<boolean>;
  remove(id: string): Promise<boolean>;
  /** Removes all of them, and returns how many. */
  purge(): Promise<number>;
}

export interface ReceivedMessage extends ObservedMessage {
  readonly id: number;
  readonly redelivered: boolean;
}

export interface Settlement {
  /** Undefined for a secret message. */
  readonly reply?: unknown;
  readonly error?: SocketGDError;
}

/** Hooks for logs, receipts and metrics. They run inline, so they must be quick; what they throw is only reported. */
export interface Observer {
  /** In the sending call, before encoding. Returned headers are added, unless the call set them. */
  sending?(message: Omit<ObservedMessage, "key">): Headers | undefined | void;
  /** Encoded and given its key, still in the sending call. */
  accepted?(message: ObservedMessage): void;
  transmitted?(message: ObservedMessage, again: boolean): void;
  /** Acked, rejected or given up. It can come in another process than `accepted` did. */
  settled?(message: ObservedMessage, settlement: Settlement): void;
  /** Here and not a duplicate, before any check. */
  received?(message: ReceivedMessage): void;
  /** Wraps the listeners or the handler, to give them a context. Call `deliver` before returning. */
  delivering?(message: ReceivedMessage, deliver: () => void): void;
  /** This side acked or rejected it. */
  answered?(message: ReceivedMessage, settlement: Settlement): void;
  duplicatesDropped?(count: number, name: string): void;
  committed?(durationMs: number, name: string): void;
}

export interface TransportEvents {
  undeliverable: [error: SocketGDError, message: ObservedMessage];
  reset: [error: SocketGDError & { readonly reason: ResetReason }];
  superseded: [error: SocketGDError];
  warning: [warning: SocketGDError];
  error: [error: SocketGDError];
}

export const TRANSPORT_EVENTS = ["undeliverable", "reset", "superseded", "warning", "error"] as const;

export interface Stats {
  /** Own messages that are not settled yet, those that wait for room included. */
  readonly pending: number;
  readonly pendingBytes: number;
  /** Received messages that this side has not answered. */
  readonly unanswered: number;
  readonly connected: boolean;
  /** The version that messages are sent in. It is 1 while a silent peer is tried, and undefined before that. */
  readonly protocol: 1 | 2 | undefined;
  /** This and the counts below run from when this object was made. */
  readonly sent: number;
  readonly resent: number;
  readonly acked: number;
  readonly undeliverable: number;
  readonly delivered: number;
  readonly duplicates: number;
}
