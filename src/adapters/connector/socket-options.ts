// This file makes the options for the connector's own socket. Keys and passwords go into an agent, which polling and
// WebSocket both use, so the options themselves hold none of them.
import { X509Certificate } from "node:crypto";
import type { ClientRequest } from "node:http";
import { Agent } from "node:https";
import type { Socket } from "node:net";
import { checkServerIdentity, createSecureContext, type ConnectionOptions, type SecureContext } from "node:tls";
import { HttpsProxyAgent } from "https-proxy-agent";
import { textOf } from "../shared/errors.js";
import { connectorAuth } from "./auth.js";
import { validateConfig, type CaprizaConfig, type ConnectorTls } from "./config.js";
import { ConnectorError } from "./errors.js";
import { userInfoOf } from "./secrets.js";
import type { Anything } from "./types.js";

/** socket.io gives up an attempt after the same time, but cannot close a tunnel that it has not been given. */
const TUNNEL_TIMEOUT_MS = 20_000;

export const PLACEHOLDER_CREDS = { apiKey: "replace-with-the-key", apiSecret: "replace-with-the-secret" };

export interface ConnectorSocketOptions {
  readonly auth: ReturnType<typeof connectorAuth>;
  /** This is an `http.Agent`, which socket.io takes although its types do not say so. */
  readonly agent?: Anything;
}

type Target = Parameters<HttpsProxyAgent<string>["connect"]>[1];

const isSecure = (url: string): boolean => /^(https|wss):/.test(new URL(url).protocol);

class TunnelAgent extends HttpsProxyAgent<string> {
  constructor(
    proxy: string,
    private readonly backend: { secure: boolean; secureContext?: SecureContext },
    ca: ConnectorTls["ca"],
  ) {
    // The base class prints its URL when DEBUG is set, so the password goes in a header.
    const userInfo = userInfoOf(proxy);
    const headers = userInfo ? { "Proxy-Authorization": `Basic ${Buffer.from(userInfo).toString("base64")}` } : {};
    super(new URL(proxy).origin, { headers, ca });
  }

  /** The base class would guess this from a stack trace. */
  override isSecureEndpoint(): boolean {
    return this.backend.secure;
  }

  override async connect(request: ClientRequest, target: Target): Promise<Socket> {
    const tls: ConnectionOptions = {
      secureContext: this.backend.secureContext,
      // For an IP address, the base class would check the certificate against the proxy's name.
      checkServerIdentity: (_, certificate) => checkServerIdentity(target.host as string, certificate),
    };
    const stalled = new AbortController();
    const timer = setTimeout(() => stalled.abort(), TUNNEL_TIMEOUT_MS).unref();
    // The base class reads these options before its first await, so each tunnel gets its own signal.
    Object.assign(this.connectOpts, { signal: stalled.signal });
    try {
      return await super.connect(request, { ...target, ...tls } as Target);
    } finally {
      clearTimeout(timer);
    }
  }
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
  const secure = isSecure(apiUrl);
  if (tls && !secure && (tls.cert || !proxy || !isSecure(proxy))) throw refusal("tls", "needs an https apiUrl.");
  if (!tls?.cert !== !tls?.key) throw refusal("tls", "give cert and key together.");
  let secureContext: SecureContext | undefined;
  try {
    // Node skips an authority that it cannot read, and would then trust nobody without saying why.
    for (const authority of [tls?.ca ?? []].flat()) new X509Certificate(authority);
    secureContext = tls && createSecureContext(tls);
  } catch (cause) {
    throw refusal("tls", `it cannot be used (${textOf(cause)}). Check the certificates, the key and its passphrase.`);
  }
  const auth = connectorAuth(config);
  if (proxy) return { auth, agent: new TunnelAgent(proxy, { secure, secureContext }, tls?.ca) };
  return secureContext ? { auth, agent: new Agent({ secureContext }) } : { auth };
}

/** Returns the options for the connector's socket.io client: its `auth`, and an `agent` for `tls` and `proxy`. */
export function connectorSocketOptions(caprizaConfig: CaprizaConfig): ConnectorSocketOptions {
  const valid = validateConfig({ caprizaConfig: caprizaConfig ?? {} });
  return socketOptionsOf(valid.caprizaConfig as CaprizaConfig, "config");
}
