import { copyOf, toBase64 } from "../protocol/bytes.js";

/** URL-safe. `getRandomValues`, unlike `randomUUID`, exists on plain-http origins. */
export function randomId(bytes = 12): string {
  const text = toBase64(crypto.getRandomValues(new Uint8Array(bytes)));
  return copyOf(text.replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, ""));
}

export function randomNonce(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0] || 1;
}
