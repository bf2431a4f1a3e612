import type { Attributes, MeterProvider, TextMapPropagator, TracerProvider } from "@opentelemetry/api";
import { loadOptional } from "../../stores/optional.js";
import { invalid } from "../shared/errors.js";
import type { Transport } from "../shared/targets.js";
import { Metrics } from "./metrics.js";
import { Traces, type Api } from "./traces.js";

export interface InstrumentOptions {
  /** These attributes are added to every metric and span. Each different set makes its own time series. */
  readonly attributes?: Attributes;
  /** False records metrics only, and adds no header. The default is true. */
  readonly traces?: boolean;
  /** Each of these three defaults to the global one. */
  readonly meterProvider?: MeterProvider;
  readonly tracerProvider?: TracerProvider;
  readonly propagator?: TextMapPropagator;
}

const hasMethod = (value: unknown, name: string): boolean => typeof Object(value)[name] === "function";
const isRecord = (value: unknown): boolean => typeof value === "object" && value !== null && !Array.isArray(value);

const OPTIONS: Record<string, [expected: string, isValid: (value: unknown) => boolean]> = {
  attributes: ["an object", isRecord],
  traces: ["true or false", (value) => typeof value === "boolean"],
  meterProvider: ["a MeterProvider", (value) => hasMethod(value, "getMeter")],
  tracerProvider: ["a TracerProvider", (value) => hasMethod(value, "getTracer")],
  propagator: ["a TextMapPropagator", (value) => hasMethod(value, "inject") && hasMethod(value, "extract")],
};

/** This is the instrumentation scope of every metric and span. */
const SCOPE = "socketgd";
const metricsByProvider = new WeakMap<MeterProvider, Metrics>();
const instrumented = new WeakSet<Transport>();

function check(target: Transport, options: InstrumentOptions): void {
  if (!hasMethod(target, "observe") || !hasMethod(target, "stats")) throw invalid("Pass a SocketGD or a hub.");
  if (instrumented.has(target)) throw invalid("It is instrumented already. Call what instrument() returned first.");
  if (!isRecord(options)) throw invalid("Pass the options as an object.");
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(OPTIONS, name))
      throw invalid(`Unknown option "${name}". Use: ${Object.keys(OPTIONS).join(", ")}.`);
    const [expected, isValid] = OPTIONS[name];
    if (value !== undefined && !isValid(value)) throw invalid(`Set ${name} to ${expected}.`);
  }
}

function metricsOf(provider: MeterProvider): Metrics {
  const metrics = metricsByProvider.get(provider) ?? new Metrics(provider.getMeter(SCOPE));
  metricsByProvider.set(provider, metrics);
  return metrics;
}

function startTraces(api: Api, target: Transport, metrics: Metrics, options: InstrumentOptions): (() => void)[] {
  const { tracerProvider = api.trace, propagator = api.propagation, attributes } = options;
  const traces = new Traces(api, tracerProvider.getTracer(SCOPE), propagator, metrics.eventNames, { ...attributes });
  return [target.observe(traces), () => traces.endOpenSpans()];
}

/** Reports a SocketGD's or a hub's metrics and traces. Returns the function that stops it, as a hub's close does. */
export function instrument(target: Transport, options: InstrumentOptions = {}): () => void {
  check(target, options);
  const api = loadOptional<Api>("@opentelemetry/api", "socketgd/opentelemetry");
  const attributes = { ...options.attributes };
  const metrics = metricsOf(options.meterProvider ?? api.metrics.getMeterProvider());
  const undo = [
    metrics.gauges.add(target, attributes),
    target.observe(metrics.observer(attributes)),
    ...(options.traces === false ? [] : startTraces(api, target, metrics, options)),
    () => instrumented.delete(target),
  ];
  const stop = (): void => undo.splice(0).forEach((step) => step());
  instrumented.add(target);
  if ("signal" in target) {
    target.signal.addEventListener("abort", stop);
    undo.push(() => target.signal.removeEventListener("abort", stop));
  }
  return stop;
}
