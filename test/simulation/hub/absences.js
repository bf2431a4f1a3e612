/** When each name was away from the hub, which is what justifies an expiry. */
export class Absences {
  /** By name: when its absence began, unless it is being served. */
  #awaySince = new Map();
  /** By name: when its last absence of at least `retentionMs` ended. */
  #longAbsenceEndedAt = new Map();
  #cutOffUntil = new Map();

  constructor(time, retentionMs, names) {
    this.time = time;
    this.retentionMs = retentionMs;
    for (const name of names) this.left(name);
  }

  left(name) {
    if (!this.#awaySince.has(name)) this.#awaySince.set(name, this.time.now);
  }

  /** A node that cannot reach the store cannot renew a peer's retention, so to the others the peer is away. */
  cutOff(name, ms) {
    this.left(name);
    this.#cutOffUntil.set(name, Math.max(this.#cutOffUntil.get(name) ?? 0, this.time.now + ms));
  }

  served(name) {
    if (this.time.now < this.#cutOffUntil.get(name)) return;
    if (this.#isLongAway(name)) this.#longAbsenceEndedAt.set(name, this.time.now);
    this.#awaySince.delete(name);
  }

  /** Whether the name has been away for `retentionMs` at some moment from `since` on. */
  mayHaveExpired(name, since) {
    return this.#isLongAway(name) || this.#longAbsenceEndedAt.get(name) >= since;
  }

  #isLongAway(name) {
    return this.time.now - this.#awaySince.get(name) >= this.retentionMs;
  }
}
