import { MAX_PARTS, MIN_PART_BYTES } from "./frames.js";
import type { DataHeader, Run } from "./header.js";
import { appended, NONE } from "./lists.js";

/** Lets the receiver start on one part of a burst while the next is on its way. */
export const MAX_BODIES_PER_FRAME = 256;

/** A body that is going out in fragments, and how far it has got. */
export interface Split<Owner> {
  readonly owner: Owner;
  offset: number;
}

/** The bodies of the frame that is being filled. */
export class FrameContents {
  replyIds: readonly number[] = NONE;
  runs: readonly Run[] = NONE;
  bodies: readonly Uint8Array[] = NONE;
  fragment: DataHeader["fragment"] = null;
  fragmentBytes: Uint8Array | undefined = undefined;

  private parts = 0;

  constructor(public room: number) {}

  get isFull(): boolean {
    return this.bodies.length >= MAX_BODIES_PER_FRAME || this.parts >= MAX_PARTS;
  }

  add(body: Uint8Array): void {
    this.bodies = appended(this.bodies, body);
    this.room -= body.length;
    if (body.length >= MIN_PART_BYTES) this.parts++;
  }

  /** Adds the body's next piece. Returns whether that was the last. */
  addFragment(split: Split<unknown>, body: Uint8Array, of: Run | number): boolean {
    this.fragment = [of, split.offset, body.length];
    this.fragmentBytes = body.subarray(split.offset, split.offset + this.room);
    this.room -= this.fragmentBytes.length;
    return (split.offset += this.fragmentBytes.length) >= body.length;
  }
}
