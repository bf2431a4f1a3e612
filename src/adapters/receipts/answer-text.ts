// Decides whether a callout's answer is text, and reads it in its charset.
import type { HttpResponse } from "../delivery/index.js";
import { charsetOf } from "../shared/encoding.js";

const TEXT_TYPE = /^text\/|^[^;]*[/+-](json|xml)\s*(;|$)/i;
const BINARY_TYPE = /^(image|audio|video|font)\/|^application\/(octet-stream|pdf|g?zip|cbor|.*(protobuf|msgpack))/i;
const CONTROL_CHARACTER = /[^\P{Cc}\t\n\r]/u;
const XML_DECLARATION = /^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})["']/;
const MARKS = Object.entries({ efbbbf: "utf-8", fffe0000: "utf-32le", fffe: "utf-16le", feff: "utf-16be" });

/** A byte-order mark overrules the header, and the header overrules an XML declaration, as in RFC 7303. */
export function charsetIn({ body, headers }: HttpResponse): string {
  const start = body.toString("hex", 0, 4);
  const marked = MARKS.find(([mark]) => start.startsWith(mark))?.[1];
  const stated = marked ?? charsetOf(headers["content-type"]);
  if (stated !== undefined && stated !== "utf-16") return stated;
  // JSON and XML start with an ASCII character, so a zero byte shows UTF-16 and its order.
  if (body[0] === 0 && body[1] > 0) return "utf-16be";
  if (stated || (body[0] > 0 && body[1] === 0)) return "utf-16le";
  const declared = XML_DECLARATION.exec(body.toString("latin1", 0, 256))?.[1];
  // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
  return declared === undefined || /^(utf-?16|unicode)/i.test(declared) ? "utf-8" : declared;
}

/** Returns undefined if the charset is not known, or the bytes are not valid in it. */
export function textIn(response: HttpResponse): string | undefined {
  try {
    const decoder = new TextDecoder(charsetIn(response), { fatal: true });
    // Without `stream`, some Node versions read windows-1252 as Latin-1 and lose the euro sign.
    return decoder.decode(response.body, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}

export const claimsText = ({ headers }: HttpResponse): boolean => TEXT_TYPE.test(headers["content-type"] ?? "");

/** Binary data can happen to be valid in a charset, so an answer of an unknown type has to look like text as well. */
export function isText(response: HttpResponse, text: string): boolean {
  if (text === "" || claimsText(response)) return true;
  const type = response.headers["content-type"] ?? "";
  if (BINARY_TYPE.test(type) || CONTROL_CHARACTER.test(text)) return false;
  return charsetOf(type) !== undefined || charsetIn(response) === "utf-8";
}
