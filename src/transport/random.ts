import { copyOf, toBase64 } from "../protocol/bytes.js";
import { SocketGDError } from "../protocol/errors.js";

/** `Math.random` is no stand-in: whoever guesses a client's id can pose as that client to a hub. */
function fillRandomly<Numbers extends Uint8Array | Uint32Array>(numbers: Numbers): Numbers {
  // `getRandomValues`, unlike `randomUUID`, exists on plain-http origins.
  if (typeof globalThis.crypto?.getRandomValues === "function") return crypto.getRandomValues(numbers);
  throw new SocketGDError(
    "MISSING_DEPENDENCY",
    "socketgd needs crypto.getRandomValues for ids that nobody can guess. " +
      'In React Native, install "react-native-get-random-values" and import it first.',
  );
}

/** URL-safe. */
export function randomId(bytes = 12): string {
  const text = toBase64(fillRandomly(new Uint8Array(bytes)));
  return copyOf(text.replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, ""));
}

export function randomNonce(): number {
  return fillRandomly(new Uint32Array(1))[0] || 1;
}
