import type { Fields } from "../../adapters/connector/types.js";

/** socket.io says only "xhr poll error" or "websocket error", and each transport keeps the cause somewhere else. */
export function connectProblemOf({ message, description, context }: Fields): string {
  const status = typeof description === "number" && description > 0 ? `status ${description}` : undefined;
  const cause = context?.statusText?.message || description?.message || status;
  return cause ? `${message}: ${cause}` : message;
}
