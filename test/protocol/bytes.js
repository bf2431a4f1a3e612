import { expect } from "vitest";
import { bundle } from "../../src/protocol/msgpack.js";

export const BAD_FRAME = expect.objectContaining({ name: "SocketGDError", code: "BAD_FRAME" });
export const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
/** A data frame with one message. */
export const withBody = (body) => bundle([1, 0, 1, 0, false, 0, 0, [], [], [], [[0, 1, null, 0, false]], null], [body]);
