import { elapsedOn } from "../../common/clock.js";
import { SocketGDError } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";

const QUIET_MS = 10_000;

/** Whatever turns one socket away turns a crowd away, again and again, so each reason is reported only now and then. */
export class TurnAwayWarnings {
  private readonly reasons = new Map<string, { warnedAt: number; unreported: number }>();

  constructor(private readonly node: Pick<HubNode, "settings" | "raise">) {}

  raise(reason: string, text: string, cause?: unknown): void {
    const now = elapsedOn(this.node.settings.clock);
    const last = this.reasons.get(reason);
    if (last && now - last.warnedAt < QUIET_MS) return void last.unreported++;
    this.reasons.set(reason, { warnedAt: now, unreported: 0 });
    const others = last?.unreported ? ` ${last.unreported} more were turned away since the last such warning.` : "";
    this.node.raise("warning", new SocketGDError("REFUSED", text + others, { cause }));
  }
}
