// socketgd/opentelemetry reports a transport's metrics and traces, through an observer. It records no payload and no
// error text, and it bounds the event names in labels and the spans that are open.
export { instrument } from "./instrument.js";

export type { InstrumentOptions } from "./instrument.js";
