// UTF-8 for the page's MessagePack.
// Jest's jsdom and React Native may lack TextEncoder and TextDecoder. The URI functions know UTF-8 too.
import { asBadFrame } from "../../src/protocol/errors.js";

const encoder = typeof TextEncoder === "function" ? new TextEncoder() : undefined;
const decoder = typeof TextDecoder === "function" ? new TextDecoder() : undefined;

/** Well below what any engine takes as arguments of one call. */
const PIECE_BYTES = 8192;

export function encodeText(text: string): Uint8Array {
  if (encoder) return encoder.encode(text);
  const wellFormed = text.replace(/[\ud800-\udfff]/gu, "\ufffd");
  return Uint8Array.from(unescape(encodeURIComponent(wellFormed)), (char) => char.charCodeAt(0));
}

export function decodeText(bytes: Uint8Array): string {
  if (decoder) return decoder.decode(bytes);
  let escaped = "";
  for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
    escaped += escape(String.fromCharCode(...bytes.subarray(at, at + PIECE_BYTES)));
  }
  return asBadFrame(() => decodeURIComponent(escaped));
}
