/** In place of a hub's budget: the schedule says how much a side's received messages may take. */
export class Memory {
  bytes = Infinity;

  get isTight() {
    return this.bytes < Infinity;
  }

  admits(held, cost) {
    return held + cost <= this.bytes;
  }

  /** The channel's own timer has to make up for the missing call. */
  waitFor() {}
}
