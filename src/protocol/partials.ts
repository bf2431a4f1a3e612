import { allocate } from "./bytes.js";
import { expectOfPeer } from "./errors.js";
import type { Fragment } from "./header.js";
import { forEachWithin, type Ranges } from "./ranges.js";

/** More than one, so that the resend of an earlier large message does not wipe out the progress of a later one. */
const MAX_PARTIALS = 4;

interface Partial {
  readonly id: number;
  /** Pieces are copied into place as they come, so that no turn has to copy the whole. */
  readonly bytes: Uint8Array;
  readonly cost: number;
  size: number;
}

/** Bodies that have arrived in part. They outlive a cut, so that a large one continues where it stopped. */
class Partials {
  /** When the last piece came. */
  grewAt = 0;
  private readonly bodies = new Map<number, Partial>();

  /** Lists each body's id and the bytes held of it, in one flat array. */
  get progress(): number[] {
    return [...this.bodies.values()].flatMap(({ id, size }) => [id, size]);
  }

  /** Each body counts in full from its first piece, so that the room to finish it is there. */
  get cost(): number {
    let cost = 0;
    for (const partial of this.bodies.values()) cost += partial.cost;
    return cost;
  }

  /** The whole body, if this piece completes it. "mismatch" if the sender goes by progress that is out of date. */
  add(id: number, [, offset, totalBytes]: Fragment, piece: Uint8Array, cost: number): Partial | "mismatch" | undefined {
    expectOfPeer(piece.length > 0 && offset + piece.length <= totalBytes, "its fragment does not fit its body");
    const partial = offset === 0 ? { id, bytes: allocate(totalBytes), cost, size: 0 } : this.bodies.get(id);
    this.bodies.delete(id);
    if (partial?.size !== offset || partial.bytes.length !== totalBytes) return "mismatch";
    partial.size += piece.length;
    partial.bytes.set(piece, offset);
    if (partial.size === totalBytes) return partial;
    if (this.bodies.size >= MAX_PARTIALS) this.bodies.delete(Math.max(...this.bodies.keys()));
    this.bodies.set(id, partial);
    return undefined;
  }

  clear(): void {
    this.bodies.clear();
  }

  forget(id: number): void {
    if (this.bodies.size > 0) this.bodies.delete(id);
  }

  forgetAll(ids: Readonly<Ranges>): void {
    forEachWithin(this.bodies, ids, ({ id }) => this.forget(id));
  }
}

/** A side's half-received messages and replies. Most sides never have any. */
export class HalfReceived {
  readonly messages = new Partials();
  readonly replies = new Partials();

  get cost(): number {
    return this.messages.cost + this.replies.cost;
  }

  dropOlderThan(time: number): void {
    for (const partials of [this.messages, this.replies]) if (partials.grewAt < time) partials.clear();
  }
}

/** Where to continue a body, by the progress that the peer reported. Each entry serves once. */
export function takeProgress(progress: number[], id: number, totalBytes: number): number {
  for (let at = 0; at < progress.length; at += 2) {
    if (progress[at] !== id) continue;
    const [, offset] = progress.splice(at, 2);
    return offset < totalBytes ? offset : 0;
  }
  return 0;
}
