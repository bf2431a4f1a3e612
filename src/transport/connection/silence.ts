// Warns, once, of a peer that seems to have no wrapper. A 1.x peer says nothing until it sends or acks, so silence
// counts only while something depends on an answer.
import type { Cancel } from "../../common/clock.js";
import { warnOnce, type MistakeHost } from "../mistakes.js";
import type { Settings } from "../options.js";

/** The share of `stallWarningMs` that it waits, which is ten seconds by default. */
const SILENCE_SHARE = 1 / 3;

const WARNING =
  "The other side has not answered as socketgd does, so nothing is acked or guaranteed. " +
  "Wrap its socket too, with new SocketGD(socket) or createHub(io). If it runs 1.x, it has to call ack().";

export interface SilenceHost {
  /** An own message waits for an ack, or a listener has been given a plain message. */
  readonly needsWrappedPeer: boolean;
}

export class Silence {
  private hasWarned = false;
  private stopTimer: Cancel | undefined;

  /** Call after each tick in which a hello is overdue. */
  watch(host: SilenceHost & MistakeHost & { readonly settings: Settings }): void {
    const { clock, handshakeTimeoutMs, stallWarningMs } = host.settings;
    if (this.hasWarned || this.stopTimer || !host.needsWrappedPeer || stallWarningMs === Infinity) return;
    this.stopTimer = clock.after(Math.max(stallWarningMs * SILENCE_SHARE, handshakeTimeoutMs), () => {
      this.stopTimer = undefined;
      this.hasWarned = host.needsWrappedPeer;
      if (this.hasWarned) warnOnce(host, "NO_WRAPPER", WARNING);
    });
  }

  stop(): void {
    this.stopTimer?.();
    this.stopTimer = undefined;
  }
}
