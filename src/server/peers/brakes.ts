// Slows one peer down without dropping anything: for its rate limit, and so that a busy peer leaves the event loop to
// the others. A busy peer's socket is not read meanwhile, since reading alone can fill a turn.
import { elapsedOn, type Cancel } from "../../common/clock.js";
import type { HostedChannel } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { BYTES_PER_ITEM } from "../yielder.js";
import { RateLimit } from "./rate-limit.js";

/** Shorter waits would cost a commit and a frame for each message. */
const MIN_RATE_WAIT_MS = 20;

export class Brakes {
  private readonly rateLimit: RateLimit | undefined;
  /** This is set while deliveries wait for the rate limit. */
  private stopRateTimer: Cancel | undefined;
  /** The peer's work since it last waited for a turn. */
  private workBytes = 0;
  private isWaitingForTurn = false;

  constructor(
    private readonly node: Pick<HubNode, "settings" | "yielder">,
    private readonly channel: Pick<HostedChannel, "pauseDeliveries" | "link" | "wake">,
  ) {
    this.rateLimit = RateLimit.of(node.settings);
  }

  get isRateLimited(): boolean {
    return this.stopRateTimer !== undefined;
  }

  /** After false, the channel is woken when deliveries may go on. */
  mayDeliver(): boolean {
    // What a client sent just before it left would not come again.
    if (this.isWaitingForTurn && this.channel.link?.socket.connected) return false;
    const { clock } = this.node.settings;
    const waitMs = this.rateLimit?.waitMs(elapsedOn(clock)) ?? 0;
    if (waitMs <= 0) return true;
    const resume = this.channel.pauseDeliveries();
    this.stopRateTimer = clock.after(Math.max(waitMs, MIN_RATE_WAIT_MS), () => {
      this.stopRateTimer = undefined;
      resume();
    });
    return false;
  }

  took(bytes: number): void {
    this.rateLimit?.took(bytes, elapsedOn(this.node.settings.clock));
  }

  worked(bytes: number): void {
    const { yielder } = this.node;
    const wasSpent = yielder.isSpent;
    yielder.spend(0, bytes);
    this.workBytes += bytes;
    if (wasSpent && this.workBytes >= BYTES_PER_ITEM && !this.isWaitingForTurn) this.waitForTurn();
  }

  stop(): void {
    this.stopRateTimer?.();
  }

  private waitForTurn(): void {
    const { yielder } = this.node;
    const webSocket = this.channel.link?.webSocket;
    this.isWaitingForTurn = true;
    webSocket?.pause?.();
    void yielder.next().then(() => {
      // The work follows later in the turn, and has to count before the next peer is let in.
      yielder.spend(0, this.workBytes);
      this.workBytes = 0;
      this.isWaitingForTurn = false;
      webSocket?.resume?.();
      this.channel.wake();
    });
  }
}
