import { encodeBody } from "../protocol/codec.js";
import { SocketGDError } from "../protocol/errors.js";
import { QUEUED, type Incoming } from "../protocol/inbox.js";
import { MAX_NESTING_LEVELS } from "../protocol/limits.js";
import type { Channel } from "../transport/channel.js";
import { deadLetterRow, writeDeadLetters } from "../transport/dead-letters.js";
import { observedBody } from "../transport/observers.js";
import { Pending } from "../transport/pending.js";
import type { HubNode } from "./node.js";

const ANY_SIZE = { maxMessageBytes: Infinity, maxNestingLevels: MAX_NESTING_LEVELS };

/**
 * Reports what a 1.x client sent and no listener took, as its peer leaves memory, and keeps it as dead letters. The
 * client repeats the rest, but not the `stalled` ones: a later message's ack may have cleared them.
 */
export function reportHeld(node: HubNode, { endpoint, name }: Channel, all: boolean): Promise<unknown> | undefined {
  const stream = endpoint.inbox.current;
  if (!stream?.isLegacy) return undefined;
  const { settings } = node;
  const held = [...stream.unsettled.values()].filter(({ state, stalled }) => state === QUEUED && (all || stalled));
  const rows = held.map((message) => {
    const { event, key, id } = message;
    const text = `A 1.x client's ${JSON.stringify(event.slice(0, 200))} message had no listener when its peer left. Add one in the peer event.`;
    const error = new SocketGDError("NO_LISTENER", text, { event, key, delivered: "unknown" });
    const letter = new Pending(key.slice(0, key.lastIndexOf(":")), id, bodyOf(message));
    const view = observedBody(letter.body, key, name);
    node.reportUndeliverable(error, view, false);
    return deadLetterRow(letter, view, error, settings, settings.clock.now());
  });
  if (rows.length === 0) return undefined;
  // A failure of the store has been reported.
  return node.persist(() => writeDeadLetters(settings.store, rows, settings)).catch(() => undefined);
}

function bodyOf({ event, data }: Incoming): Uint8Array {
  try {
    return encodeBody([event, data], ANY_SIZE);
  } catch {
    return encodeBody([event, undefined], ANY_SIZE);
  }
}
