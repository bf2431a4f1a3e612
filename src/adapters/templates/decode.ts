import { SocketGDError } from "../../index.js";
import { TEMPLATE_LIMITS, unreadable } from "./limits.js";

export type Encoded = string | ArrayBufferView | ArrayBuffer;

const DECLARATION = /^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']/;

export function isEncoded(content: unknown): content is Encoded {
  return typeof content === "string" || ArrayBuffer.isView(content) || content instanceof ArrayBuffer;
}

/** JSON and XML both start with an ASCII character, so the zero bytes show UTF-16 that has no mark. */
function encodingOf(bytes: Uint8Array): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return "utf-16be";
  const declared = DECLARATION.exec(String.fromCharCode(...bytes.subarray(0, 256)))?.[1];
  // .NET's StringWriter declares UTF-16 in text that is then saved as UTF-8.
  return declared === undefined || /^(utf-?16|unicode)/i.test(declared) ? "utf-8" : declared;
}

function bytesOf(content: ArrayBufferView | ArrayBuffer): Uint8Array {
  if (!ArrayBuffer.isView(content)) return new Uint8Array(content);
  return new Uint8Array(content.buffer, content.byteOffset, content.byteLength);
}

function decodeBytes(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    // Without `stream`, some Node versions read windows-1252 as Latin-1 and lose the euro sign.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (cause) {
    throw unreadable(`cannot be read as ${encoding}. Save it as UTF-8, or declare its encoding if it is XML.`, cause);
  }
}

/** Returns the text of JSON or XML, without its byte-order mark or the space around it. */
export function decodeText(content: Encoded): string {
  const { maxContentBytes } = TEMPLATE_LIMITS;
  const size = typeof content === "string" ? Buffer.byteLength(content) : content.byteLength;
  if (size > maxContentBytes) {
    const text = `The content has ${size} bytes, and the limit is ${maxContentBytes}. Pass only the part that is needed.`;
    throw new SocketGDError("CONTENT_TOO_LARGE", text);
  }
  const text = (typeof content === "string" ? content : decodeBytes(bytesOf(content))).trim();
  if (text === "") throw unreadable("is empty. Pass JSON or XML.");
  return text;
}
