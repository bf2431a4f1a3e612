import type { DeliveryLimits, Destination } from "../delivery/index.js";
import type { EventLog } from "../event-log/index.js";
import { invalid, requireCount, requireKnown, type AdapterOptions } from "../shared/errors.js";
import { RETENTION_OPTIONS, type Retention } from "./recent-rows.js";
import type { Receipt, ReceiptContext, ReceiptKind } from "./types.js";

export interface ReceiptsOptions extends Retention, AdapterOptions {
  /** These receipts are wanted for each event, whether this side sends it or receives it. */
  readonly events?: Readonly<Record<string, readonly ReceiptKind[]>>;
  /** The destination gets the receipts of messages sent and received here. */
  readonly destination?: Destination;
  /**
   * Makes the body for `destination`, where text and bytes go over HTTP as they are. Without a destination, a
   * receiver's result reaches the sender as `mapped`.
   */
  readonly map?: (context: ReceiptContext, success: boolean) => unknown;
  /** This hook hears each receipt of a message that this side sent. */
  readonly onReceipt?: (receipt: Receipt) => unknown;
  /** Sends a message again after a negative application receipt. `delayMs`: default 1,000, at most 60,000. */
  readonly resend?: { readonly maxResends: number; readonly delayMs?: number };
  /** Receipts are logged here, at the level "minimum". */
  readonly log?: Pick<EventLog, "write">;
  /** The default is the SocketGD's name, or "hub". */
  readonly name?: string;
  readonly limits?: Partial<DeliveryLimits>;
}

const OPTIONS = [
  ...["events", "destination", "map", "onReceipt", "resend", "log", "store", "name"],
  ...[...RETENTION_OPTIONS, "limits", "onError"],
];

export function checkOptions(options: ReceiptsOptions): void {
  requireKnown(options, OPTIONS, "the receipts' options");
  for (const name of ["map", "onReceipt"] as const) {
    if (options[name] !== undefined && typeof options[name] !== "function") throw invalid(`Set ${name} to a function.`);
  }
  if (options.resend === undefined) return;
  requireKnown(options.resend, ["maxResends", "delayMs"], "resend");
  requireCount(options.resend.maxResends, "resend.maxResends", 0, 1000);
  requireCount(options.resend.delayMs ?? 0, "resend.delayMs", 0, 60_000);
}
