import type { Commit, Fence, Refusal } from "../transport/persistence/store.js";

export function nextToken(held: Fence, nowMs: number): number {
  return Math.max(held.token + 1, nowMs);
}

/** Why a caller whose last confirmed commit is `caller` may not go on, if it may not. */
export function refusalFor(held: Fence, caller: Fence): Refusal | undefined {
  if (held.token > caller.token) return "superseded";
  return held.token < caller.token || held.sequence < caller.sequence ? "lost" : undefined;
}

/** A "repeat" was applied before: report success and write nothing. */
export function judgeCommit(held: Fence, commit: Commit): "apply" | "repeat" | Refusal {
  if (held.token > commit.token) return "superseded";
  if (held.token === commit.token && held.sequence >= commit.sequence) return "repeat";
  if (commit.replace) return "apply";
  return held.token === commit.token && held.sequence === commit.sequence - 1 ? "apply" : "lost";
}
