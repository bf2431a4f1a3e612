import { textOf } from "./errors.js";

export interface RepliedFailure {
  readonly code: string;
  readonly message: string;
}

/** A receiver of records acks a failure, because its reply carries links too. Returns the failure in such a reply. */
export function failureInReply(reply: unknown): RepliedFailure | undefined {
  const response = reply as { publishStatus?: unknown; error?: { code?: unknown } } | null | undefined;
  if (response?.publishStatus !== "FAILURE") return undefined;
  const code = response.error?.code;
  return {
    code: typeof code === "string" ? code : "PUBLISH_FAILED",
    message: textOf(response.error ?? "The receiver gave no reason."),
  };
}
