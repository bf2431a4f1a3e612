import { SocketGDError } from "../../index.js";
import { macroFailure } from "./limits.js";
import { escapeXml } from "./xml.js";

export type Escape = "none" | "url" | "header" | "filename" | "xml";

/** `before` is the result so far, and `after` the template's text up to the next macro. */
type Escaper = (text: string, before: string, after: string) => string;

interface Escaping {
  readonly value: Escaper;
  /** This escaper is for a failed macro that is left in place. It changes only what would do harm. */
  readonly leftover: Escaper;
}

const IN_AUTHORITY = /^\s*(?:(?:https?|wss?|ftp):[/\\]*|(?:[a-z][a-z\d+.-]*:)?[/\\]{2,})[^/\\?#]*$/i;
const DOT_SEGMENT = /^(?:\.|%2e){1,2}$/i;
const DEVICE = /^(?:con|prn|aux|nul|com\d|lpt\d) *(?:\.|$)/i;

function percentEncode(text: string): string {
  const encoded = encodeURIComponent(text.replace(/\p{Surrogate}/gu, "\uFFFD"));
  return encoded.replace(/[!'()*]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Returns the path segment that the text lands in. Harmless pieces can add up to `..`. */
function segmentAround(text: string, before: string, after: string, end: RegExp): string {
  const start = Math.max(before.lastIndexOf("/"), before.lastIndexOf("\\")) + 1;
  return before.slice(start) + text + after.split(end, 1)[0];
}

function placeInUrl(text: string, before: string, after: string): string {
  if (/[?#]/.test(before)) return text;
  if (IN_AUTHORITY.test(before) || /^[^/]*:[/\\]{2}/.test(before.includes("/") ? "" : after)) {
    throw new SocketGDError(
      "TEMPLATE_INVALID",
      "A macro cannot stand in a URL's scheme, host or port. Write them out.",
    );
  }
  // URL parsers resolve these even when they are percent-encoded, so there is no way to escape them.
  const climbs = DOT_SEGMENT.test(segmentAround(text, before, after, /[/\\?#]/).trim());
  const becomesRoot = text === "" && /^[/\\]?$/.test(before) && /^[/\\]/.test(after);
  if (climbs || becomesRoot) throw macroFailure("The value would change the URL's path. Put it in the query.");
  return text;
}

function inHeader(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, " ").replace(/[^\x20-\xff]+/g, percentEncode);
}

function inFileName(value: string, before: string, after: string): string {
  const text = value.replace(/[/\\:*?"<>|\p{Cc}\p{Surrogate}\u202a-\u202e\u2066-\u2069]/gu, "_");
  const segment = segmentAround(text, before, after, /[/\\]/);
  // Windows ignores trailing dots and spaces, and an empty first folder would make the path absolute.
  if (/^[. ]*$/.test(segment) && (segment !== "" || after !== "")) return "_".repeat(text.length || 1);
  return DEVICE.test(segment) ? `_${text}` : text;
}

export const ESCAPES: Record<Escape, Escaping> = {
  none: { value: (text) => text, leftover: (text) => text },
  url: {
    value: (text, before, after) => placeInUrl(percentEncode(text), before, after),
    leftover: (text, before, after) => placeInUrl(text.replace(/[/\\?#&]/g, percentEncode), before, after),
  },
  header: { value: inHeader, leftover: inHeader },
  filename: { value: inFileName, leftover: inFileName },
  xml: { value: escapeXml, leftover: escapeXml },
};
