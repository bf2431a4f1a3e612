import { randomUUID } from "node:crypto";
import { TEMPLATE_LIMITS, tooDeep, unreadable } from "./limits.js";

/** This prefix marks a number that stays text, because a double would change it: a 64-bit id, or the price 1.50. */
const EXACT = randomUUID();
const QUOTED_EXACT = new RegExp(`"${EXACT}([^"]+)"`, "g");

function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
  return at + 1;
}

/** The scan also refuses deep nesting, before anything is built. */
function markExactNumbers(text: string): string {
  const token = /["[\]{}]|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/g;
  let marked = "";
  let copied = 0;
  let level = 0;
  for (let match; (match = token.exec(text));) {
    const [found] = match;
    if (found === '"') token.lastIndex = endOfString(text, match.index);
    else if (found === "]" || found === "}") level--;
    else if (found === "[" || found === "{") level++;
    else if (String(Number(found)) !== found) {
      marked += `${text.slice(copied, match.index)}"${EXACT}${found}"`;
      copied = token.lastIndex;
    }
    if (level > TEMPLATE_LIMITS.maxNestingLevels) throw tooDeep();
  }
  return marked + text.slice(copied);
}

/** Only `jsonText` may turn the result into text, because the result can hold marked numbers. */
export function parseJson(text: string): unknown {
  const marked = markExactNumbers(text);
  try {
    const plain: unknown = JSON.parse(text);
    return marked === text ? plain : JSON.parse(marked);
  } catch (error) {
    // The parser's own message quotes the content, which may be secret.
    const where = /at position \d+/.exec((error as Error).message)?.[0];
    throw unreadable(`is not valid JSON${where ? ` ${where}` : ""}. Pass JSON, XML or an object.`);
  }
}

/** Returns a string, number or boolean as it was written, and an object or array as JSON. */
export function jsonText(value: unknown): string {
  if (typeof value === "string") return value.startsWith(EXACT) ? value.slice(EXACT.length) : value;
  if (typeof value !== "object") return String(value);
  const levels = new Map<unknown, number>();
  let text: string | undefined;
  try {
    text = JSON.stringify(value, function (this: unknown, _, inner: unknown) {
      if (typeof inner === "bigint") return `${EXACT}${inner}`;
      if (typeof inner !== "object" || !inner) return inner;
      const level = (levels.get(this) ?? 0) + 1;
      if (level > TEMPLATE_LIMITS.maxNestingLevels) throw tooDeep();
      levels.set(inner, level);
      return inner;
    });
  } catch (cause) {
    if (!(cause instanceof TypeError)) throw cause;
  }
  if (text === undefined) throw unreadable("cannot be written as JSON. Name a value inside it.");
  return text.startsWith('"') ? jsonText(JSON.parse(text)) : text.replace(QUOTED_EXACT, "$1");
}
