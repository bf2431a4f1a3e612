import { SocketGDError } from "../../index.js";

export const TEMPLATE_LIMITS = Object.freeze({
  maxTemplateChars: 65_536,
  maxContentBytes: 8 * 1024 * 1024,
  maxNestingLevels: 100,
  maxResultChars: 8 * 1024 * 1024,
});

export function tooDeep(): SocketGDError {
  const text = `The content is nested more than ${TEMPLATE_LIMITS.maxNestingLevels} levels deep. Flatten it.`;
  return new SocketGDError("CONTENT_TOO_DEEP", text);
}

export function unreadable(reason: string, cause?: unknown): SocketGDError {
  return new SocketGDError("CONTENT_INVALID", `The content ${reason}`, { cause });
}

/** Fails one macro, whose `error` pipe then decides what happens. */
export function macroFailure(reason: string): SocketGDError {
  return new SocketGDError("MACRO_FAILED", reason);
}
