// A side that disconnects before the handshake is over has no session to send in. It puts what it has into one frame
// that needs none. Nothing answers that frame, so its messages stay pending, and a later session finds them settled.
import { messageIn } from "./arrival.js";
import { MAX_BODIES_PER_FRAME } from "./frame-contents.js";
import { FIXED_HEADER_BYTES, RUN_BYTES } from "./frame-writer.js";
import { encodeParting, type PartingFrame } from "./frames.js";
import type { Run } from "./header.js";
import type { Inbox } from "./inbox.js";
import type { Limits } from "./limits.js";
import type { Outbox, Outgoing } from "./outbox.js";

/** The oldest open messages that fit in a frame. Only for an outbox with no store, whose ids nobody else has used. */
export function writeParting<Message extends Outgoing>(
  outbox: Outbox<Message>,
  connectionId: string | undefined,
  maxFrameBytes: number,
  hasExpired: (message: Message) => boolean,
): { frame: Uint8Array; messages: Message[] } {
  const messages: Message[] = [];
  let room = maxFrameBytes - FIXED_HEADER_BYTES - (connectionId?.length ?? 0) * 3;
  for (const message of outbox.openMessages()) {
    room -= message.body.length + RUN_BYTES;
    if (room < 0 || messages.length === MAX_BODIES_PER_FRAME) break;
    if (hasExpired(message)) break;
    messages.push(message);
  }
  outbox.exposedEnd = outbox.offeredEnd = outbox.nextId;
  // Without a handshake, nobody knows whether this receiver is the one that an earlier copy went to.
  const runs = messages.map(({ id, origin, serial }): Run => [id, 1, origin, serial, true]);
  const bodies = messages.map(({ body }) => body);
  return { frame: encodeParting(outbox.stream, runs, connectionId, bodies), messages };
}

/** The sender did not know this side's limits, so what is over them is left for a later session. */
export function readParting(inbox: Inbox, limits: Limits, frame: PartingFrame, now: number): void {
  const stream = inbox.open(frame.stream);
  let nextId = 0;
  for (const [nth, [id, , origin, serial]] of frame.runs.entries()) {
    // The sender is through with the ids that it passes over, so an earlier frame that comes late must not bring them.
    if (id > nextId) inbox.finish(stream, [nextId, id - 1], true);
    nextId = id + 1;
    const message = messageIn(frame, nth + 1, limits, stream, id, `${origin}:${serial}`, true, now);
    // More than a window of them would leave the next session no room for its own.
    const isFull = stream.unsettled.size >= limits.windowMessages || !inbox.canHold(message);
    if (isFull || message.size > limits.maxMessageBytes) return;
    stream.highestSeen = Math.max(stream.highestSeen, id);
    if (!stream.settled.has(id) && !stream.unsettled.get(id)) inbox.hold(message);
  }
}
