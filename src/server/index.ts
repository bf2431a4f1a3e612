export { createHub } from "./hub.js";

export type { MemberOutcome, PeerAddress, RoomAddress } from "./mail/addresses.js";
export type { DeadLetter, DeadLetters } from "./mail/dead-letters.js";
export type { Hub, HubStats, ServerLike } from "./hub.js";
export type { HubEvents } from "./node.js";
export type { HubLimits, HubOptions, Identify } from "./options.js";
export type { Peer } from "./peers/peer.js";
