import type { Attributes, Counter, Histogram, Meter } from "@opentelemetry/api";
import type { ObservedMessage, Observer } from "../../index.js";
import { EventNames } from "./event-names.js";
import { Gauges } from "./gauges.js";

/** The SDK's own buckets are made for milliseconds. */
const BUCKETS_SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

/** Metrics holds the instruments of one meter provider, which every transport that reports to it shares. */
export class Metrics {
  readonly eventNames = new EventNames();
  readonly gauges: Gauges;
  readonly #sent: Counter;
  readonly #resent: Counter;
  readonly #delivered: Counter;
  readonly #duplicates: Counter;
  readonly #undeliverable: Counter;
  readonly #ackDuration: Histogram;
  readonly #commitDuration: Histogram;

  constructor(meter: Meter) {
    const counter = (name: string, description: string): Counter =>
      meter.createCounter(name, { unit: "{message}", description });
    const histogram = (name: string, description: string): Histogram =>
      meter.createHistogram(name, { unit: "s", description, advice: { explicitBucketBoundaries: BUCKETS_SECONDS } });
    this.gauges = new Gauges(meter);
    this.#sent = counter("socketgd.messages.sent", "First transmissions");
    this.#resent = counter("socketgd.messages.resent", "Later transmissions");
    this.#delivered = counter("socketgd.messages.delivered", "Deliveries to a listener or a handler");
    this.#duplicates = counter("socketgd.messages.duplicates", "Resends that arrived and were dropped");
    this.#undeliverable = counter("socketgd.messages.undeliverable", "Own messages that were rejected or given up");
    this.#ackDuration = histogram("socketgd.ack.duration", "From a message's first transmission to its ack");
    this.#commitDuration = histogram("socketgd.store.commit.duration", "Commits that the store confirmed");
  }

  observer(attributes: Attributes): Observer {
    // The map is weak, because a message that moves to another node with its peer never settles here.
    const sentAt = new WeakMap<ObservedMessage, number>();
    const about = ({ event }: ObservedMessage): Attributes => ({
      ...attributes,
      "socketgd.event": this.eventNames.labelOf(event),
    });
    return {
      transmitted: (message, again) => {
        if (!sentAt.has(message)) sentAt.set(message, performance.now());
        (again ? this.#resent : this.#sent).add(1, about(message));
      },
      settled: (message, { error }) => {
        const startedAt = sentAt.get(message);
        if (error) this.#undeliverable.add(1, { ...about(message), "error.type": error.code });
        else if (startedAt) this.#ackDuration.record((performance.now() - startedAt) / 1000, about(message));
      },
      // Counting at `received` would let the other side use up the labels with names that nobody listens for.
      delivering: (message, deliver) => {
        this.#delivered.add(1, about(message));
        deliver();
      },
      duplicatesDropped: (count) => this.#duplicates.add(count, attributes),
      committed: (durationMs) => this.#commitDuration.record(durationMs / 1000, attributes),
    };
  }
}
