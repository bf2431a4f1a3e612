import type { Headers, SocketGDError, Store } from "../../index.js";
import type { DeliveryLimits, Destination } from "../delivery/index.js";
import type { EventLog } from "../event-log/index.js";
import type { Retention } from "./recent-rows.js";

/** "system": the other side has the message. "application": it has processed it. */
export type ReceiptKind = "system" | "application";

export interface Receipt {
  /** The message's `info.key`, which `enqueue` resolves with. On the sender, resends keep the first one's. */
  readonly messageId: string;
  readonly kind: ReceiptKind;
  readonly success: boolean;
  /** Why it failed. */
  readonly reason?: string;
  /** The handler's reply, or what was passed to `confirm`. */
  readonly result?: unknown;
  /** What the receiver's mapper made. */
  readonly mapped?: unknown;
  readonly event: string;
  /** On a hub, the peer's name; otherwise the SocketGD's own. */
  readonly name: string;
  readonly interchangeId: string;
  /** How many resends came before the copy that this is about. */
  readonly resends: number;
  /** ISO 8601, by this process's clock. */
  readonly at: string;
}

export interface ReceiptContext extends Receipt {
  /** The message's payload; undefined for a secret one. */
  readonly content: any; // eslint-disable-line @typescript-eslint/no-explicit-any -- the mapper knows its messages
  readonly headers: Readonly<Headers>;
}

export interface MessageStatus {
  readonly messageId: string;
  readonly side: Side;
  readonly event: string;
  readonly name: string;
  readonly interchangeId: string;
  readonly state: "pending" | "received" | "processed" | "failed" | "resending";
  readonly reason?: string;
  readonly resends: number;
  readonly receipts: readonly Receipt[];
}

export interface ReceiptsOptions extends Retention {
  /** The receipts wanted for each event, whether this side sends it or receives it. */
  readonly events?: Readonly<Record<string, readonly ReceiptKind[]>>;
  /** Gets the receipts of messages sent and received here. */
  readonly destination?: Destination;
  /** Makes the body for `destination`. Without one, a receiver's result reaches the sender as `mapped`. */
  readonly map?: (context: ReceiptContext, success: boolean) => unknown;
  /** Hears each receipt of a message that this side sent. */
  readonly onReceipt?: (receipt: Receipt) => unknown;
  /** Sends a message again after a negative application receipt. `delayMs`: default 1,000, at most 60,000. */
  readonly resend?: { readonly maxResends: number; readonly delayMs?: number };
  /** Receipts are logged here, at the level "minimum". */
  readonly log?: Pick<EventLog, "write">;
  /** Default: the target's store, or else a MemoryStore. */
  readonly store?: Store;
  /** Default: the SocketGD's name, or "hub". */
  readonly name?: string;
  readonly limits?: Partial<DeliveryLimits>;
  /** Default: `console.warn`. */
  readonly onError?: (error: SocketGDError) => unknown;
}

export type Side = "sent" | "received";

/** What is kept of a message that has receipts. */
export interface Tracked {
  readonly side: Side;
  readonly messageId: string;
  readonly event: string;
  readonly name: string;
  readonly interchangeId: string;
  readonly headers: Readonly<Headers>;
  readonly content?: unknown;
  /** The kinds to pass on. Failures always are. */
  readonly kinds: readonly ReceiptKind[];
}

export type Verdict = Pick<Receipt, "kind" | "success" | "reason" | "result" | "mapped" | "resends">;

/** Something that happened to a message. Applying it again changes nothing. */
export interface Fact {
  /** Starts with the time, so the journal reads in order. */
  readonly id: string;
  readonly at: number;
  readonly message: Tracked;
  readonly verdicts: readonly Verdict[];
}
