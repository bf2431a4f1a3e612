export { createCallout } from "./callout.js";
export { createReceipts } from "./receipts.js";
export { requestReceipts } from "./wire.js";

export type { DeadRecord, DeliveryLimits, Destination, HttpAuth, QueueStats, QueueView } from "../delivery/index.js";
export type { CallOptions, Callout, CalloutOptions, CalloutStatus } from "./callout.js";
export type { Receipts } from "./receipts.js";
export type { MessageStatus, Receipt, ReceiptContext, ReceiptKind, ReceiptsOptions } from "./types.js";
