import type { Limits } from "./limits.js";

/** Bytes in flight buy this much extra patience, as if the link carried 4 kB a second. */
const BYTES_PER_MS = 4;
const MAX_ALLOWANCE_MS = 5000;
const MAX_PATIENCE = 4;

/** Tells a dead link from a quiet one. It judges by answers, never by how late its own timer fired. */
export class Probe {
  /** Each frame that arrives in order sets this. */
  heard = true;
  private quietSince = 0;
  private pingedAt: number | undefined;
  private overdue = false;
  /** Grows with each verdict until a message is answered, so that a link that is merely very slow gets through. */
  private patience = 1;

  constructor(private readonly limits: Limits) {}

  rest(): void {
    this.heard = true;
    this.patience = 1;
  }

  /** Call at intervals while an answer is awaited. */
  check(now: number, bytesInFlight: number): "ping" | "dead" | undefined {
    if (this.heard) {
      this.heard = this.overdue = false;
      this.quietSince = now;
      this.pingedAt = undefined;
    } else if (this.pingedAt === undefined) {
      if (now - this.quietSince < this.limits.probeIntervalMs) return undefined;
      this.pingedAt = now;
      return "ping";
    } else if (this.overdue) {
      this.patience = Math.min(this.patience * 1.5, MAX_PATIENCE);
      return "dead";
    } else {
      // The verdict waits one more check: after a blocked event loop, the answer may sit unread in the socket.
      const allowanceMs = Math.min(bytesInFlight / BYTES_PER_MS, MAX_ALLOWANCE_MS);
      this.overdue = now - this.pingedAt >= this.limits.probeTimeoutMs * this.patience + allowanceMs;
    }
    return undefined;
  }
}
