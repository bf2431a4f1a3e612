const FIRST_BUDGET_BYTES = 16_384;
const MIN_BUDGET_BYTES = 2048;
const FRAMES_IN_FLIGHT = 6;
const GROW_BELOW_MS = 200;
const SHRINK_ABOVE_MS = 800;

interface Mark {
  readonly sequence: number;
  readonly bytes: number;
  readonly sentAt: number;
}

/**
 * Sizes frames to the link, and keeps only a few in flight. On a slow link something then arrives every moment, so
 * silence can be read as death; and a peer that does not read costs little memory.
 */
export class Pacer {
  /** Bytes of bodies that one frame may hold. */
  budgetBytes: number;
  /** These bytes were sent, and wait for a receipt. */
  markedBytes = 0;
  private unmarkedBytes = 0;
  private lastReceiptAt = 0;
  private isLifted = false;
  private readonly marks: Mark[] = [];

  constructor(private readonly maxBudgetBytes: number) {
    this.budgetBytes = Math.min(FIRST_BUDGET_BYTES, maxBudgetBytes);
  }

  /** Lets a connection's last frames go without waiting for receipts. The window still bounds them. */
  lift(): void {
    this.isLifted = true;
    this.budgetBytes = this.maxBudgetBytes;
  }

  get isBlocked(): boolean {
    return !this.isLifted && this.markedBytes >= this.budgetBytes * FRAMES_IN_FLIGHT;
  }

  /** Returns whether the frame should ask for a receipt. */
  sent(sequence: number, bytes: number, now: number): boolean {
    this.unmarkedBytes += bytes;
    if (this.unmarkedBytes * 2 < this.budgetBytes) return false;
    this.marks.push({ sequence, bytes: this.unmarkedBytes, sentAt: now });
    this.markedBytes += this.unmarkedBytes;
    this.unmarkedBytes = 0;
    return true;
  }

  received(receipt: number, now: number): void {
    if (this.marks.length === 0 || this.marks[0].sequence > receipt) return;
    const tookMs = now - Math.max(this.marks[0].sentAt, this.lastReceiptAt);
    this.lastReceiptAt = now;
    let bytes = 0;
    while (this.marks.length > 0 && this.marks[0].sequence <= receipt) bytes += (this.marks.shift() as Mark).bytes;
    this.markedBytes -= bytes;
    const msPerFrame = (tookMs * this.budgetBytes) / bytes;
    if (msPerFrame < GROW_BELOW_MS) this.budgetBytes *= 2;
    else if (msPerFrame > SHRINK_ABOVE_MS) this.budgetBytes = Math.max(this.budgetBytes >>> 1, MIN_BUDGET_BYTES);
    this.budgetBytes = Math.min(this.budgetBytes, this.maxBudgetBytes);
  }
}
