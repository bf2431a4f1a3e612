import { MAX_PARTS, MIN_PART_BYTES, type DataHeader, type Run } from "./frames.js";

/** Lets the receiver start on one part of a burst while the next is on its way. */
export const MAX_BODIES_PER_FRAME = 256;

/** A body that is going out in fragments, and how far it has got. */
export interface Split<Owner> {
  readonly owner: Owner;
  offset: number;
}

/** The bodies of the frame that is being filled. */
export class FrameContents {
  readonly replyIds: number[] = [];
  readonly runs: Run[] = [];
  readonly bodies: Uint8Array[] = [];
  fragment: DataHeader["fragment"] = null;
  fragmentBytes: Uint8Array | undefined = undefined;

  private parts = 0;

  constructor(public room: number) {}

  get isFull(): boolean {
    return this.bodies.length >= MAX_BODIES_PER_FRAME || this.parts >= MAX_PARTS;
  }

  add(body: Uint8Array): void {
    this.bodies.push(body);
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
