// Whether a message may enter the outbox now, by the outbox's own limits and by the memory that it shares with others.
import type { Allowances } from "../../protocol/allowance.js";
import type { Limits } from "../../protocol/limits.js";
import { OPEN, type Outbox } from "../../protocol/outbox.js";
import type { Pending } from "./pending.js";

/** What an own message takes in memory apart from its body, with a promise that waits for it. */
const PENDING_BYTES = 600;

export function costOfOutbox(messages: number, bytes: number): number {
  return messages * PENDING_BYTES + bytes;
}

export class OutboxRoom {
  /** Messages that were let in beyond the limits, past a slow event, by their own event's hash. */
  private extra: Map<number, { messages: Pending[]; bytes: number }> | undefined;

  constructor(
    private readonly outbox: Pick<Outbox<Pending>, "openCount" | "openBytes">,
    private readonly limits: Limits,
    private readonly allowances: Allowances | undefined,
  ) {}

  get cost(): number {
    return costOfOutbox(this.outbox.openCount, this.outbox.openBytes);
  }

  get isShared(): boolean {
    return this.allowances !== undefined;
  }

  get isTight(): boolean {
    return this.allowances?.outgoing.isTight === true;
  }

  /** A message that `hasWaited` is in memory already, so an empty outbox always takes it. */
  fits(bytes: number, hasWaited = false): boolean {
    const { openCount, openBytes } = this.outbox;
    const { limits, allowances } = this;
    if (openCount >= limits.maxPendingMessages || openBytes + bytes > limits.maxPendingBytes) return false;
    return (
      !allowances || (hasWaited && openCount === 0) || allowances.outgoing.admits(this.cost, costOfOutbox(1, bytes))
    );
  }

  /** A new message is in memory, in the outbox or waiting. */
  took(bytes: number): void {
    this.allowances?.outgoing.add(costOfOutbox(1, bytes));
  }

  mayWait(bytes: number): boolean {
    return this.allowances?.outgoing.bears(costOfOutbox(1, bytes)) ?? true;
  }

  wakeWhenFits(bytes: number): void {
    this.allowances?.outgoing.waitFor(this.cost, costOfOutbox(1, bytes));
  }

  /** After false, the channel is woken once there may be. */
  hasMemoryOrWaits(messages: number, bytes: number): boolean {
    const cost = costOfOutbox(messages, bytes);
    if (this.allowances?.outgoing.admits(this.cost, cost) !== false) return true;
    this.allowances.outgoing.waitFor(this.cost, cost);
    return false;
  }

  /** Counts the message as beyond the limits, if there is room for that. Each event has a window of such room. */
  takesExtra(message: Pending): boolean {
    const extra = this.extra?.get(message.eventHash) ?? { messages: [], bytes: 0 };
    if (extra.messages.length >= this.limits.windowMessages || extra.bytes >= this.limits.windowBytes) return false;
    extra.messages.push(message);
    extra.bytes += message.body.length;
    (this.extra ??= new Map()).set(message.eventHash, extra);
    return true;
  }

  forgetSettledExtras(): void {
    if (!this.extra) return;
    for (const [eventHash, extra] of this.extra) {
      extra.messages = extra.messages.filter(({ state }) => state === OPEN);
      extra.bytes = extra.messages.reduce((sum, { body }) => sum + body.length, 0);
      if (extra.bytes === 0) this.extra.delete(eventHash);
    }
    if (this.extra.size === 0) this.extra = undefined;
  }
}
