import { sizeOf } from "../../protocol/bytes.js";
import type { FrameLimits } from "../../protocol/handshake.js";
import { invalidArgument } from "../../protocol/errors.js";
import { Fifo } from "../../protocol/fifo.js";
import { MAX_FRAME_BYTES, MIN_FRAME_BYTES, type OutgoingFrame } from "../../protocol/frames.js";
import { FRAME_EVENT, isReserved } from "../options.js";
import type { AnyListener, SocketLike } from "../types.js";
import { ACK_EVENT, readV1 } from "../v1/format.js";
import { payloadOf } from "./frame-payload.js";

const DEFAULT_HTTP_BUFFER_BYTES = 1_000_000;
/** Polling adds a third for base64. */
const SHARE_OF_REQUEST = 0.74;
/** A client before socket.io 4.5 does not learn the server's limit, and puts every frame in flight into one request. */
const SHARE_OF_BATCH = 0.11;
/** Event names that a 1.x peer can make us listen for. */
const MAX_FORWARDED_EVENTS = 1000;
/** Frames wait once this much is queued behind a client that does not read. Each counts with what its packet takes. */
const MAX_UNWRITTEN_BYTES = 262_144;
const PACKET_BYTES = 200;
const MANAGER_EVENT = /^reconnect(_attempt|_error|_failed)?$/;
const OLD_CLIENT_EVENT = /^(error|p[io]ng|connect(ing|_timeout)|reconnect(ing|_attempt|_error|_failed)?)$/;
const EVENT_PACKET = 2;
const OFFSET_RENEWAL_MS = 1000;
const SHUTDOWN = "server shutting down";
const PEEKS = Symbol();
/** Shared with other copies of this package. */
const HOLDER = Symbol.for("socketgd.holder");

export interface LinkSink {
  frame(payload: unknown): void;
  packet(event: string, args: unknown[]): void;
  /** The peer has gone over a limit, and has to be dropped. */
  overrun(violation: string): void;
  /** The link is no longer clogged. */
  drained?(): void;
}

/** The one SocketGD that speaks on a socket. */
export interface SocketHolder {
  /** Another has taken the socket. */
  displace(): void;
  beforeDisconnect(): void;
  beforeConnect(): void;
}

interface WebSocketLike {
  terminate?(): void;
  pause?(): void;
  resume?(): void;
}

interface Engine {
  readonly id?: string;
  readonly protocol?: number;
  readonly server?: { opts?: { maxHttpBufferSize?: number }; maxHttpBufferSize?: number };
  readonly transport?: { name?: string; ws?: WebSocketLike; socket?: WebSocketLike };
  readonly _maxPayload?: number;
  readonly maxPayload?: number;
  /** Packets that the transport has not taken yet. */
  readonly writeBuffer?: unknown[];
  once(event: "drain", listener: () => void): unknown;
  close(discard?: boolean): void;
  _onClose?(reason: string): void;
  onClose?(reason: string): void;
}

/** What differs between socket.io's versions and sides. Each use allows for its absence. */
interface SocketInternals extends SocketLike {
  readonly conn?: Engine;
  readonly io?: SocketLike & { engine?: Engine; opts?: { retries?: number } };
  readonly nsp?: string | { name: string; server?: { opts?: { connectionStateRecovery?: unknown } } };
  readonly adapter?: { packets?: unknown };
  packet?(packet: object): void;
  notifyOutgoingListeners?(packet: object): void;
  readonly _opts?: { retries?: number };
  /** A server socket's middleware. */
  readonly fns?: unknown[];
  /** A client socket has these while it is connected or trying to be. */
  readonly subs?: unknown;
  connect?(): unknown;
  readonly flags?: { fromQueue?: boolean };
  listeners?(event: string): unknown[];
  onAny?(listener: AnyListener): void;
  offAny?(listener: AnyListener): void;
  onevent?: (packet: { data?: unknown[] }) => void;
  readonly handshake?: { issued?: number };
  [PEEKS]?: Set<AnyListener>;
  [HOLDER]?: SocketHolder;
}

export function requireSocket(socket: SocketLike): void {
  const methods = ["on", "emit", "removeListener", "disconnect"] as const;
  if (methods.every((method) => typeof socket[method] === "function")) return;
  throw invalidArgument("Pass a socket.io socket, from a client or from a server's connection event.");
}

/** A client with `retries` adds a callback to every emit, and stalls until it gets an answer that is no error. */
export function answerCallback(args: readonly unknown[]): void {
  const last = args[args.length - 1];
  if (typeof last === "function") (last as AnyListener)(null);
}

/** 1.x sent at once, so its programs disconnect the socket straight after an `emit` or an `ack`. */
function flushThenDisconnect(this: SocketInternals, close?: boolean): unknown {
  this[HOLDER]?.beforeDisconnect();
  return (Object.getPrototypeOf(this) as SocketLike).disconnect.call(this, close);
}

/** A disconnect that still waits has to happen first, or the old connection would go on under new credentials. */
function leaveThenConnect(this: SocketInternals): unknown {
  this[HOLDER]?.beforeConnect();
  return (Object.getPrototypeOf(this) as SocketInternals).connect?.call(this);
}

/** All that touches a socket.io socket. */
export class SocketLink {
  readonly socket: SocketInternals;
  /** A client's socket was connecting when it was wrapped, and has not failed or been cut since. */
  isFirstAttempt: boolean;
  /** With connection state recovery, `emit` goes through the adapter, which keeps each packet and may send it late. */
  private readonly skipsAdapter: boolean;
  private readonly listeners = new Map<string, AnyListener>();
  private holder: SocketHolder | undefined;
  /** Our packets that socket.io has read, and hands to their listeners in a moment. */
  private readonly undispatched = new Fifo<[event: string, first: unknown, second: unknown]>();
  private offsetAt = -Infinity;
  private unwrittenBytes = 0;
  private awaitsDrain = false;
  private stopPeeking: (() => void) | undefined;

  constructor(
    socket: SocketLike,
    public sink: LinkSink,
  ) {
    this.socket = socket;
    const { nsp, packet } = this.socket;
    this.skipsAdapter = typeof nsp === "object" && !!nsp.server?.opts?.connectionStateRecovery && !!packet;
    this.#attach(FRAME_EVENT, (...args: unknown[]) => {
      this.#dispatched(args);
      if (args.length > 1) answerCallback(args);
      this.sink.frame(args[0]);
    });
    this.isFirstAttempt = !!this.socket.subs;
    if (!this.isServerSide) for (const event of ["connect", "connect_error"]) this.listen(event);
    else this.listen("disconnecting");
    this.listen("disconnect");
    this.#peekAtPackets();
  }

  get isServerSide(): boolean {
    return this.socket.conn !== undefined;
  }

  /** Both ends know it. The socket's own id is no use: applications overwrite it, and state recovery keeps it. */
  get connectionId(): string | undefined {
    return this.engine?.id;
  }

  /** The most that the client may send in one message, if this side knows it. */
  get httpBufferBytes(): number | undefined {
    const { server, _maxPayload, maxPayload } = this.engine ?? {};
    return server?.opts?.maxHttpBufferSize ?? server?.maxHttpBufferSize ?? _maxPayload ?? maxPayload;
  }

  get frameLimits(): FrameLimits {
    const { nsp, conn, onAny } = this.socket;
    const { httpBufferBytes } = this;
    const envelopeBytes = 100 + 3 * (typeof nsp === "string" ? nsp : (nsp?.name ?? "")).length;
    // The server can tell a 2.5 client, and sets its limit for that. Only the client knows of the later ones.
    const isOld = !onAny || conn?.protocol === 3;
    const share = isOld ? SHARE_OF_REQUEST * SHARE_OF_BATCH : SHARE_OF_REQUEST;
    const bytes = Math.floor(((httpBufferBytes ?? DEFAULT_HTTP_BUFFER_BYTES) - envelopeBytes) * share);
    return {
      maxFrameBytes: Math.max(MIN_FRAME_BYTES, Math.min(bytes, MAX_FRAME_BYTES)),
      shareOfPeerLimit: isOld || conn || httpBufferBytes ? 1 : SHARE_OF_BATCH,
    };
  }

  get isHeld(): boolean {
    return this.socket[HOLDER] !== undefined;
  }

  /** Two on one socket would each answer the peer's hellos, and no handshake would ever finish. */
  hold(holder: SocketHolder): void {
    const { socket } = this;
    socket[HOLDER]?.displace();
    socket[HOLDER] = this.holder = holder;
    if (Object.hasOwn(socket, "disconnect")) return;
    socket.disconnect = flushThenDisconnect;
    // A client's socket has a second name for each.
    if (socket.connect)
      Object.assign(socket, { close: flushThenDisconnect, connect: leaveThenConnect, open: leaveThenConnect });
  }

  listen(event: string): void {
    if (this.listeners.has(event) || event === "newListener" || event === "removeListener") return;
    this.#attach(event, (...args: unknown[]) => {
      if (event === "disconnect" || event === "connect_error") this.isFirstAttempt = false;
      // This is `io.close()`, for which socket.io 2.5 gives no reason.
      if (event === "disconnecting" && (args[0] ?? SHUTDOWN) === SHUTDOWN) this.holder?.beforeDisconnect();
      if (event === "disconnect" && args[0] === "client namespace disconnect") this.#takeUndispatched();
      else this.#dispatched(args);
      this.sink.packet(event, args);
    });
  }

  /** A second `connect()` on a connection that other sockets keep open would make two sockets on the server. */
  connectUnlessActive(): void {
    if (!this.socket.subs) this.socket.connect?.();
  }

  /** Whether the application listens for the event on the socket too. */
  hasOtherListener(event: string): boolean {
    return (this.socket.listeners?.(event).length ?? 0) > 1;
  }

  /** Whether the socket itself raises this event. A peer can send the others. */
  isSocketEvent(event: string): boolean {
    return (isReserved(event) && event !== ACK_EVENT) || this.#sourceOf(event) !== this.socket;
  }

  /** Whether socket.io 2.5 raises this event on the sending socket, and sends nothing. */
  swallows(event: string): boolean {
    return !this.socket.onAny && (this.isServerSide ? event === "error" : OLD_CLIENT_EVENT.test(event));
  }

  /** Whether the client has left so much unread that more frames should wait. The sink then hears of the end. */
  get isClogged(): boolean {
    if (this.unwrittenBytes < MAX_UNWRITTEN_BYTES) return false;
    const { conn } = this.socket;
    if (!conn?.writeBuffer?.length) return false;
    if (!this.awaitsDrain) conn?.once("drain", () => this.#drained());
    return (this.awaitsDrain = true);
  }

  sendFrame(frame: OutgoingFrame): void {
    if (!this.socket.conn?.writeBuffer?.length) this.unwrittenBytes = 0;
    this.unwrittenBytes += PACKET_BYTES + (Array.isArray(frame) ? sizeOf(frame) : frame.length);
    const payload = typeof frame === "string" ? frame : payloadOf(frame, this.engine?.transport?.name === "polling");
    const { socket } = this;
    if (!this.skipsAdapter || (typeof payload === "string" && this.#renewsOffset()))
      return this.send(FRAME_EVENT, payload);
    // The client takes a last argument that is text for its place in the adapter's stream.
    const packet = { type: EVENT_PACKET, data: [FRAME_EVENT, payload, 0] };
    socket.notifyOutgoingListeners?.(packet);
    socket.packet?.(packet);
  }

  send(event: string, ...args: unknown[]): void {
    const { socket } = this;
    // Steps around the `retries` queue, which sends one packet per round trip and stops at an unanswered one.
    if (socket._opts?.retries && socket.flags) socket.flags.fromQueue = true;
    socket.emit(event, ...args);
  }

  /** The WebSocket beneath the socket, if it has one. */
  get webSocket(): WebSocketLike | undefined {
    const transport = this.engine?.transport;
    return transport?.ws ?? transport?.socket;
  }

  /** Closes the connection under the socket, so that the client reconnects by itself. */
  closeConnection(): void {
    this.engine?.close();
  }

  /** Closes the connection at once, since an orderly close would wait on the dead link. */
  dropConnection(): void {
    const { engine, webSocket } = this;
    if (!engine) return void this.socket.disconnect();
    const close = engine._onClose ?? engine.onClose;
    if (close) close.call(engine, "transport close");
    else engine.close(true);
    webSocket?.terminate?.();
  }

  detach(): void {
    for (const [event, listener] of this.listeners) this.#sourceOf(event).removeListener(event, listener);
    this.listeners.clear();
    this.stopPeeking?.();
    if (this.holder) this.socket[HOLDER] = this.holder = undefined;
  }

  /** Recovery starts from a packet that the adapter still has. The built-in one sends at once, so it gets a few. */
  #renewsOffset(): boolean {
    const now = performance.now();
    if (!Array.isArray(this.socket.adapter?.packets) || now - this.offsetAt < OFFSET_RENEWAL_MS) return false;
    this.offsetAt = now;
    return true;
  }

  #drained(): void {
    this.awaitsDrain = false;
    this.unwrittenBytes = 0;
    this.sink.drained?.();
  }

  #dispatched([first]: unknown[]): void {
    if (this.undispatched.peek()?.[1] === first) this.undispatched.shift();
  }

  /** A socket.io server drops the events that it reads together with a client's disconnect. */
  #takeUndispatched(): void {
    for (const [event, ...args] of this.undispatched.takeAll()) this.listeners.get(event)?.(...args);
  }

  private get engine(): Engine | undefined {
    return this.socket.conn ?? this.socket.io?.engine;
  }

  /** Since socket.io 3 only the Manager has the reconnect events, which 1.x programs expect on the socket. */
  #sourceOf(event: string): SocketLike {
    const { socket } = this;
    return socket.io && socket.onAny && MANAGER_EVENT.test(event) ? socket.io : socket;
  }

  #attach(event: string, listener: AnyListener): void {
    this.listeners.set(event, listener);
    this.#sourceOf(event).on(event, listener);
  }

  /**
   * A 1.x message must be held even if its event has no listener yet. The catch-all only adds an ordinary listener
   * in time for the packet: delivering from it would bypass the application's `socket.use` middleware.
   */
  #peekAtPackets(): void {
    const { socket } = this;
    const peek = (name: unknown, first: unknown, second: unknown): void => {
      if (typeof name !== "string" && typeof name !== "number") return;
      const event = String(name);
      if (event !== FRAME_EVENT && event !== ACK_EVENT) {
        if (isReserved(event) || !readV1(event, [first])) return;
        if (!this.listeners.has(event) && this.listeners.size >= MAX_FORWARDED_EVENTS)
          return this.sink.overrun("it uses too many event names");
      }
      if (event !== FRAME_EVENT) this.listen(event);
      // With middleware there is no telling whether it would have let the packet through.
      if (socket.fns?.length === 0) this.undispatched.push([event, first, second]);
    };
    if (socket.onAny) {
      socket.onAny(peek);
      this.stopPeeking = () => socket.offAny?.(peek);
    } else if (socket.onevent) {
      // Two links can have a socket at once, and let go of it in either order.
      if (!socket[PEEKS]) {
        const { onevent } = socket;
        socket.onevent = (packet) => {
          for (const each of socket[PEEKS] ?? []) each(...(packet.data ?? []).slice(0, 3));
          onevent.call(socket, packet);
        };
      }
      const peeks = (socket[PEEKS] ??= new Set()).add(peek);
      this.stopPeeking = () => peeks.delete(peek);
    } else this.listen(ACK_EVENT);
  }
}
