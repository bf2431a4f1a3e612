import { expectOfPeer, messageOf, SocketGDError } from "../protocol/errors.js";
import { DATA, HELLO, PARTING, type Frame } from "../protocol/frames.js";
import type { Channel } from "./channel.js";
import type { Cancel } from "./clock.js";
import { Departure } from "./departure.js";
import { EarlyMessages, FALLBACK_MARK, parseLegacy, type LegacyMessage } from "./legacy-format.js";
import { LegacyWire } from "./legacy-wire.js";
import { LEGACY_ACK_EVENT } from "./options.js";
import { answerCallback, readFrame, type LinkSink, type SocketHolder, type SocketLink } from "./socket-link.js";
import type { SocketLike } from "./types.js";

const MAX_TICK_MS = 500;
/** In handshake timeouts: by then an unanswered side stops knocking, and takes its peer for 1.x. */
const HANDSHAKE_PATIENCE = 32;
/** In handshake timeouts: how long a peer that has spoken version 2 before may stay silent. */
const KNOWN_PEER_PATIENCE = 4;

export function badFrame(cause: unknown): SocketGDError {
  const text = `A frame from the other side is malformed: ${messageOf(cause)}. Its connection was closed.`;
  return new SocketGDError("BAD_FRAME", text, { cause });
}

/** Runs the endpoint over one socket at a time: the handshake, the choice of wire, and the probe. */
export class Connection implements LinkSink, SocketHolder {
  link: SocketLink | undefined;
  legacy: LegacyWire | undefined;
  /** The socket is connected and the handshake has begun. */
  private up = false;
  private upAt = 0;
  private knockAfterMs = 0;
  private heardVersion2 = false;
  private peerWasLegacy = false;
  private early: EarlyMessages | undefined;
  /** A server socket that was still connected when another took its place, and the stream that it spoke for. */
  private displaced: { socket: SocketLike; stream: string | undefined } | undefined;
  private stopTimer: Cancel | undefined;

  private leaver: Departure | undefined;

  constructor(private readonly channel: Channel) {}

  get departure(): Departure {
    return (this.leaver ??= new Departure(this.channel, this));
  }

  get hasSpokenOrServes(): boolean {
    return this.up || this.link?.isServerSide === true;
  }

  get protocol(): 1 | 2 | undefined {
    return this.channel.endpoint.session ? 2 : this.legacy && 1;
  }

  attach(link: SocketLink): void {
    const { channel, link: old } = this;
    const displaces = old?.isServerSide && old.socket !== link.socket && old.socket.connected;
    if (this.legacy && old?.socket === link.socket) {
      old.detach();
      channel.resendPending();
    } else this.detach();
    if (displaces) this.displaced = { socket: old.socket, stream: channel.endpoint.peerStream };
    this.link = link;
    channel.context = new channel.settings.Context("socketgd");
    link.sink = this;
    link.hold(this);
    for (const event of channel.dispatcher.routes.byEvent.keys()) link.listen(event);
    this.start();
  }

  detach(): void {
    this.stop();
    this.link?.detach();
    this.link = this.displaced = undefined;
  }

  displace(): void {
    this.detach();
    const text = "Another SocketGD took this one's socket. Wrap a socket once, not on each connect.";
    this.channel.raise("warning", new SocketGDError("NO_SOCKET", text));
  }

  beforeDisconnect(): void {
    this.departure.sendLast();
  }

  /** Lets the peer have its messages on the 1.x wire now, unless it is known to speak version 2. */
  tryLegacyNow(link: SocketLink): void {
    const { settings, endpoint } = this.channel;
    const mayBeLegacy = settings.protocol !== 2 && !this.heardVersion2 && endpoint.peerStream === undefined;
    if (this.up && mayBeLegacy) this.useLegacy(link);
  }

  /** Begins the handshake once the socket is connected and the stored state is here. */
  start(): void {
    const { channel, link } = this;
    if (this.up || !link?.socket.connected || !channel.isReady) return;
    const { protocol, handshakeTimeoutMs } = channel.settings;
    this.up = true;
    this.upAt = channel.clock.now();
    this.knockAfterMs = handshakeTimeoutMs;
    this.heardVersion2 = false;
    if (protocol !== 1) channel.endpoint.connect(link.maxFrameBytes, channel.introduction(link));
    if (protocol === 1 || this.peerWasLegacy) this.useLegacy(link).confirmed = protocol === 1;
    const early = this.early?.messages ?? [];
    this.early = undefined;
    for (const message of early) this.receiveLegacy(message);
    channel.schedule();
  }

  /** Sends everything unacked again: to version 2, from a fresh handshake. */
  restart(): void {
    if (this.legacy?.confirmed) return this.legacy.rewind();
    this.stop();
    this.start();
  }

  frame(payload: unknown): void {
    if (this.channel.settings.protocol === 1) return;
    this.start();
    if (this.up) this.receive((now) => this.takeFrame(readFrame(payload), now));
  }

  packet(event: string, args: unknown[]): void {
    const { channel, link } = this;
    if (!link) return;
    if (event !== "disconnect") this.start();
    else {
      const warning = this.early?.unheardWarning();
      this.stop();
      if (warning) channel.raise("warning", warning);
    }
    const socketEvent = event !== LEGACY_ACK_EVENT && link.isSocketEvent(event);
    const message = socketEvent ? undefined : parseLegacy(event, args[0]);
    if (!message && event === LEGACY_ACK_EVENT) return this.receive(() => expectOfPeer(false, "a 1.x ack has no id"));
    const fallback = args[1] === FALLBACK_MARK;
    // In a version 2 session, an unmarked payload of that shape is the application's own.
    if (!message || (channel.endpoint.session && !fallback)) {
      if (!socketEvent && this.leaver?.isLeaving(link)) return;
      return channel.dispatcher.forward(event, args, !socketEvent && !(args[0] instanceof Error));
    }
    answerCallback(args);
    // The sender is version 2, and resends it after the handshake.
    if (!fallback || channel.settings.protocol === 1) this.receiveLegacy(message);
  }

  receiveLegacy(message: LegacyMessage): void {
    const { link, channel } = this;
    if (!link) return;
    this.receive((now) => {
      if (this.up) this.legacyFor(link)?.receive(message, now);
      else (this.early ??= new EarlyMessages()).add(message, channel.settings.maxHeldBytes);
    });
  }

  transmit(): void {
    const { channel, link } = this;
    if (!this.up || !link) return;
    const now = channel.clock.now();
    // A socket's own listeners can end the connection in the middle of an emit.
    while (this.up) {
      const frame = channel.endpoint.nextFrame(now);
      if (!frame) break;
      link.sendFrame(frame);
    }
    this.legacy?.transmit(now);
    if (!this.stopTimer && this.needsTimer()) {
      const { probeIntervalMs, handshakeTimeoutMs, stallWarningMs } = channel.settings;
      const tickMs = Math.min(MAX_TICK_MS, probeIntervalMs / 2, handshakeTimeoutMs / 2, stallWarningMs / 2);
      this.stopTimer = channel.clock.after(tickMs, () => this.tick(link));
    }
  }

  private stop(): void {
    const { channel } = this;
    this.early = undefined;
    if (!this.up) return;
    this.up = false;
    this.stopTimer?.();
    this.legacy?.end(false);
    this.stopTimer = this.legacy = undefined;
    channel.endpoint.disconnect();
    channel.dispatcher.tidy();
    if (this.leaver) channel.schedule();
  }

  /** Whatever goes wrong with the peer's input ends its connection, and nothing else. */
  private receive(take: (now: number) => void): void {
    const { channel, link } = this;
    const { duplicates } = channel.endpoint.inbox;
    try {
      take(channel.clock.now());
    } catch (cause) {
      this.stop();
      channel.raise("error", badFrame(cause));
      link?.dropConnection();
    }
    channel.received(channel.endpoint.inbox.duplicates - duplicates);
  }

  private takeFrame(frame: Frame, now: number): void {
    const { channel } = this;
    const { endpoint } = channel;
    this.heardVersion2 = true;
    if (this.legacy) {
      this.legacy.end(true);
      this.legacy = undefined;
      this.peerWasLegacy = false;
    }
    if (frame.type === DATA) return endpoint.receiveData(frame, now);
    if (frame.type === PARTING) return endpoint.receiveParting(frame, now);
    if (frame.type === HELLO) {
      if (!channel.acceptsHello(frame.hello)) return;
      endpoint.receiveHello(frame.hello, now);
      return this.warnOfSecondClient(frame.hello.stream);
    }
    if (this.link?.isServerSide) return;
    if (frame.kind === "superseded") {
      const text = "Another client took this one's name on the hub. Give each client a name of its own in identify.";
      channel.later(() => channel.evicted(new SocketGDError("SUPERSEDED", text)));
    } else if (frame.kind === "refused") {
      channel.raise("error", new SocketGDError("REFUSED", `The hub refused this connection: ${frame.text}`));
    }
  }

  /** The 1.x wire, for something that arrived on it. */
  private legacyFor(link: SocketLink): LegacyWire | undefined {
    const { channel } = this;
    if (!this.up || channel.endpoint.session) return undefined;
    if (channel.settings.protocol === 2) {
      const text = 'The other side speaks the 1.x wire, which protocol: 2 ignores. Upgrade it, or use "auto".';
      if (!this.heardVersion2) channel.raise("warning", new SocketGDError("PROTOCOL_MISMATCH", text));
      this.heardVersion2 = true;
      return undefined;
    }
    const legacy = this.useLegacy(link);
    legacy.confirmed = this.peerWasLegacy = true;
    this.warnOfSecondClient();
    return legacy;
  }

  private useLegacy(link: SocketLink): LegacyWire {
    return (this.legacy ??= new LegacyWire(this.channel, link));
  }

  private warnOfSecondClient(stream?: string): void {
    const { displaced } = this;
    this.displaced = undefined;
    if (!displaced?.socket.connected || (stream !== undefined && stream === displaced.stream)) return;
    const text = "A second client replaced one that is still connected. For many, use createHub from socketgd/server.";
    this.channel.raise("warning", new SocketGDError("SECOND_CLIENT", text));
  }

  private needsTimer(): boolean {
    const { endpoint, settings } = this.channel;
    const { session, outbox, inbox } = endpoint;
    if (inbox.current?.unsettled.size) return true;
    if (session) return outbox.openCount > 0 || session.hasGap;
    if (this.legacy?.confirmed) return false;
    return this.knockAfterMs <= settings.handshakeTimeoutMs * HANDSHAKE_PATIENCE || !!this.legacy;
  }

  private tick(link: SocketLink): void {
    const { channel } = this;
    const { session, probe, outbox } = channel.endpoint;
    const now = channel.clock.now();
    this.stopTimer = undefined;
    channel.schedule();
    if (!session) this.awaitHandshake(link, now - this.upAt);
    else if (outbox.openCount === 0 && !session.hasGap) probe.rest();
    else {
      const verdict = probe.check(now, session.writer.pacer.markedBytes);
      if (verdict === "ping") session.writer.wantsPing = true;
      if (verdict === "dead") {
        this.stop();
        return link.dropConnection();
      }
    }
    channel.dispatcher.stalls.sweep(now);
    this.legacy?.sendAcks([]);
  }

  private awaitHandshake(link: SocketLink, waitedMs: number): void {
    const { endpoint, settings } = this.channel;
    if (this.legacy?.confirmed) return;
    const timeouts = waitedMs / settings.handshakeTimeoutMs;
    // Middleware may have dropped the hello.
    if (waitedMs >= this.knockAfterMs) {
      this.knockAfterMs *= 2;
      endpoint.greet();
    }
    const patience = endpoint.peerStream === undefined ? 1 : KNOWN_PEER_PATIENCE;
    if (settings.protocol === 2 || this.heardVersion2 || timeouts < patience) return;
    const legacy = this.useLegacy(link);
    legacy.allow();
    legacy.confirmed = timeouts >= HANDSHAKE_PATIENCE;
  }
}
