import { createRequire } from "node:module";
import { SocketGDError } from "../../index.js";

export type Api = typeof import("@opentelemetry/api");

/** The instrumentation scope of every metric and span. */
export const SCOPE = "socketgd";

const PACKAGE = "@opentelemetry/api";

/** Loaded on first use, so that a missing peer dependency is an error that says what to install. */
export function loadApi(): Api {
  // The CommonJS build has no import.meta.url.
  const load = createRequire(import.meta.url || __filename);
  try {
    return load(PACKAGE) as Api;
  } catch (cause) {
    const text = `socketgd/opentelemetry needs the package "${PACKAGE}", which could not be loaded.`;
    throw new SocketGDError("MISSING_DEPENDENCY", `${text} Run: npm install ${PACKAGE}`, { cause });
  }
}
