// The page's record of what it sent, kept across reloads. It is for display and counting: nothing is resent from it.
const STORAGE_KEY = "socketgd-playground";
export const MAX_MESSAGES = 5000;
export const LANES = ["plain", "socketgd"];
/** A message that its sender has let go of may still be on the wire for this long. */
const VERDICT_DELAY_MS = 1000;

export const isHeld = (trip) => trip.state === "queued" || trip.state === "sent";

export class Run {
  /** How many of the server's reports have been counted. They are all fetched again after a reload. */
  reportCount = 0;
  #reportsAsOf = 0;
  #handled = { plain: new Map(), socketgd: new Map() };

  /** Goes on with the stored run, unless it belongs to an earlier start of the playground. */
  constructor(boot) {
    const stored = JSON.parse(localStorage.getItem(STORAGE_KEY));
    this.isNew = stored?.boot !== boot;
    this.saved = this.isNew ? { boot, id: crypto.randomUUID(), messages: [], settings: {} } : stored;
    ({ id: this.id, messages: this.messages, settings: this.settings } = this.saved);
  }

  save() {
    localStorage.setItem(STORAGE_KEY, JSON.stringify(this.saved));
  }

  /** The next page starts a new run. */
  end() {
    this.saved.boot = undefined;
  }

  /** Returns the payload for both lanes. */
  add(text) {
    const number = this.messages.length + 1;
    this.messages.push({ number, text, plain: { state: "queued" }, socketgd: { state: "queued" } });
    return { run: this.id, number, text };
  }

  /** What the sender knows: "queued", "sent", "acked", "dropped" (let go without an ack) or "refused". */
  mark(lane, number, state) {
    const trip = this.messages[number - 1]?.[lane];
    if (trip) Object.assign(trip, { state, at: Date.now() });
  }

  /** Takes the handler runs that the server had reported by the time `asOf`. */
  count(reports, asOf) {
    for (const { lane, number, redelivered } of reports) {
      const seen = this.#handled[lane].get(number);
      if (seen) Object.assign(seen, { repeats: seen.repeats + 1, flagged: seen.flagged + Number(redelivered) });
      else this.#handled[lane].set(number, { repeats: 0, flagged: 0 });
    }
    this.reportCount += reports.length;
    this.#reportsAsOf = asOf;
  }

  /** One rule for both lanes: a message is lost if its sender is done with it and no handler has seen it. */
  status(lane, message) {
    const trip = message[lane];
    const seen = this.#handled[lane].get(message.number);
    if (seen?.repeats) return "duplicated";
    if (isHeld(trip)) return trip.state;
    if (seen) return trip.state === "acked" ? "acked" : "unconfirmed";
    if (trip.state === "refused") return "refused";
    return this.#reportsAsOf > trip.at + VERDICT_DELAY_MS ? "lost" : "sent";
  }

  totals(lane) {
    const statuses = this.messages.map((message) => this.status(lane, message));
    const having = (...wanted) => statuses.filter((status) => wanted.includes(status)).length;
    const sum = (field) => [...this.#handled[lane].values()].reduce((total, seen) => total + seen[field], 0);
    return {
      total: this.messages.length,
      waiting: having("queued", "sent"),
      arrived: this.#handled[lane].size,
      lost: having("lost"),
      duplicated: sum("repeats"),
      flagged: sum("flagged"),
    };
  }
}
