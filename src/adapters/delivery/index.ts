// Receipts, log records and links leave the process through this folder's queue and destinations. It is not an entry
// point of the package, so its names may change, but its stored rows may not.
export * from "./addressing.js";
export * from "./destinations.js";
export * from "./failures.js";
export * from "./http.js";
export * from "./queue.js";

export type { DeliveryLimits } from "./limits.js";
export type * from "./types.js";
