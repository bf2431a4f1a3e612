/** In place of a hub's budget: the schedule says how much a side's received messages may take. */
export class Memory {
  bytes = Infinity;
  refusals = 0;

  get isTight() {
    return this.bytes < Infinity;
  }

  admits(held, cost) {
    if (held + cost <= this.bytes) return true;
    this.refusals++;
    return false;
  }

  bears() {
    return false;
  }

  report() {}

  /** The channel's own timer has to make up for the missing call. */
  waitFor() {}
}
