/** What a fault can be aimed at: a method, or for rows the kind of table too. */
export function kindOf(method, [target, , forget]) {
  if (method === "release" && forget) return "forget";
  if (method !== "writeRows" && method !== "scanRows") return method;
  return `${method === "writeRows" ? "write" : "scan"} ${target.split(":", 1)[0]}`;
}

const NAMED_METHODS = new Set([
  "claim",
  "commit",
  "release",
  "append",
  "readMail",
  "withdraw",
  "describe",
  "peek",
  "peekMail",
]);

/** The faults that a schedule has set up, and which of them a store call meets. */
export class StoreFaults {
  /** A name whose calls go on failing after the other faults have stopped. */
  troubledName = undefined;
  #aimed = [];
  #outages = [];
  #hintsLostUntil = 0;

  constructor(time) {
    this.time = time;
  }

  /** Lets `skip` calls of that kind go by, and gives the next `times` of them the fate. */
  aim({ call, skip = 0, times = 1, fate }) {
    this.#aimed.push({ call, skip, times, fate });
  }

  /** Fails every call of one process, or every call about one name. */
  startOutage({ process, name, ms, fate }) {
    this.#outages.push({ process, name, fate, until: this.time.now + ms });
  }

  loseHints(ms) {
    this.#hintsLostUntil = this.time.now + ms;
  }

  get losesHints() {
    return this.time.now < this.#hintsLostUntil;
  }

  stop() {
    this.#aimed = [];
    this.#outages = [];
    this.#hintsLostUntil = 0;
  }

  /** Undefined for a call that goes well. */
  fateOf({ process, method, args, kind }) {
    const name = NAMED_METHODS.has(method) ? args[0] : null;
    if (name === this.troubledName) return "fail before";
    for (const outage of this.#outages) {
      if (this.time.now < outage.until && (outage.process === process || outage.name === name)) return outage.fate;
    }
    for (const fault of this.#aimed) {
      if (fault.times === 0 || (fault.call !== "any" && fault.call !== kind) || fault.skip-- > 0) continue;
      fault.times--;
      return fault.fate;
    }
    return undefined;
  }
}
