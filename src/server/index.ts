export { createHub, Hub } from "./hub.js";
export { Peer } from "./peers/peer.js";

export type { GroupAddress, PeerAddress, RoomAddress } from "./mail/addresses.js";
export type { DeadLetter, DeadLetters } from "./mail/dead-letters.js";
export type { MemberOutcome } from "./mail/outcomes.js";
export type { EnqueueOptions } from "./mail/transaction-sends.js";
export type { HubStats, ServerLike } from "./hub.js";
export type { HubEvents } from "./node.js";
export type { HubLimits, HubOptions, Identify } from "./options.js";
