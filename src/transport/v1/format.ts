// What the 1.x wire puts in a socket.io event. docs/protocol.md has the table.
import { forParser, isBinary } from "../../protocol/bytes.js";
import { expectOfPeer, SocketGDError } from "../../protocol/errors.js";
import { MAX_NESTING_LEVELS } from "../../protocol/limits.js";

export const ACK_EVENT = "socketgd_ack";
/** The extra argument on what `protocol: "auto"` sends on the 1.x wire. protocol.md says why it is no text. */
export const FALLBACK_MARK = 2;

/** A message, or under `ACK_EVENT` an ack. */
export interface V1Packet {
  readonly event: string;
  /** Any number that a program gave to `setId`, counted on from there. NaN for an ack that has none. */
  readonly id: number;
  readonly data: unknown;
  /** The packet's sender speaks version 2, and only tried this wire. */
  readonly isFallback: boolean;
}

export function readV1(event: string, [payload, mark]: readonly unknown[]): V1Packet | undefined {
  const isFallback = mark === FALLBACK_MARK;
  const isAck = event === ACK_EVENT;
  if (typeof payload === "string" && !isAck) {
    const match = event === "message" ? /^socketgd:(-?\d{1,16}(?:\.\d{1,20})?):/.exec(payload) : null;
    return match ? { event, id: Number(match[1]), data: payload.slice(match[0].length), isFallback } : undefined;
  }
  const fields = (payload ?? {}) as Record<string, unknown>;
  const [id, data] = isAck ? [fields.id, fields.data] : [fields.socketgd, fields.msg];
  if (typeof id === "number") return { event, id, data, isFallback };
  return isAck ? { event, id: NaN, data, isFallback } : undefined;
}

/** `text` is set for what `send` was given, which 1.x turns into text whatever it is. */
export function writeV1(event: string, id: number, data: unknown, text: string | null | undefined): unknown {
  const isText = text !== undefined || (event === "message" && typeof data === "string");
  return isText ? `socketgd:${id}:${text ?? textOf(data)}` : { socketgd: id, msg: withBinaryForParser(data) };
}

/** Changes a payload that was just decoded, in place. */
export function withBinaryForParser(data: unknown): unknown {
  if (ArrayBuffer.isView(data)) return forParser(data as Uint8Array);
  if (typeof data !== "object" || !data) return data;
  for (const [key, value] of Object.entries(data)) (data as Record<string, unknown>)[key] = withBinaryForParser(value);
  return data;
}

export function textOf(value: unknown): string {
  try {
    return String(value);
  } catch {
    return Object.prototype.toString.call(value);
  }
}

/** What V8 takes for each, in bytes. test/transport/parsed-size.test.js holds the sum to the real heap. */
const HEAP = { slot: 8, number: 16, text: 20, array: 48, object: 56, shape: 120, indexed: 200, binary: 200 };
/** Properties beyond which an object is a hash table, with larger slots. */
const MAX_FAST_KEYS = 127;

function sizeOfText(text: string): number {
  return HEAP.text + text.length * (/[\u0100-\uffff]/.test(text) ? 2 : 1);
}

/** Roughly the heap that a value takes once socket.io has parsed it, which can be twenty times its text. */
export function sizeOfParsed(parsed: unknown): number {
  // Objects with the same keys in the same order share their shape, and the keys' text.
  let keyBefore: Map<string, string> | undefined;
  const sizeOf = (value: unknown, level: number): number => {
    if (typeof value === "string") return sizeOfText(value);
    if (typeof value === "number") return value === (value | 0) ? 0 : HEAP.number;
    if (typeof value !== "object" || !value) return 0;
    if (isBinary(value)) return HEAP.binary + value.byteLength;
    expectOfPeer(level < MAX_NESTING_LEVELS, "a 1.x message nests too deep");
    if (Array.isArray(value)) {
      return value.reduce<number>((bytes, element) => bytes + HEAP.slot + sizeOf(element, level + 1), HEAP.array);
    }
    const keys = Object.keys(value);
    // Keys that are whole numbers come first, and have a table of their own.
    let bytes = HEAP.object + (keys.length > 0 && /^\d/.test(keys[0]) ? HEAP.indexed : 0);
    let before = "";
    for (const key of keys) {
      if (keys.length > MAX_FAST_KEYS) bytes += HEAP.array + sizeOfText(key);
      else if ((keyBefore ??= new Map<string, string>()).get(key) !== before) {
        keyBefore.set(key, before);
        bytes += HEAP.shape + sizeOfText(key);
      }
      bytes += HEAP.slot + sizeOf((value as Record<string, unknown>)[key], level + 1);
      before = key;
    }
    return bytes;
  };
  return sizeOf(parsed, 0);
}

/** 1.x packets that came before there was anybody to take them. The sender would not repeat them by itself. */
export class EarlyPackets {
  readonly packets: V1Packet[] = [];
  bytes = 0;

  add(packet: V1Packet, maxBytes: number): void {
    const bytes = this.bytes + sizeOfParsed([packet.event, packet.data]) + 100;
    expectOfPeer(bytes <= maxBytes, "it sent too much before it was let in");
    this.bytes = bytes;
    this.packets.push(packet);
  }

  /** Returns the warning for a socket that closed before anybody took its packets. */
  unheardWarning(): SocketGDError | undefined {
    const count = this.packets.filter(({ event }) => event !== ACK_EVENT).length;
    const text = `A 1.x peer left before ${count} of its messages could be delivered. It has them still, unacked.`;
    return count > 0 ? new SocketGDError("NOT_SENT", text) : undefined;
  }
}
