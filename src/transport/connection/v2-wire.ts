import type { Endpoint } from "../../protocol/endpoint.js";
import type { Introduction } from "../../protocol/frames.js";
import type { ChannelOwner } from "../owner.js";
import type { Pending } from "../sending/pending.js";
import type { SocketLink } from "./socket-link.js";
import type { Wire } from "./wire.js";

/** In handshake timeouts: by then an unanswered side stops knocking, and takes its peer for 1.x. */
export const HANDSHAKE_PATIENCE = 32;

/** Version 2 on one connection: it carries the endpoint's frames, repeats the knock, and probes a silent link. */
export class V2Wire implements Wire {
  private knockAfterMs: number;
  /** The peer has sent a hello on this connection, so its silence cannot mean that it is 1.x or not wrapped yet. */
  private wasGreeted = false;
  private isHurrying = false;

  constructor(
    private readonly endpoint: Endpoint<Pending>,
    private readonly link: SocketLink,
    introduction: Introduction,
    private startedAt: number,
  ) {
    this.knockAfterMs = endpoint.limits.handshakeTimeoutMs;
    endpoint.connect(link.frameLimits, introduction);
  }

  get sendableEnd(): number {
    return this.endpoint.sendableEnd;
  }

  /** An answer can be lost however late it is given, so each hello starts the knocks afresh. */
  greeted(now: number): void {
    this.wasGreeted = true;
    this.#restartKnocks(now);
  }

  transmit(now: number, gate?: Pick<ChannelOwner, "maySend">): void {
    const { endpoint, link } = this;
    while (this.isHurrying || (!link.isClogged && gate?.maySend(endpoint.backlogBytes) !== false)) {
      const frame = endpoint.nextFrame(now);
      if (!frame) return;
      link.sendFrame(frame);
    }
  }

  /** The endpoint has queued the answers itself. */
  release(): void {}

  timerInMs(_now: number, usualMs: number): number {
    const { session, awaitsPeer } = this.endpoint;
    const isWaiting = session ? awaitsPeer : this.wasGreeted || !this.hasKnockedInVain;
    return isWaiting ? usualMs : Infinity;
  }

  onTimer(now: number): "dead" | undefined {
    if (this.endpoint.session) {
      // The endpoint may start the handshake over at any time.
      this.#restartKnocks(now);
      return this.endpoint.checkLink(now);
    }
    if (now - this.startedAt < this.knockAfterMs) return undefined;
    if (this.wasGreeted && this.hasKnockedInVain) return "dead";
    // Middleware may have dropped the hello.
    this.knockAfterMs *= 2;
    this.endpoint.greet();
    return undefined;
  }

  hurry(): void {
    this.isHurrying = true;
    this.endpoint.session?.hurry();
  }

  askForReceipt(): () => boolean {
    return this.endpoint.session?.askForReceipt() ?? (() => true);
  }

  end(): void {
    this.endpoint.disconnect();
  }

  private get hasKnockedInVain(): boolean {
    return this.knockAfterMs > this.endpoint.limits.handshakeTimeoutMs * HANDSHAKE_PATIENCE;
  }

  #restartKnocks(now: number): void {
    this.startedAt = now;
    this.knockAfterMs = this.endpoint.limits.handshakeTimeoutMs;
  }
}
