import { invalidArgument } from "../../protocol/errors.js";
import { lastOf } from "../../protocol/lists.js";

/** 1.x programs pass what they read from their own storage: a number, its text, or nothing. */
export function requireId(value: unknown, what: string, lowest: -1 | 0): number {
  if (value === undefined || value === null || Number.isNaN(value)) return lowest;
  const id = typeof value === "string" && /^-?\d+$/.test(value) ? Number(value) : value;
  if (Number.isSafeInteger(id) && (id as number) >= lowest) return id as number;
  throw invalidArgument(`Make ${what} a whole number from ${lowest} to 2^53 - 1.`);
}

/**
 * A 1.x program can set ids that are too large for version 2, such as a time in microseconds. The outbox then goes on
 * with its own ids, and only the 1.x wire and `id()` add the difference.
 */
export class IdShifts {
  private shifts: { readonly fromId: number; readonly by: number }[] = [];

  /** `firstPendingId` is the lowest id that can still be sent or acked. */
  add(fromId: number, shownId: number, firstPendingId: number): void {
    const inUse = this.shifts.filter((_, index) => (this.shifts[index + 1]?.fromId ?? fromId) > firstPendingId);
    this.shifts = [...inUse, { fromId, by: shownId - fromId }];
  }

  shown(id: number): number {
    return id + (lastOf(this.shifts.filter(({ fromId }) => fromId <= id))?.by ?? 0);
  }

  /** The highest id that is shown as this one or a lower one. */
  own(shownId: number): number {
    let id = shownId;
    for (const { fromId, by } of this.shifts) id = shownId >= fromId + by ? shownId - by : Math.min(id, fromId - 1);
    return id;
  }
}

/** A 1.x client drops the ids that it has seen, so a new sender for it starts above all that an earlier one reached. */
export function firstIdAt(now: number): number {
  return Math.floor(now) * 32;
}
