/** One holder's part in memory that it shares with others. `held` is what it counts as having, and `cost` is more. */
export interface Allowance {
  /** So much is in use that what makes no progress should be let go. */
  readonly isTight: boolean;
  admits(held: number, cost: number): boolean;
  /** Whether the shared memory can take this at all, whoever asks. It is for what is in memory already. */
  bears(cost: number): boolean;
  /** Says what the holder has now, in all. */
  report(bytes: number): void;
  /** Counts more until the next report, so that other holders in the same tick find it taken. */
  add(bytes: number): void;
  /** Asks to be woken, once, when `admits` may have become true. */
  waitFor(held: number, cost: number): void;
}

export type IncomingAllowance = Pick<Allowance, "isTight" | "admits" | "waitFor">;

export interface Allowances {
  /** Received messages, from their first fragment until they are answered. */
  readonly incoming: Allowance;
  /** Own messages and replies, until the peer is through with them. */
  readonly outgoing: Allowance;
}

/** For a side that shares with nobody. Nothing wakes it, as only its own answers make room. */
export class FixedAllowance implements IncomingAllowance {
  readonly isTight = false;

  constructor(private readonly bytes: number) {}

  admits(held: number, cost: number): boolean {
    return held + cost <= this.bytes || held <= this.bytes / 16;
  }

  waitFor(): void {}
}
