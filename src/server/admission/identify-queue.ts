// Bounds the calls of `identify` that are in progress. Without a bound, a crowd puts more calls before the backend than
// it can answer in time, and each client that times out adds another.
import { elapsedOn } from "../../common/clock.js";
import type { HubNode } from "../node.js";

/** In timeouts: how long a call that does not return keeps its place. */
const PLACE_PATIENCE = 2;
const MAX_PLACE_MS = 60_000;
/** Of the timeout: an answer this quick shows that the backend can take more. */
const QUICK_SHARE = 1 / 4;
/** Leaves room beside a call that hangs, however slow the backend has been. */
const MIN_PLACES = 4;

export interface IdentifyCaller {
  /** Returns a promise, which never rejects, if the call is still in progress. */
  callIdentify(): PromiseLike<void> | undefined;
}

export class IdentifyQueue {
  private readonly queued = new Set<IdentifyCaller>();
  private running = 0;
  /** Falls while answers come too late, so that a backend too slow for `maxIdentifyCalls` still serves somebody. */
  private places: number;

  constructor(private readonly node: Pick<HubNode, "settings" | "after">) {
    this.places = node.settings.maxIdentifyCalls;
  }

  /** Calls at once if there is a place. */
  add(caller: IdentifyCaller): void {
    this.queued.add(caller);
    this.startCalls();
  }

  remove(caller: IdentifyCaller): void {
    this.queued.delete(caller);
  }

  private startCalls(): void {
    for (const caller of this.queued) {
      if (this.running >= this.places) return;
      this.queued.delete(caller);
      const call = caller.callIdentify();
      if (call) this.holdPlace(call);
    }
  }

  /** A call loads the backend even after its socket has left or timed out, so its place does not end with the socket. */
  private holdPlace(call: PromiseLike<void>): void {
    const { clock, identifyTimeoutMs } = this.node.settings;
    const startedAt = elapsedOn(clock);
    let isHeld = true;
    const free = (): void => {
      if (isHeld) this.running--;
      isHeld = false;
      this.startCalls();
    };
    this.running++;
    const stopTimer = this.node.after(Math.min(identifyTimeoutMs * PLACE_PATIENCE, MAX_PLACE_MS), free);
    void call.then(() => {
      stopTimer();
      this.adapt(elapsedOn(clock) - startedAt);
      free();
    });
  }

  private adapt(tookMs: number): void {
    const { identifyTimeoutMs, maxIdentifyCalls } = this.node.settings;
    if (tookMs >= identifyTimeoutMs && this.places > MIN_PLACES) this.places--;
    else if (tookMs <= identifyTimeoutMs * QUICK_SHARE && this.places < maxIdentifyCalls) this.places++;
  }
}
