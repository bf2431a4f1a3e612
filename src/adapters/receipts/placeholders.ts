import { SocketGDError } from "../../index.js";
import { checkHeaders } from "../delivery/index.js";
import { invalid } from "../shared/errors.js";

export type Values = Readonly<Record<string, unknown>>;

const PLACEHOLDER = /\{!([^{}]+)\}/g;
/** A name that comes from a message may not be one that changes what the request means, or who it is from. */
const GUARDED_HEADER =
  /^(host|authorization|cookie|connection|upgrade|expect|te|trailer|transfer-encoding|keep-alive|forwarded|soapaction|idempotency-key|interchange-id|x-api-key|(content|proxy|x-forwarded|x-http|x-method|x-original)-.*)$/i;

function ownValue(source: unknown, path: readonly string[]): unknown {
  return path.reduce<unknown>(
    (value, name) =>
      typeof value === "object" && value && Object.hasOwn(value, name) ? (value as Values)[name] : undefined,
    source,
  );
}

/** Takes each value from the first source that has it. A dotted name reaches into objects. */
export function fill(template: string, sources: readonly unknown[], escape = (text: string): string => text): string {
  return template.replace(PLACEHOLDER, (placeholder, name: string) => {
    const found = sources.map((source) => ownValue(source, [name]) ?? ownValue(source, name.split(".")));
    const value = found.find((each) => each != null);
    if (value instanceof Date) return escape(value.toISOString());
    if (["string", "number", "boolean", "bigint"].includes(typeof value)) return escape(String(value));
    const text = `${placeholder} has no text or number to stand for it. Put one in the message, or pass it in the call.`;
    throw new SocketGDError("PLACEHOLDER_MISSING", text, { delivered: "no" });
  });
}

export function fillQuery(template: string, sources: readonly unknown[]): string {
  // Going through UTF-8 replaces half a surrogate pair, which encodeURIComponent would throw on.
  return fill(template.replace(/^[?&]/, ""), sources, (text) => encodeURIComponent(Buffer.from(text).toString()));
}

/** Reads "Name:value|Name:value", or an object. */
export function headerPairs(headers: string | Readonly<Record<string, string>> = {}): [string, string][] {
  if (typeof headers !== "string") {
    return Object.entries(headers).flatMap(([name, value]) => (value == null ? [] : [[name, String(value)]]));
  }
  return headers.split("|").map((pair) => {
    const colon = pair.indexOf(":");
    if (colon < 1) throw invalid('Write headers as "Name:value|Name:value", or as an object.');
    return [pair.slice(0, colon).trim(), pair.slice(colon + 1).trim()];
  });
}

export const hasPlaceholder = (text: string): boolean => text.includes("{!");

export function fillHeaders(pairs: [string, string][], sources: readonly unknown[]): Record<string, string> {
  const taken = new Set(pairs.map(([name]) => name.toLowerCase()));
  const filled = pairs
    .filter((pair) => pair.some(hasPlaceholder))
    .map(([template, value]): [string, string] => {
      const name = fill(template, sources);
      if (hasPlaceholder(template) && (GUARDED_HEADER.test(name) || taken.has(name.toLowerCase()))) {
        throw invalid(`${template} may not stand for the header "${name}". Use another value.`);
      }
      taken.add(name.toLowerCase());
      return [name, fill(value, sources)];
    });
  const headers = Object.fromEntries(filled);
  checkHeaders(headers);
  return headers;
}
