import { createHash, timingSafeEqual } from "node:crypto";
import type { CaprizaConfig } from "./config.js";
import { ConnectorError, invalid } from "./errors.js";
import type { Fields } from "./types.js";

export type ApiCredentials = CaprizaConfig["creds"];

/** Returns the `auth` option for the connector's socket.io client. */
export function connectorAuth({ connectorId, creds }: CaprizaConfig): ApiCredentials & { connectorId: string } {
  return { connectorId, apiKey: creds.apiKey, apiSecret: creds.apiSecret };
}

function sameText(given: unknown, expected: unknown): boolean {
  // Digests have one length, so the comparison does not give the secret's away.
  const digest = (value: unknown): Buffer =>
    createHash("sha256")
      .update(typeof value === "string" ? value : "", "utf16le")
      .digest();
  return timingSafeEqual(digest(given), digest(expected)) && typeof expected === "string" && expected !== "";
}

/** Compares key and secret in constant time. A missing or empty one never matches. */
export function checkCredentials(given: unknown, expected: ApiCredentials | null | undefined): boolean {
  const { apiKey, apiSecret } = (given ?? {}) as Fields;
  const matches = [sameText(apiKey, expected?.apiKey), sameText(apiSecret, expected?.apiSecret)];
  return !matches.includes(false);
}

type Found = ApiCredentials | null | undefined;

/** Makes a hub's `identify`. It names a socket by its connector id, if it has the credentials that `lookup` gives. */
export function identifyConnector(
  lookup: (connectorId: string) => Found | PromiseLike<Found>,
): (socket: unknown) => Promise<string> {
  if (typeof lookup !== "function") throw invalid("Pass a function from a connector's id to { apiKey, apiSecret }.");
  return async (socket) => {
    const auth: Fields = (socket as Fields).handshake?.auth ?? {};
    const { connectorId } = auth;
    if (checkCredentials(auth, typeof connectorId === "string" ? await lookup(connectorId) : null)) return connectorId;
    throw new ConnectorError("REFUSED", "The connector's id, key or secret is wrong.");
  };
}
