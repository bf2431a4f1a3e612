// The kinds of client. Each offers well over what the hub's heap could hold, however many clients share the work.
const KIB = 1024;
export const MIB = 1024 * KIB;
export const OFFERED_BYTES = 384 * MIB;
export const TEXT_BYTES = 32 * KIB;

const text = (length) => Buffer.alloc(length, "x").toString("latin1");
/** One byte each on the wire, and 64 once decoded. */
const emptyObjects = (count) => Array(count).fill({});
const flood = { payloads: () => [text(TEXT_BYTES), text(100)], rounds: OFFERED_BYTES / TEXT_BYTES };

/**
 * With `payloads`, the clients send each of them `rounds` times in all, and every client at least once. Without, the
 * hub's application sends. `tooLarge` says whether the hub may, or must, reject the messages for their size.
 * The hub's handler takes `handlerMs`, or else as long as the load lasts, so that what it is given piles up.
 */
export const KINDS = {
  "never-acking": {},
  "never-reading": { stopsReading: true },
  "missing-handler": { ...flood, lacksHandler: true },
  "slow-handler": { ...flood, handlerMs: 200 },
  // The event's name and the framing count towards maxMessageBytes too.
  "large-texts": { payloads: () => [text(16 * MIB - KIB)], rounds: 1, tooLarge: "may" },
  "empty-objects": { payloads: () => [emptyObjects(50_000)], rounds: 300 },
  "too-many-objects": { payloads: () => [emptyObjects(5_000_000)], rounds: 1, tooLarge: "must" },
};
