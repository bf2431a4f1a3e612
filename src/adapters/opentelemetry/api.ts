import { loadOptional } from "../../stores/optional.js";

export type Api = typeof import("@opentelemetry/api");

/** The instrumentation scope of every metric and span. */
export const SCOPE = "socketgd";

export function loadApi(): Api {
  return loadOptional<Api>("@opentelemetry/api", "socketgd/opentelemetry");
}
