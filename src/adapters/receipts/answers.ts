// Reads a callout's answer. What cannot be parsed without a change stays text, and what is not text stays bytes.
import type { HttpAnswer, HttpResponse } from "../delivery/index.js";
import { textOf } from "../shared/errors.js";
import { parseXml } from "../templates/index.js";
import { charsetIn, claimsText, isText, textIn } from "./answer-text.js";
import { isNode, type BodyOptions } from "./bodies.js";
import { parseExactJson } from "./exact-json.js";

export const RESPONSE_FORMS = ["parsed", "text", "bytes"] as const;

export interface AnswerOptions {
  /** This is the form of `response.body`. The default is "parsed". */
  readonly responseAs?: (typeof RESPONSE_FORMS)[number];
}

interface Reading {
  readonly body: unknown;
  readonly comment?: string;
}

const MAX_FAULT_LENGTH = 4096;
const MAX_NESTING_LEVELS = 200;

const child = (node: unknown, name: string): unknown => (isNode(node) ? node[name] : undefined);
const ownText = (node: unknown): string => String((isNode(node) ? node["#text"] : node) ?? "").trim();
const soapBodyOf = (document: unknown): unknown => child(child(document, "Envelope"), "Body");

/** A stored row renames the key `__proto__`, replaces half a surrogate pair, and is written by recursion. */
function isStorable(value: unknown, level = 1): boolean {
  if (typeof value === "string") return !/\p{Surrogate}/u.test(value);
  if (!isNode(value)) return true;
  if (level > MAX_NESTING_LEVELS || Object.hasOwn(value, "__proto__")) return false;
  return Object.entries(value).every(([key, inner]) => isStorable(key) && isStorable(inner, level + 1));
}

function unreadable(response: HttpResponse): Reading {
  return { body: response.body, comment: `The answer cannot be read as ${charsetIn(response)}, and is kept as bytes.` };
}

function parsed(response: HttpResponse): Reading {
  const text = textIn(response);
  if (text === undefined) return claimsText(response) ? unreadable(response) : { body: response.body };
  const unparsed = isText(response, text) ? text : response.body;
  const start = text.trimStart()[0];
  if (!["<", "[", "{", '"'].includes(start)) return { body: unparsed };
  try {
    return { body: start === "<" ? parseXml(text, { removeNamespaces: true }) : parseExactJson(text) };
  } catch (cause) {
    if (!/json|xml/i.test(response.headers["content-type"] ?? "")) return { body: unparsed };
    // The JSON parser's own message quotes the answer, and a comment may be logged.
    return { body: unparsed, comment: start === "<" ? textOf(cause) : "The answer is not valid JSON." };
  }
}

/** Returns what a status shows of an answer. */
export function shownAnswer(answer: HttpAnswer, { responseAs }: AnswerOptions): Reading {
  if (answer.unread) return { body: answer.body, comment: `The answer could not be had: ${answer.unread.message}` };
  if (responseAs === "bytes") return { body: answer.body };
  if (responseAs === "text") {
    const text = textIn(answer);
    return text === undefined ? unreadable(answer) : { body: text };
  }
  const reading = parsed(answer);
  if (reading.body instanceof Uint8Array) return reading;
  if (isStorable(reading.body)) return { ...reading, body: soapBodyOf(reading.body) ?? reading.body };
  return { body: textIn(answer), comment: "The store would change the parsed answer, so it is kept as text." };
}

/** SOAP 1.1 has one text. SOAP 1.2 has one for each language, of which English is preferred. */
function faultText(fault: unknown): string {
  const reasons = [child(child(fault, "Reason"), "Text")].flat();
  const english = reasons.find((reason) => /^en\b/i.test(ownText(child(reason, "@lang"))));
  const codes = [child(fault, "faultcode"), child(child(fault, "Code"), "Value")];
  const said = [child(fault, "faultstring"), english, ...reasons, ...codes].map(ownText).find(Boolean);
  return said?.slice(0, MAX_FAULT_LENGTH) ?? "A SOAP fault with no text.";
}

/** Returns why the answer fails its request whatever the status, if it does. */
export function faultIn(response: HttpResponse, format: BodyOptions["format"]): string | undefined {
  const { body, comment } = parsed(response);
  const soapBody = soapBodyOf(body);
  const fault = child(soapBody, "Fault");
  if (fault !== undefined) return faultText(fault);
  const isEmpty = typeof body === "string" && body.trim() === "";
  if (format !== "soap" || soapBody !== undefined || isEmpty || response.status >= 300) return undefined;
  // A login page with the status 200, or a fault that cannot be read, is not a success.
  return `The answer is not a SOAP envelope.${comment ? ` ${comment}` : ""}`;
}
