// UTF-8 for the page's MessagePack.
// Jest's jsdom asks for the `browser` build, and has Node's Buffer but neither TextEncoder nor TextDecoder.
const encoder = typeof TextEncoder === "function" ? new TextEncoder() : undefined;
const decoder = typeof TextDecoder === "function" ? new TextDecoder() : undefined;

export const encodeText = (text: string): Uint8Array => (encoder ? encoder.encode(text) : globalThis.Buffer.from(text));

export const decodeText = (bytes: Uint8Array): string =>
  decoder ? decoder.decode(bytes) : globalThis.Buffer.from(bytes).toString();
