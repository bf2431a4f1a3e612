// A frame as the argument of a socket.io event, and back.
import { forParser, isBinary, toBase64, viewOf } from "../../protocol/bytes.js";
import { expectOfPeer } from "../../protocol/errors.js";
import { decodeFrame, decodeText, type Frame, type FrameBytes } from "../../protocol/frames.js";

/** Binary costs socket.io a second packet, so a frame up to this size goes as base64 text. */
const MAX_TEXT_FRAME_BYTES = 1024;
/** Polling sends binary as base64 anyway, and the second packet costs it a request. */
const MAX_POLLED_TEXT_FRAME_BYTES = 32_768;

function bytesOf(payload: unknown): Uint8Array {
  expectOfPeer(isBinary(payload), "it is neither text nor binary");
  return viewOf(payload);
}

export function payloadOf(frame: FrameBytes, isPolling: boolean): unknown {
  if (Array.isArray(frame)) return frame.map(forParser);
  return frame.length > (isPolling ? MAX_POLLED_TEXT_FRAME_BYTES : MAX_TEXT_FRAME_BYTES)
    ? forParser(frame)
    : toBase64(frame);
}

export function readFrame(payload: unknown): Frame {
  if (typeof payload === "string") return decodeText(payload);
  return decodeFrame(Array.isArray(payload) && payload.length > 0 ? payload.map(bytesOf) : bytesOf(payload));
}
