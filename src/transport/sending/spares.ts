// The memory of large messages that were acked, for the same sender's next ones. Fresh memory of that size costs more
// than sending it does. It never goes to another sender: a peer that acks early could read what is written there next.
import { MIN_PART_BYTES } from "../../protocol/frames.js";
import type { SpareMemory } from "../../protocol/msgpack.js";

/** Spares may take this much more than the messages that are still open. */
const SLACK_BYTES = 4 * 1024 * 1024;

export class Spares implements SpareMemory {
  bytes = 0;
  private readonly buffers: ArrayBufferLike[] = [];

  /** Whether a body is large enough to be worth it, and has its memory to itself. */
  static suits(body: Uint8Array): boolean {
    return body.length >= MIN_PART_BYTES * 2 && body.byteOffset === 0;
  }

  keep({ buffer }: Uint8Array, openBytes: number): void {
    if (this.bytes + buffer.byteLength > openBytes + SLACK_BYTES) return;
    this.bytes += buffer.byteLength;
    this.buffers.push(buffer);
  }

  take(size: number): ArrayBufferLike | undefined {
    const buffer = this.buffers.pop();
    this.bytes -= buffer?.byteLength ?? 0;
    return buffer && buffer.byteLength >= size && buffer.byteLength <= size * 1.5 ? buffer : undefined;
  }
}
