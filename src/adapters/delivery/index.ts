// The path that receipts, log records and links share on their way out. It is not an entry point of the package.
export { RECORD_HEADER, senderFor } from "./destinations.js";
export { bytesOf, decodeRow, encodeRow, toJson } from "./encoding.js";
export {
  asError,
  DeliveryError,
  invalid,
  reporter,
  requireCount,
  requireKnown,
  requireOneOf,
  requireText,
  textOf,
} from "./failures.js";
export { checkHeaders, HTTP_OPTIONS, httpSender } from "./http.js";
export { Persistence } from "./persist.js";
export { DeliveryQueue } from "./queue.js";
export {
  correlation,
  currentInterchangeId,
  homeOf,
  INTERCHANGE_HEADER,
  interchangeIdOf,
  isHub,
  requireInterchangeId,
  transportOf,
  withInterchangeId,
} from "./targets.js";
export { Turns } from "./turns.js";

export type { Attempt, Destination, Parcel, PeerLike } from "./destinations.js";
export type { Report } from "./failures.js";
export type { HttpAuth, HttpDestination, HttpResponse } from "./http.js";
export type { DeliveryLimits } from "./limits.js";
export type { DeadRecord, QueueStats, QueueView } from "./queue.js";
export type { StoredParcel } from "./shift.js";
export type { Target, Transport } from "./targets.js";
