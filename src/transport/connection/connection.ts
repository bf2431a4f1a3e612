// Runs a channel over one socket at a time, and chooses the wire. A side greets in version 2, and tries 1.x when it
// hears 1.x or hears nothing. Any version 2 frame switches it back. Bad input ends its own connection and nothing else.
import { elapsedOn, type Cancel } from "../../common/clock.js";
import type { Batch, Endpoint } from "../../protocol/endpoint.js";
import { expectOfPeer, messageOf, SocketGDError } from "../../protocol/errors.js";
import { DATA, HELLO, PARTING, type Frame, type Introduction, type PartingFrame } from "../../protocol/frames.js";
import type { ChannelOwner } from "../owner.js";
import type { Pending } from "../sending/pending.js";
import { transition, type Transitions } from "../states.js";
import type { SocketLike } from "../types.js";
import { EarlyPackets, readV1, type V1Packet } from "../v1/format.js";
import { V1Wire, type V1Host } from "../v1/wire.js";
import { readFrame } from "./frame-payload.js";
import { answerCallback, type LinkSink, type SocketHolder, type SocketLink } from "./socket-link.js";
import { Silence, type SilenceHost } from "./silence.js";
import { HANDSHAKE_PATIENCE, V2Wire } from "./v2-wire.js";
import type { Wire } from "./wire.js";

const MAX_TIMER_MS = 500;
/** In handshake timeouts: how long a peer that has spoken version 2 before may stay silent. */
const KNOWN_PEER_PATIENCE = 4;

export interface ConnectionHost extends V1Host, SilenceHost {
  /** The stored state is here, so a handshake may begin. */
  readonly isReady: boolean;
  readonly pending: number;
  introduction(link: SocketLink): Introduction;
  readonly owner?: Pick<ChannelOwner, "acceptsHello" | "maySend" | "worked">;
  /** Follows each piece of the peer's input. */
  received(duplicates: number): void;
  /** Passes on a socket's own event, or a plain socket.io message. */
  forward(event: string, args: unknown[], isPlain: boolean): void;
  /** Runs at intervals while anything is unanswered. */
  onTimer(now: number): void;
  deliverReady(): void;
  wireEnded(): void;
  beforeDisconnect(): void;
  beforeConnect(): void;
  /** The socket is about to be let go, and its own `disconnect` event would not be heard. */
  beforeDetach(): void;
  /** The hub has given this client's name to another. */
  evicted(error: SocketGDError): void;
}

/** `v2` is missing only under `protocol: 1`. Beside the 1.x wire it still sends hellos, and listens for one. */
type ConnectionState =
  | { readonly is: "detached"; readonly v1?: never; readonly v2?: never }
  | { readonly is: "waiting"; early?: EarlyPackets; readonly v1?: never; readonly v2?: never }
  | { readonly is: "greeting"; readonly since: number; readonly v1?: never; readonly v2?: V2Wire }
  | { readonly is: "trying 1.x"; readonly since: number; readonly v1: V1Wire; readonly v2?: V2Wire }
  | { readonly is: "1.x"; readonly v1: V1Wire; readonly v2?: V2Wire }
  | { readonly is: "version 2"; readonly v1?: never; readonly v2?: V2Wire };

const TRANSITIONS: Transitions<ConnectionState> = {
  detached: ["waiting"],
  // There is a socket, but it is not connected or the store has not loaded.
  waiting: ["greeting", "waiting", "detached"],
  // A hello has gone out, and nothing has come back.
  greeting: ["trying 1.x", "1.x", "version 2", "waiting"],
  // Some messages go on the 1.x wire, in case the silent peer is 1.x.
  "trying 1.x": ["1.x", "version 2", "waiting"],
  // The peer has spoken 1.x or stayed silent for long, or `protocol: 1` is set.
  "1.x": ["version 2", "waiting"],
  // The 1.x wire is ruled out for now. The handshake is over only once the endpoint has a session.
  "version 2": ["1.x", "waiting"],
};

export function badFrame(cause: unknown): SocketGDError {
  const text = `A frame from the other side is malformed: ${messageOf(cause)}. Its connection was closed.`;
  return new SocketGDError("BAD_FRAME", text, { cause });
}

export class Connection implements LinkSink, SocketHolder {
  link: SocketLink | undefined;
  private state: ConnectionState = { is: "detached" };
  private peerWasV1 = false;
  /** This frame came while the store was loading, from a peer that will not send it again. */
  private parting: PartingFrame | undefined;
  /** A server socket that was still connected when another took its place, and the stream that it spoke for. */
  private displaced: { socket: SocketLike; stream: string | undefined } | undefined;
  private stopTimer: Cancel | undefined;
  /** Undefined once a peer has spoken either wire. */
  private silence: Silence | undefined = new Silence();
  /** Another SocketGD took the socket, and the application has not been told of any message that this one holds. */
  private isStranded = false;
  /** Set between a hub's refusal and its disconnect. `connect()` does nothing until then, so it is made again after. */
  private afterRefusal: "stay away" | "connect" | undefined;

  constructor(
    private readonly host: ConnectionHost,
    private readonly endpoint: Endpoint<Pending>,
  ) {}

  get protocol(): 1 | 2 | undefined {
    return this.endpoint.session ? 2 : this.state.v1 && 1;
  }

  /** The wire that messages go on. Undefined until the handshake has begun. */
  get wire(): Wire | undefined {
    return this.state.v1 ?? this.state.v2;
  }

  /** Whether the peer is known to take what is sent on `wire`. */
  get isAgreed(): boolean {
    return this.endpoint.session !== undefined || this.state.is === "1.x";
  }

  attach(link: SocketLink, events: Iterable<string>): void {
    const { link: old } = this;
    const displaces = old?.isServerSide && old.socket !== link.socket && old.socket.connected;
    if (this.state.v1 && old?.socket === link.socket) {
      old.detach();
      this.resend();
    } else {
      this.detach();
      this.#moveTo({ is: "waiting" });
    }
    if (displaces) this.displaced = { socket: old.socket, stream: this.endpoint.peerStream };
    this.link = link;
    this.isStranded = false;
    link.sink = this;
    link.hold(this);
    for (const event of events) link.listen(event);
    this.start();
  }

  detach(): void {
    this.host.beforeDetach();
    if (!this.link) return;
    this.#stop();
    this.#moveTo({ is: "detached" });
    this.link.detach();
    this.link = this.displaced = this.afterRefusal = undefined;
  }

  displace(): void {
    this.detach();
    this.host.raise("warning", this.#displacedWarning());
  }

  beforeDisconnect(): void {
    this.host.beforeDisconnect();
  }

  beforeConnect(): void {
    this.afterRefusal &&= "connect";
    this.host.beforeConnect();
  }

  /** Begins the handshake once the socket is connected and the stored state is here. */
  start(): void {
    if (this.parting && this.host.isReady) this.#takeParting(this.parting);
    const { host, link, state } = this;
    if (state.is !== "waiting" || !link?.socket.connected || !host.isReady) return;
    const { protocol, clock } = host.settings;
    const since = elapsedOn(clock);
    const v2 = protocol === 1 ? undefined : new V2Wire(this.endpoint, link, host.introduction(link), since);
    this.#moveTo({ is: "greeting", since, v2 });
    if (protocol === 1) this.#agreeOnV1(link);
    else if (this.peerWasV1) this.#tryV1(link);
    for (const packet of state.early?.packets ?? []) this.receiveV1(packet);
    host.schedule();
  }

  /** A live version 2 session has sent everything already, and restarting it would only deliver some of it twice. */
  resend(): void {
    this.state.v1?.resend();
    this.host.schedule();
  }

  /** The outbox has a new stream, which version 2 has to announce in a fresh handshake. */
  restart(): void {
    if (this.state.is === "1.x") return this.resend();
    this.#stop();
    this.start();
  }

  /** A peer that is about to be disconnected, and has not shown what it speaks, may be 1.x. */
  tryV1BeforeLeaving(link: SocketLink): void {
    if (this.host.settings.protocol !== 2 && this.endpoint.peerStream === undefined) this.#tryV1(link);
  }

  frame(payload: unknown): void {
    if (this.host.settings.protocol === 1) return;
    this.start();
    if (this.wire) return this.#receive((now) => this.#takeFrame(readFrame(payload), now));
    if (this.host.isReady) return;
    this.#receive(() => {
      const frame = readFrame(payload);
      if (frame.type === PARTING && this.#isOfThisConnection(frame)) this.parting = frame;
    });
  }

  packet(event: string, args: unknown[]): void {
    const { host, link } = this;
    if (!link) return;
    if (event === "disconnect") this.#disconnected(link, args[0]);
    else this.start();
    if (link.isSocketEvent(event)) return host.forward(event, args, false);
    const packet = readV1(event, args);
    // In a version 2 session, an unmarked payload of that shape is the application's own.
    if (!packet || (this.endpoint.session && !packet.isFallback)) {
      return host.forward(event, args, !(args[0] instanceof Error));
    }
    answerCallback(args);
    // A version 2 sender that only tried the 1.x wire marks its packets, and resends them after the handshake.
    if (!packet.isFallback || host.settings.protocol === 1) this.receiveV1(packet);
  }

  overrun(violation: string): void {
    this.#receive(() => expectOfPeer(false, violation));
  }

  drained(): void {
    this.host.schedule();
  }

  receiveV1(packet: V1Packet): void {
    const { link, state, host } = this;
    if (!link) return;
    this.#heardWrapper();
    this.#receive((now) => {
      if (state.is === "waiting") return (state.early ??= new EarlyPackets()).add(packet, host.settings.maxHeldBytes);
      if (this.endpoint.session) return;
      if (host.settings.protocol === 2) return this.#ignoreV1();
      this.peerWasV1 = true;
      const wire = this.#agreeOnV1(link);
      this.#warnOfSecondClient();
      wire.receive(packet, now);
    });
  }

  release(batch: Batch<Pending>): void {
    this.wire?.release(batch);
  }

  transmit(): void {
    const { link, wire } = this;
    if (this.isStranded && this.host.pending > 0) this.#warnOfStranded();
    if (!link || !wire) return;
    const { clock, probeIntervalMs, handshakeTimeoutMs, stallWarningMs } = this.host.settings;
    const now = elapsedOn(clock);
    // A socket's own listeners can end the connection in the middle of an emit, so the state is read afresh.
    this.state.v2?.transmit(now, this.host.owner);
    this.state.v1?.transmit();
    if (this.silence && (this.state.v1 || (this.host.settings.protocol === 2 && this.state.is === "greeting")))
      this.silence.watch(this.host);
    if (this.stopTimer || this.wire !== wire) return;
    const usualMs = Math.min(MAX_TIMER_MS, probeIntervalMs / 2, handshakeTimeoutMs / 2, stallWarningMs / 2);
    const timerMs = Math.min(wire.timerInMs(now, usualMs), this.endpoint.needsReview ? usualMs : Infinity);
    if (timerMs !== Infinity) this.stopTimer = clock.after(timerMs, () => this.#onTimer(link));
  }

  #moveTo(next: ConnectionState): void {
    this.state = transition(TRANSITIONS, this.state, next, this.host);
  }

  #disconnected(link: SocketLink, reason: unknown): void {
    if (this.afterRefusal === "connect" && reason === "io server disconnect") {
      this.host.later(() => this.link === link && link.connectUnlessActive());
    }
    this.afterRefusal = undefined;
    const warning = this.state.is === "waiting" && this.state.early?.unheardWarning();
    // A busy hub may have put off the last messages, and the end of the session would drop them.
    if (this.host.owner) this.host.deliverReady();
    this.#stop();
    if (warning) this.host.raise("warning", warning);
  }

  #stop(): void {
    const { is, v1, v2 } = this.state;
    if (is === "detached") return;
    this.#moveTo({ is: "waiting" });
    if (is === "waiting") return;
    this.stopTimer?.();
    this.stopTimer = undefined;
    this.silence?.stop();
    v1?.end();
    v2?.end();
    this.host.wireEnded();
  }

  #receive(take: (now: number) => void): void {
    const { host, link } = this;
    const { inbox } = this.endpoint;
    const { duplicates } = inbox;
    try {
      take(elapsedOn(host.settings.clock));
    } catch (cause) {
      this.#stop();
      host.raise("error", badFrame(cause));
      link?.dropConnection();
    }
    host.received(inbox.duplicates - duplicates);
  }

  #takeFrame(frame: Frame, now: number): void {
    const { host, endpoint, state } = this;
    if (frame.type === PARTING && !this.#isOfThisConnection(frame)) return;
    if (state.is !== "version 2") {
      this.#heardWrapper();
      state.v1?.yieldToVersion2();
      this.peerWasV1 = false;
      this.#moveTo({ is: "version 2", v2: state.v2 });
    }
    if (frame.type === DATA) {
      host.owner?.worked(frame.offsets[frame.offsets.length - 1]);
      return endpoint.receiveData(frame, now);
    }
    if (frame.type === PARTING) return endpoint.receiveParting(frame, now);
    if (frame.type === HELLO) {
      if (host.owner?.acceptsHello(frame.hello) === false) return;
      state.v2?.greeted(now);
      endpoint.receiveHello(frame.hello, now);
      return this.#warnOfSecondClient(frame.hello.stream);
    }
    if (this.link?.isServerSide) return;
    if (frame.kind === "superseded") {
      const text = "Another client took this one's name on the hub. Give each client a name of its own in identify.";
      host.later(() => host.evicted(new SocketGDError("SUPERSEDED", text)));
    } else if (frame.kind === "refused") {
      this.afterRefusal = "stay away";
      host.raise("error", new SocketGDError("REFUSED", `The hub refused this connection: ${frame.text}`));
    }
  }

  /** socket.io can replay a frame on a later connection, and its sender may have given the messages up by then. */
  #isOfThisConnection({ connectionId }: PartingFrame): boolean {
    const id = this.link?.connectionId;
    return !connectionId || !id || connectionId === id;
  }

  #takeParting(frame: PartingFrame): void {
    this.parting = undefined;
    this.#receive((now) => this.endpoint.receiveParting(frame, now));
  }

  #tryV1(link: SocketLink): void {
    const { state } = this;
    if (state.is !== "greeting") return;
    this.#moveTo({ ...state, is: "trying 1.x", v1: new V1Wire(this.host, this.endpoint, link) });
  }

  #agreeOnV1(link: SocketLink): V1Wire {
    const { is, v2, v1 = new V1Wire(this.host, this.endpoint, link) } = this.state;
    if (is !== "1.x") this.#moveTo({ is: "1.x", v1, v2 });
    v1.confirmPeer();
    return v1;
  }

  #ignoreV1(): void {
    if (this.state.is !== "greeting") return;
    this.#moveTo({ is: "version 2", v2: this.state.v2 });
    const text = 'The other side speaks the 1.x wire, which protocol: 2 ignores. Upgrade it, or use "auto".';
    this.host.raise("warning", new SocketGDError("PROTOCOL_MISMATCH", text));
  }

  #displacedWarning(): SocketGDError {
    const { pending } = this.host;
    this.isStranded = pending === 0;
    const held = pending
      ? ` This one still holds ${pending} message${pending > 1 ? "s" : ""}, which it sends only after setSocket().`
      : "";
    const text = `Another SocketGD took this one's socket.${held} Wrap a socket once, not on each connect.`;
    return new SocketGDError("NO_SOCKET", text);
  }

  #warnOfStranded(): void {
    const warning = this.#displacedWarning();
    this.host.later(() => this.host.raise("warning", warning));
  }

  #heardWrapper(): void {
    this.silence?.stop();
    this.silence = undefined;
  }

  #warnOfSecondClient(stream?: string): void {
    const { displaced } = this;
    this.displaced = undefined;
    if (!displaced?.socket.connected || (stream !== undefined && stream === displaced.stream)) return;
    const text = "A second client replaced one that is still connected. For many, use createHub from socketgd/server.";
    this.host.raise("warning", new SocketGDError("SECOND_CLIENT", text));
  }

  #onTimer(link: SocketLink): void {
    const { host, state } = this;
    const now = elapsedOn(host.settings.clock);
    this.stopTimer = undefined;
    host.schedule();
    if (state.is !== "1.x" && state.v2?.onTimer(now) === "dead") {
      this.#stop();
      return link.dropConnection();
    }
    if (state.is === "greeting" || state.is === "trying 1.x") this.#fallBackAfterSilence(link, now - state.since);
    host.onTimer(now);
    this.state.v1?.onTimer(now);
  }

  #fallBackAfterSilence(link: SocketLink, silentMs: number): void {
    const { protocol, handshakeTimeoutMs } = this.host.settings;
    const timeouts = silentMs / handshakeTimeoutMs;
    if (protocol === 2 || timeouts < (this.endpoint.peerStream === undefined ? 1 : KNOWN_PEER_PATIENCE)) return;
    if (timeouts >= HANDSHAKE_PATIENCE) return void this.#agreeOnV1(link);
    this.#tryV1(link);
    this.state.v1?.renewTrialQuota();
  }
}
