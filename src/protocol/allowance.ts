/** One holder's part in memory that it shares with others. `held` is what it counts as having, and `cost` is more. */
export interface Allowance {
  /** So much is in use that what makes no progress should be let go. */
  readonly isTight: boolean;
  admits(held: number, cost: number): boolean;
  /** Says what the holder has now, in all. */
  report(bytes: number): void;
  /** Asks to be woken, once, when `admits` may have become true. */
  waitFor(held: number, cost: number): void;
}
