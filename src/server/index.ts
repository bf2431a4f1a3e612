export { createHub } from "./hub.js";

export type { MemberOutcome, PeerAddress, RoomAddress } from "./addresses.js";
export type { DeadLetter, DeadLetters } from "./dead-letters.js";
export type { Hub, HubStats, ServerLike } from "./hub.js";
export type { HubEvents } from "./node.js";
export type { HubLimits, HubOptions, Identify } from "./options.js";
export type { Peer } from "./peer.js";
