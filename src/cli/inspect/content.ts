import type { Headers } from "../../protocol/codec.js";
import { isSecret } from "../../transport/observers.js";

const MAX_CONTENT_CHARS = 10_000;

export interface Content {
  readonly secret: boolean;
  readonly data?: unknown;
  readonly headers?: unknown;
}

/** This function is the only way for a payload or a header to reach the output. */
export function contentOf(data: unknown, headers: Readonly<Headers> | undefined, wanted: boolean): Content {
  const secret = isSecret(headers);
  return secret || !wanted ? { secret } : { secret, data: bounded(data), headers: bounded(headers ?? {}) };
}

export function contentLines({ secret, data, headers }: Content): string[] {
  if (secret) return ["  data     (secret)"];
  if (headers === undefined) return [];
  return [`  data     ${JSON.stringify(data) ?? "(none)"}`, `  headers  ${JSON.stringify(headers)}`];
}

function bounded(value: unknown): unknown {
  const plain = asJson(value);
  const text = JSON.stringify(plain) ?? "";
  return text.length > MAX_CONTENT_CHARS ? { $truncated: text.slice(0, MAX_CONTENT_CHARS) } : plain;
}

/** Spells out what a message can carry and JSON cannot. */
function asJson(value: unknown): unknown {
  if (typeof value === "bigint") return { $bigint: String(value) };
  if (typeof value === "number" && !Number.isFinite(value)) return { $number: String(value) };
  if (typeof value !== "object" || value === null || value instanceof Date) return value;
  if (value instanceof Uint8Array) return { $base64: Buffer.from(value).toString("base64") };
  if (Array.isArray(value)) return value.map(asJson);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, asJson(item)]));
}
