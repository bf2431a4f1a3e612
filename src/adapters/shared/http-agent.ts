// A destination or a connector with its own authority, client certificate or proxy gets its own pool of connections.
import { X509Certificate } from "node:crypto";
import * as http from "node:http";
import * as https from "node:https";
import { isIPv6 } from "node:net";
import type { Duplex } from "node:stream";
import { connect, createSecureContext, type ConnectionOptions, type SecureContext } from "node:tls";
import { invalid, requireKnown, textOf } from "./errors.js";

export type Pem = string | Buffer;

export const holdsPem = (value: unknown): boolean => String(value).includes("-----BEGIN ");

export interface TlsOptions {
  /** These authorities are trusted in place of the public ones. */
  readonly ca?: Pem | Pem[];
  /** This is the client's certificate, followed by any intermediate ones. */
  readonly cert?: Pem;
  readonly key?: Pem;
  readonly passphrase?: string;
}

/** Node keeps a request's `signal` from its agent, so the signal that ends a stalled CONNECT has its own name. */
export interface TunnelOptions {
  readonly tunnelSignal?: AbortSignal;
}

interface ProxyServer {
  readonly url: URL;
  readonly auth?: string;
  readonly ca?: TlsOptions["ca"];
}

/** Ends a CONNECT for a caller with no signal. socket.io gives up after the same time, but cannot close the tunnel. */
const TUNNEL_TIMEOUT_MS = 20_000;
const POOL = { keepAlive: true, timeout: 5000 };

export const clientFor = (url: URL): typeof http | typeof https => (url.protocol === "https:" ? https : http);

function secureContextOf(tls: TlsOptions): SecureContext {
  requireKnown(tls, ["ca", "cert", "key", "passphrase"], "tls");
  for (const name of ["ca", "cert", "key"] as const) {
    // Node takes a file's name for an empty list of authorities, and would then trust nobody.
    const isPem = tls[name] === undefined || [tls[name]].flat().every(holdsPem);
    if (!isPem) throw invalid(`Set tls.${name} to PEM text or a Buffer of it, not to a file's name.`);
  }
  if (!tls.cert !== !tls.key) throw invalid("Give tls its cert and key together.");
  // Node's own error for another type would quote the value.
  if (typeof (tls.passphrase ?? "") !== "string") throw invalid("Set tls.passphrase to a string.");
  try {
    // Node skips an authority that it cannot read, and would then trust nobody without saying why.
    for (const authority of [tls.ca ?? []].flat()) new X509Certificate(authority);
    return createSecureContext(tls);
  } catch (cause) {
    throw invalid(
      `The settings in tls cannot be used (${textOf(cause)}). Check the certificates, the key and its passphrase.`,
    );
  }
}

/** Returns a URL's "user:password", decoded. It is empty if there is none, and absent if the URL is malformed. */
export function userInfoOf(url: string): string | undefined {
  try {
    const { username, password } = new URL(url);
    return username || password ? decodeURIComponent(`${username}:${password}`) : "";
  } catch {
    return undefined;
  }
}

function proxyServerAt(address: string): ProxyServer {
  const userInfo = /^https?:\/\//i.test(address) ? userInfoOf(address) : undefined;
  // The error leaves the address out, because it holds the password.
  if (userInfo === undefined) {
    throw invalid("Set proxy to an http or https URL, with any user and password percent-encoded.");
  }
  const auth = userInfo ? `Basic ${Buffer.from(userInfo).toString("base64")}` : undefined;
  return { url: new URL(new URL(address).origin), auth };
}

function openTunnel({ url, auth, ca }: ProxyServer, target: ConnectionOptions & TunnelOptions): Promise<Duplex> {
  const { host = "", port, tunnelSignal: signal } = target;
  const path = `${isIPv6(host) ? `[${host}]` : host}:${port}`;
  const headers = { host: path, ...(auth && { "proxy-authorization": auth }) };
  // Without a name of its own, the proxy's certificate would be checked against the Host header.
  const servername = /^[\d.]+$|^\[/.test(url.hostname) ? "" : url.hostname;
  return new Promise((resolve, reject) => {
    const request = clientFor(url).request(url, {
      method: "CONNECT",
      path,
      headers,
      ca,
      servername,
      signal,
      agent: false,
    });
    if (!signal) {
      const timer = setTimeout(() => request.destroy(new Error("the proxy did not answer")), TUNNEL_TIMEOUT_MS).unref();
      request.on("connect", () => clearTimeout(timer)).on("close", () => clearTimeout(timer));
    }
    request.on("connect", ({ statusCode = 0 }, socket) => {
      if (statusCode >= 200 && statusCode < 300) return resolve(socket);
      socket.destroy();
      reject(new Error(`the proxy answered ${statusCode}`));
    });
    request.on("error", reject).end();
  });
}

/** Checks the settings. With neither of them there is no agent, and Node's global one serves. */
export function agentFor(target: URL, tls?: TlsOptions, proxy?: string): http.Agent | undefined {
  if (tls === undefined && proxy === undefined) return undefined;
  const secureContext = tls === undefined ? undefined : secureContextOf(tls);
  const proxyServer = proxy === undefined ? undefined : { ...proxyServerAt(proxy), ca: tls?.ca };
  const isSecure = target.protocol === "https:" || target.protocol === "wss:";
  if (tls && !isSecure && proxyServer?.url.protocol !== "https:") throw invalid("The option tls needs an https URL.");
  const agent = isSecure ? new https.Agent({ ...POOL, secureContext }) : new http.Agent(POOL);
  if (!proxyServer) return agent;
  return Object.assign(agent, {
    createConnection(options: ConnectionOptions & TunnelOptions, done: (error: unknown, socket?: Duplex) => void) {
      openTunnel(proxyServer, options)
        .then((socket) => (isSecure ? connect({ ...options, socket }) : socket))
        .then((socket) => done(null, socket), done);
    },
  });
}
