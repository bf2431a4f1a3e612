import { Carriable } from "../protocol/carriable.js";
import { expectOfPeer } from "../protocol/errors.js";
import { isId } from "../protocol/frames.js";
import { MAX_NESTING_LEVELS } from "../protocol/scan.js";

/** The extra argument on a message that `protocol: "auto"` sends on the 1.x wire. Not text: see protocol.md. */
export const FALLBACK_MARK = 2;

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
  const { socketgd: id, msg: data } = (payload ?? {}) as { socketgd?: unknown; msg?: unknown };
  return isId(id) ? { event, id, data } : undefined;
}

export function formatLegacy({ event, id, data }: LegacyMessage): unknown {
  return event === "message" && typeof data === "string" ? `socketgd:${id}:${data}` : { socketgd: id, msg: data };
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
}
