import {
  deadLetterRow,
  encodeBody,
  MAX_NESTING_LEVELS,
  observedBody,
  Pending,
  SocketGDError,
  writeDeadLetters,
} from "../../transport/hosting.js";
import type { HostedChannel } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";

const ANY_SIZE = { maxMessageBytes: Infinity, maxNestingLevels: MAX_NESTING_LEVELS };

type Unheard = ReturnType<HostedChannel["unheard"]>[number];

/** Reports what a 1.x client sent and no listener took, as its peer leaves memory, and may keep it as dead letters. */
export function reportUnheard(node: HubNode, name: string, messages: readonly Unheard[], keeps: boolean): void {
  const { settings } = node;
  const rows = messages.map((message) => {
    const { event, key, id } = message;
    const text = `A 1.x client's ${JSON.stringify(event.slice(0, 200))} message had no listener when its peer left. Add one in the peer event.`;
    const error = new SocketGDError("NO_LISTENER", text, { event, key, delivered: "unknown" });
    const letter = new Pending(key.slice(0, key.lastIndexOf(":")), id, bodyOf(message));
    const view = observedBody(letter.body, key, name);
    node.reportUndeliverable(error, view, false);
    return deadLetterRow(letter, view, error, settings, settings.clock.now());
  });
  if (keeps && rows.length > 0) node.work.add(node.persist(() => writeDeadLetters(settings.store, rows, settings)));
}

function bodyOf({ event, data }: Unheard): Uint8Array {
  try {
    return encodeBody([event, data], ANY_SIZE);
  } catch {
    return encodeBody([event, undefined], ANY_SIZE);
  }
}
