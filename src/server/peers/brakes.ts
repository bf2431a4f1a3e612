// Slows one peer down without dropping anything: for its rate limit, and so that a busy peer leaves the event loop to
// the others. A busy peer's socket is not read meanwhile, since reading alone can fill a turn.
import { elapsedOn, type Cancel } from "../../common/clock.js";
import type { HostedChannel } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { RateLimit } from "./rate-limit.js";

/** Shorter waits would cost a commit and a frame for each message. */
const MIN_RATE_WAIT_MS = 20;
/** Work is counted in steps of this size, which keeps the count out of each small message's way. */
const COUNTED_BYTES = 2048;
/** A peer never waits while it stays within this rate, give or take a burst. */
const QUIET_BYTES_PER_MS = 128;
const BURST_BYTES = 12_288;
/** A socket that was paused has a backlog, and is read until a frame is whole. */
const RESUMED_BYTES = 131_072;
/** A message this large does not even start in a turn that is spent. */
const LARGE_BYTES = 1024 * 1024;
/** A socket's bytes take about four times the work of a store's. */
const WEIGHT = 4;

export class Brakes {
  private readonly rateLimit: RateLimit | undefined;
  /** This is set while deliveries wait for the rate limit. */
  private stopRateTimer: Cancel | undefined;
  /** The peer's work beyond the quiet rate, as of `weighedAt`. */
  private workBytes = 0;
  private uncountedBytes = 0;
  private weighedAt = -Infinity;
  private isWaiting = false;
  /** The work that was counted when its turn came. One step of that size goes ahead whatever the others have used. */
  private paidBytes = 0;

  constructor(
    private readonly node: Pick<HubNode, "settings" | "socketYielder">,
    private readonly channel: Pick<HostedChannel, "pauseDeliveries" | "link" | "wake">,
  ) {
    this.rateLimit = RateLimit.of(node.settings);
  }

  get isRateLimited(): boolean {
    return this.stopRateTimer !== undefined;
  }

  /** After false, the channel is woken when deliveries may go on. */
  mayDeliver(cost: number): boolean {
    if (cost >= LARGE_BYTES) this.takeTurn(cost);
    // What a client sent just before it left would not come again.
    if (this.isWaiting && this.channel.link?.socket.connected) return false;
    if (!this.rateLimit) return true;
    const { clock } = this.node.settings;
    const waitMs = this.rateLimit.waitMs(elapsedOn(clock));
    if (waitMs <= 0) return true;
    const resume = this.channel.pauseDeliveries();
    this.stopRateTimer = clock.after(Math.max(waitMs, MIN_RATE_WAIT_MS), () => {
      this.stopRateTimer = undefined;
      resume();
    });
    return false;
  }

  /** A receipt waits too, since it makes the client send more. */
  maySend(backlogBytes: number): boolean {
    if (backlogBytes >= BURST_BYTES) this.takeTurn(BURST_BYTES);
    return !this.isWaiting;
  }

  took(bytes: number): void {
    this.rateLimit?.took(bytes, elapsedOn(this.node.settings.clock));
  }

  worked(bytes: number): void {
    const { socketYielder: yielder } = this.node;
    if ((this.uncountedBytes += bytes) < COUNTED_BYTES) return;
    bytes = this.uncountedBytes;
    this.uncountedBytes = 0;
    const wasSpent = yielder.isSpent;
    yielder.spend(0, bytes * WEIGHT);
    this.workBytes += bytes;
    if (!wasSpent || this.workBytes < BURST_BYTES || this.isWaiting) return;
    const now = elapsedOn(this.node.settings.clock);
    this.workBytes = Math.max(this.workBytes - (now - this.weighedAt) * QUIET_BYTES_PER_MS, bytes);
    this.weighedAt = now;
    if (this.workBytes >= BURST_BYTES) this.waitForTurn(this.workBytes);
  }

  stop(): void {
    this.stopRateTimer?.();
  }

  private takeTurn(bytes: number): void {
    if (this.isWaiting) return;
    if (bytes > this.paidBytes && this.node.socketYielder.isSpent) this.waitForTurn(bytes);
    this.paidBytes = 0;
  }

  private waitForTurn(expectedBytes: number): void {
    const { socketYielder: yielder } = this.node;
    const webSocket = this.channel.link?.webSocket;
    this.isWaiting = true;
    webSocket?.pause?.();
    void yielder.next().then(() => {
      // The work follows later in the turn, and has to count before the next peer is let in.
      this.paidBytes = Math.max(expectedBytes, RESUMED_BYTES);
      yielder.spend(0, this.paidBytes * WEIGHT);
      this.workBytes = 0;
      this.weighedAt = elapsedOn(this.node.settings.clock);
      this.isWaiting = false;
      webSocket?.resume?.();
      this.channel.wake();
      // What is not used in that flush is forfeit, or many peers could save up for the same turn.
      this.node.settings.clock.defer(() => (this.paidBytes = 0));
    });
  }
}
