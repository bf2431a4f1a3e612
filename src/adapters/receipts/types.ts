import type { Headers } from "../../index.js";

/** "system": the other side has the message. "application": it has processed it. */
export type ReceiptKind = "system" | "application";

export interface Receipt {
  /** This is the message's `info.key`, which `enqueue` resolves with. On the sender, resends keep the first one's. */
  readonly messageId: string;
  readonly kind: ReceiptKind;
  readonly success: boolean;
  /** The reason says why the message failed. */
  readonly reason?: string;
  /** The result is the handler's reply, or what was passed to `confirm`. */
  readonly result?: unknown;
  /** The receiver's mapper made this value. */
  readonly mapped?: unknown;
  readonly event: string;
  /** On a hub this is the peer's name, and otherwise the SocketGD's own. */
  readonly name: string;
  readonly interchangeId: string;
  /** This many resends came before the copy that the receipt is about. */
  readonly resends: number;
  /** The time is in ISO 8601, by this process's clock. */
  readonly at: string;
}

export interface ReceiptContext extends Receipt {
  /** The content is the message's payload, or undefined for a secret one. */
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

export type Side = "sent" | "received";

/** This much is kept of a message that has receipts. */
export interface TrackedMessage {
  readonly side: Side;
  readonly messageId: string;
  readonly event: string;
  readonly name: string;
  readonly interchangeId: string;
  readonly headers: Readonly<Headers>;
  readonly content?: unknown;
  /** Receipts of these kinds are passed on. Failures always are. */
  readonly kinds: readonly ReceiptKind[];
}

export type Verdict = Pick<Receipt, "kind" | "success" | "reason" | "result" | "mapped" | "resends">;

/** A Fact is something that happened to a message. Applying it again changes nothing. */
export interface Fact {
  /** The id starts with the time, so the journal reads in order. */
  readonly id: string;
  readonly at: number;
  readonly message: TrackedMessage;
  readonly verdicts: readonly Verdict[];
}
