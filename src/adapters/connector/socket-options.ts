// This file makes the options for the connector's own socket. Keys and passwords go into an agent, which polling and
// WebSocket both use, so the options themselves hold none of them.
import { textOf } from "../shared/errors.js";
import { agentFor } from "../shared/http-agent.js";
import { connectorAuth } from "./auth.js";
import { validateConfig, type CaprizaConfig } from "./config.js";
import { ConnectorError } from "./errors.js";
import type { Anything } from "./types.js";

export const PLACEHOLDER_CREDS = { apiKey: "replace-with-the-key", apiSecret: "replace-with-the-secret" };

export interface ConnectorSocketOptions {
  readonly auth: ReturnType<typeof connectorAuth>;
  /** This is an `http.Agent`, which socket.io takes although its types do not say so. */
  readonly agent?: Anything;
}

export function hasPlaceholder({ creds }: CaprizaConfig): boolean {
  return creds.apiKey === PLACEHOLDER_CREDS.apiKey || creds.apiSecret === PLACEHOLDER_CREDS.apiSecret;
}

/** Makes the options from a valid config. `file` is named in errors, which have the code INVALID_CONFIG. */
export function socketOptionsOf(config: CaprizaConfig, file: string): ConnectorSocketOptions {
  const { apiUrl, tls, proxy } = config;
  const refusal = (key: string, problem: string): ConnectorError =>
    new ConnectorError("INVALID_CONFIG", `${file}: caprizaConfig.${key}: ${problem}`);
  if (hasPlaceholder(config)) throw refusal("creds", "replace the placeholders with your backend's key and secret.");
  if (tls?.cert && !/^(https|wss):/.test(new URL(apiUrl).protocol)) throw refusal("tls", "needs an https apiUrl.");
  const auth = connectorAuth(config);
  try {
    const agent = agentFor(new URL(apiUrl), tls, proxy || undefined);
    return agent ? { auth, agent } : { auth };
  } catch (cause) {
    // The config's schema has checked the proxy already.
    throw refusal("tls", textOf(cause));
  }
}

/** Returns the options for the connector's socket.io client: its `auth`, and an `agent` for `tls` and `proxy`. */
export function connectorSocketOptions(caprizaConfig: CaprizaConfig): ConnectorSocketOptions {
  const valid = validateConfig({ caprizaConfig: caprizaConfig ?? {} });
  return socketOptionsOf(valid.caprizaConfig as CaprizaConfig, "config");
}
