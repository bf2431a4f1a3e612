import { toJson } from "../shared/encoding.js";
import { textOf } from "../shared/errors.js";
import { cut } from "./text.js";

export interface Content {
  /** A host of external content gets this. */
  readonly whole: string | Uint8Array;
  /** A record holds this much of it. */
  readonly text: string;
  readonly encoding: "utf-8" | "base64";
  readonly extension: string;
  /** Base64 has no room for a mark, so binary content that was cut says here how long it was. */
  readonly cutFromBytes?: number;
}

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

function textContent(whole: string, maxLength: number): Content {
  const first = /\S/.exec(whole)?.[0];
  const extension = first === "<" ? "xml" : first === "{" || first === "[" ? "json" : "txt";
  return { whole, text: cut(whole, maxLength), encoding: "utf-8", extension };
}

function bytesContent(whole: Uint8Array, maxLength: number): Content {
  try {
    return textContent(utf8.decode(whole), maxLength);
  } catch {
    const fitting = Buffer.from(whole.subarray(0, Math.floor(maxLength / 4) * 3));
    const cutFromBytes = fitting.length < whole.length ? whole.length : undefined;
    return { whole, text: fitting.toString("base64"), encoding: "base64", extension: "bin", cutFromBytes };
  }
}

export function contentOf(content: unknown, maxLength: number): Content | undefined {
  if (content === undefined) return undefined;
  if (content instanceof ArrayBuffer) return bytesContent(new Uint8Array(content), maxLength);
  if (ArrayBuffer.isView(content)) {
    return bytesContent(new Uint8Array(content.buffer, content.byteOffset, content.byteLength), maxLength);
  }
  try {
    return textContent(typeof content === "string" ? content : toJson(content), maxLength);
  } catch (cause) {
    return textContent(`(not shown: ${textOf(cause)})`, maxLength);
  }
}
