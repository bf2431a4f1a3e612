import { Fifo } from "./fifo.js";

const FIRST_BUDGET_BYTES = 16_384;
const MIN_BUDGET_BYTES = 2048;
const MAX_FRAMES_IN_FLIGHT = 6;
/** Each session in a row that got nothing through divides the size of the next one's frames by this. */
const SETBACK_DIVISOR = 4;
const LEAST_BUDGET_BYTES = 256;
const GROW_BELOW_MS = 200;
const SHRINK_ABOVE_MS = 800;

interface Mark {
  readonly sequence: number;
  readonly bytes: number;
  readonly sentAt: number;
}

/**
 * Sizes frames to the link, and keeps only a few in flight. On a slow link something then arrives every moment, so
 * silence can be read as death; and a peer that does not read costs little memory. It starts with one frame in flight,
 * because long-polling puts all that waits into one request, of which nothing arrives until all of it has.
 */
export class Pacer {
  /** Bytes of bodies that one frame may hold. */
  budgetBytes: number;
  /** These bytes were sent, and wait for a receipt. */
  markedBytes = 0;
  private framesInFlight = 1;
  private ceilingBytes: number;
  private unmarkedBytes = 0;
  private lastReceiptAt = 0;
  private isLifted = false;
  private marks: Fifo<Mark> | undefined;

  constructor(
    readonly maxBudgetBytes: number,
    setbacks: number,
  ) {
    const reduced = (bytes: number): number =>
      Math.min(Math.max(Math.floor(bytes / SETBACK_DIVISOR ** setbacks), LEAST_BUDGET_BYTES), maxBudgetBytes);
    this.budgetBytes = reduced(Math.min(FIRST_BUDGET_BYTES, maxBudgetBytes));
    this.ceilingBytes = reduced(maxBudgetBytes);
  }

  /** Something has got through, so frames may grow again. */
  trust(): void {
    this.ceilingBytes = this.maxBudgetBytes;
  }

  /** The receiver was short of memory, and will drop whatever is sent beyond its room. */
  startSmall(): void {
    if (this.isLifted) return;
    this.budgetBytes = Math.min(MIN_BUDGET_BYTES, this.budgetBytes);
    this.framesInFlight = 1;
  }

  /** Lets a connection's last frames go without waiting for receipts. The window still bounds them. */
  lift(): void {
    this.isLifted = true;
    this.budgetBytes = this.maxBudgetBytes;
  }

  get isBlocked(): boolean {
    return !this.isLifted && this.markedBytes > this.budgetBytes * (this.framesInFlight - 0.5);
  }

  /** Returns whether the frame should ask for a receipt. */
  sent(sequence: number, bytes: number, now: number): boolean {
    this.unmarkedBytes += bytes;
    if (this.unmarkedBytes * 2 < this.budgetBytes) return false;
    (this.marks ??= new Fifo()).push({ sequence, bytes: this.unmarkedBytes, sentAt: now });
    this.markedBytes += this.unmarkedBytes;
    this.unmarkedBytes = 0;
    return true;
  }

  received(receipt: number, now: number): void {
    const { marks } = this;
    const first = marks?.peek();
    if (!marks || !first || first.sequence > receipt) return;
    const tookMs = now - Math.max(first.sentAt, this.lastReceiptAt);
    this.lastReceiptAt = now;
    let bytes = 0;
    while ((marks.peek()?.sequence ?? Infinity) <= receipt) bytes += (marks.shift() as Mark).bytes;
    if (marks.length === 0) this.marks = undefined;
    this.markedBytes -= bytes;
    const msPerFrame = (tookMs * this.budgetBytes) / bytes;
    if (msPerFrame < GROW_BELOW_MS) this.budgetBytes *= 2;
    else if (msPerFrame > SHRINK_ABOVE_MS && this.budgetBytes >= MIN_BUDGET_BYTES * 2) this.budgetBytes >>>= 1;
    this.budgetBytes = Math.min(this.budgetBytes, this.ceilingBytes);
    const frames = msPerFrame < GROW_BELOW_MS ? Infinity : this.framesInFlight * 2;
    this.framesInFlight = Math.min(frames, MAX_FRAMES_IN_FLIGHT);
  }
}
