// socketgd/receipts tells a sender that its message arrived and how its processing ended, and makes callouts to HTTP
// and SOAP services. Both keep a status in the store, and both send at least once, through a DeliveryQueue.
export { createCallout } from "./callout.js";
export { createReceipts } from "./receipts.js";
export { requestReceipts } from "./wire.js";

export type { DeadRecord, DeliveryLimits, Destination, HttpAuth, QueueStats, QueueView } from "../delivery/index.js";
export type { CalloutCallOptions as CallOptions, Callout, CalloutOptions, CalloutStatus } from "./callout.js";
export type { ReceiptsOptions } from "./options.js";
export type { Receipts } from "./receipts.js";
export type { MessageStatus, Receipt, ReceiptContext, ReceiptKind } from "./types.js";
