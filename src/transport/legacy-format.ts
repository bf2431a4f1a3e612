import { Carriable } from "../protocol/carriable.js";
import { expectOfPeer, SocketGDError } from "../protocol/errors.js";
import { isId } from "../protocol/frames.js";
import { MAX_NESTING_LEVELS } from "../protocol/limits.js";
import { LEGACY_ACK_EVENT } from "./options.js";

/** The extra argument on a message that `protocol: "auto"` sends on the 1.x wire. Not text: see protocol.md. */
export const FALLBACK_MARK = 2;

/** A message, or under the ack event an ack. */
export interface LegacyMessage {
  readonly event: string;
  readonly id: number;
  readonly data: unknown;
}

export function parseLegacy(event: string, payload: unknown): LegacyMessage | undefined {
  if (typeof payload === "string") {
    const match = event === "message" ? /^socketgd:(\d{1,14}):/.exec(payload) : null;
    return match ? { event, id: Number(match[1]), data: payload.slice(match[0].length) } : undefined;
  }
  const fields = (payload ?? {}) as Record<string, unknown>;
  const [id, data] = event === LEGACY_ACK_EVENT ? [fields.id, fields.data] : [fields.socketgd, fields.msg];
  return isId(id) ? { event, id, data } : undefined;
}

export function formatLegacy({ event, id, data }: LegacyMessage): unknown {
  return event === "message" && typeof data === "string" ? `socketgd:${id}:${data}` : { socketgd: id, msg: data };
}

/** FNV-1a. */
export function fingerprintOf({ event, data }: LegacyMessage): number {
  const text = JSON.stringify([event, data]);
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return hash;
}

/** Roughly what a value that socket.io has parsed takes up. */
export function sizeOfParsed(value: unknown): number {
  const carriable = new Carriable(MAX_NESTING_LEVELS);
  try {
    carriable.from(value, "", 0);
  } catch {
    expectOfPeer(false, "a 1.x message nests too deep");
  }
  return carriable.sizeHint;
}

/** 1.x messages that came before there was anybody to take them. The sender would not repeat them by itself. */
export class EarlyMessages {
  readonly messages: LegacyMessage[] = [];
  bytes = 0;

  add(message: LegacyMessage, maxBytes: number): void {
    const bytes = this.bytes + sizeOfParsed(message) + 100;
    expectOfPeer(bytes <= maxBytes, "it sent too much before it was let in");
    this.bytes = bytes;
    this.messages.push(message);
  }

  /** For a socket that has closed before anybody took them. */
  unheardWarning(): SocketGDError | undefined {
    const count = this.messages.filter(({ event }) => event !== LEGACY_ACK_EVENT).length;
    const text = `A 1.x peer left before ${count} of its messages could be delivered. It has them still, unacked.`;
    return count > 0 ? new SocketGDError("NOT_SENT", text) : undefined;
  }
}
