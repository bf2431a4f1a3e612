import { userInfoOf } from "../shared/http-agent.js";
import { textOf } from "../shared/errors.js";
import { codeOf, ConnectorError, type Failure } from "./errors.js";
import type { Fields } from "./types.js";

const HIDDEN = "[redacted]";
const SECRET_KEY = /pass(word|wd|phrase|$)|pwd|secret|token|credential|creds|authorization|api.?key|private.?key/i;
/** Shorter values would match all over ordinary text. */
const MIN_SECRET_LENGTH = 3;
const MAX_LEVELS = 12;
const MAX_MESSAGE_LENGTH = 4096;

function leavesOf(value: unknown, wanted: boolean, level = 0): string[] {
  if (typeof value === "string") return wanted ? [value] : [];
  if (typeof value === "number") return wanted ? [String(value)] : [];
  if (value instanceof Uint8Array) return wanted ? [Buffer.from(value).toString()] : [];
  if (typeof value !== "object" || !value || level > MAX_LEVELS) return [];
  return Object.entries(value).flatMap(([key, inner]) => leavesOf(inner, wanted || SECRET_KEY.test(key), level + 1));
}

/** Returns the spellings that an HTTP client's error is likely to quote. */
function spellingsOf(values: string[]): string[] {
  const base64 = (text: string): string => Buffer.from(text).toString("base64");
  const few = values.slice(0, 8);
  const basicAuth = few.flatMap((user) => few.map((password) => base64(`${user}:${password}`)));
  const spell = (text: string): string[] => {
    const wellFormed = Buffer.from(text).toString();
    const form = new URLSearchParams({ v: text }).toString().slice(2);
    return [text, encodeURIComponent(wellFormed), form, JSON.stringify(text).slice(1, -1), base64(text)];
  };
  return [...new Set([...values.filter(({ length }) => length >= MIN_SECRET_LENGTH).flatMap(spell), ...basicAuth])];
}

/** Returns every value in `source`. */
export const allValuesOf = (source: unknown): string[] => spellingsOf(leavesOf(source, true));

/** Returns a config's values under keys such as `password`, and the secrets of its connection to the backend. */
export function secretValuesOf(config: Fields): string[] {
  const { tls, proxy } = config.caprizaConfig ?? {};
  const userInfo = userInfoOf(proxy) ?? "";
  const connection = [tls?.key, userInfo, userInfo.slice(userInfo.indexOf(":") + 1)];
  return spellingsOf([...leavesOf(config, false), ...leavesOf(connection, true).filter(Boolean)]);
}

/** Returns every value, and the host of each URL, which is the part that a network error quotes. */
export function systemValuesOf(systemConfig: Fields): string[] {
  const texts = leavesOf(systemConfig, true).filter((text) => !/^\d{1,3}$/.test(text));
  const urls = texts.filter((text) => URL.canParse(text)).map((text) => new URL(text));
  return spellingsOf([...texts, ...urls.flatMap((url) => [url.host, url.hostname, url.password]).filter(Boolean)]);
}

export function redactText(text: string, secrets: readonly string[]): string {
  // The longest goes first, or a secret that holds another would be left half shown.
  const present = secrets.filter((secret) => text.includes(secret)).sort((a, b) => b.length - a.length);
  return present.reduce((result, secret) => result.replaceAll(secret, HIDDEN), text);
}

/** Returns a copy that is safe to log. */
export function redact(value: unknown, secrets: readonly string[], parents: unknown[] = []): unknown {
  if (typeof value === "string") return redactText(value, secrets);
  if (typeof value === "number") return secrets.includes(String(value)) ? HIDDEN : value;
  if (typeof value !== "object" || !value || value instanceof Date) return value;
  if (ArrayBuffer.isView(value)) return `[${value.byteLength} bytes]`;
  if (parents.includes(value) || parents.length > MAX_LEVELS / 2) return "[nested]";
  const inside = (inner: unknown): unknown => redact(inner, secrets, [...parents, value]);
  if (Array.isArray(value)) return value.map(inside);
  const copy = Object.fromEntries(
    Object.entries(value).map(([key, inner]) => [key, SECRET_KEY.test(key) ? HIDDEN : inside(inner)]),
  );
  if (!(value instanceof Error)) return copy;
  const error = new Error(redactText(value.message, secrets), value.cause ? { cause: inside(value.cause) } : {});
  return Object.assign(error, copy, { stack: inside(value.stack) });
}

/** Returns as much of a thrown value as may leave the machine. */
export function failureOf(thrown: unknown, secrets: readonly string[]): Failure {
  const code = codeOf(thrown);
  return {
    error: secrets.includes(code) ? "TASK_FAILED" : code,
    message: redactText(textOf(thrown), secrets).slice(0, MAX_MESSAGE_LENGTH),
    ...(thrown instanceof ConnectorError && thrown.approval && { approval: thrown.approval }),
  };
}
