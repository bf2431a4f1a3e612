import { render, type TemplateContext } from "../templates/index.js";
import type { Destination } from "./destinations.js";
import type { OutgoingRecord } from "./types.js";

const hasMacro = (text: string): boolean => text.includes("{");

export function templatesOf(destination: Destination | undefined): string[] {
  if (typeof destination !== "object" || "peer" in destination) return [];
  if ("directory" in destination) return [destination.fileName];
  return [destination.url, ...Object.values(destination.headers ?? {}).map(String)];
}

/** Fills a destination's templates for one record. Fixed text is left out, and so stays out of the store. */
export function addressOf(
  destination: Destination,
  context: TemplateContext,
): Pick<OutgoingRecord, "url" | "headers" | "fileName"> {
  if (typeof destination === "function" || "peer" in destination) return {};
  if ("directory" in destination) return { fileName: render(destination.fileName, context, { escape: "filename" }) };
  const filled = Object.entries(destination.headers ?? {})
    .filter(([, value]) => hasMacro(String(value)))
    .map(([name, value]) => [name, render(value, context, { escape: "header" })]);
  return {
    ...(hasMacro(destination.url) && { url: render(destination.url, context, { escape: "url" }) }),
    ...(filled.length > 0 && { headers: Object.fromEntries(filled) as Record<string, string> }),
  };
}
