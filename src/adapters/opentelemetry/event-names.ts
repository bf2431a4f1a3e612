const MAX_EVENT_NAMES = 100;
const MAX_EVENT_NAME_CHARS = 100;
/** This is OpenTelemetry's word for a value outside the known set. */
const OTHER = "_OTHER";

/** Keeps event names that hold ids from making endless time series and span names. */
export class EventNames {
  readonly #known = new Set<string>();

  labelOf(event: string): string {
    if (this.#known.has(event)) return event;
    if (this.#known.size >= MAX_EVENT_NAMES || event.length > MAX_EVENT_NAME_CHARS) return OTHER;
    this.#known.add(event);
    return event;
  }
}
