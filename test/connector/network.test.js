import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { createServer as createSilentServer } from "node:net";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { connectorSocketOptions } from "socketgd/connector";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { secretValuesOf } from "../../src/adapters/connector/secrets.js";
import { connectProblemOf } from "../../src/cli/connector/connect-problem.js";
import { listen } from "../support/ports.js";
import { createAuthority, startConnectProxy } from "../support/tls.js";
import { until } from "../support/wait.js";

const authority = createAuthority();
const { ca } = authority;
const identity = authority.issue({ name: "plant-4", passphrase: "open sesame" });
const base = { connectorId: "acme", creds: { apiKey: "the-key", apiSecret: "the-secret" } };

/** The server answers "who" with the name in the client's certificate. */
async function startServer({ altNames = "IP:127.0.0.1", secure = true } = {}) {
  const http = secure
    ? createSecureServer({ ...authority.issue({ altNames }), ca, requestCert: true })
    : createServer();
  const server = new Server(http);
  let name;
  http.on("secureConnection", (socket) => (name = socket.getPeerCertificate().subject.CN));
  server.on("connection", (socket) => socket.on("who", (answer) => answer([socket.handshake.auth.connectorId, name])));
  onTestFinished(() => server.close());
  return `${secure ? "https" : "http"}://127.0.0.1:${await listen(http)}`;
}

async function startProxy(options) {
  const proxy = await startConnectProxy(options);
  onTestFinished(proxy.close);
  return proxy;
}

describe.each(["polling", "websocket"])("over %s", (transport) => {
  /** Resolves with the server's answer, or with why there is no connection. */
  function dial(config) {
    const options = connectorSocketOptions({ ...base, ...config });
    const socket = io(config.apiUrl, { ...options, transports: [transport], forceNew: true, reconnection: false });
    onTestFinished(() => void socket.close());
    return new Promise((resolve) => {
      socket.on("connect_error", (error) => resolve(connectProblemOf(error))).emit("who", resolve);
    });
  }

  test("a private authority and a client certificate", async () => {
    const apiUrl = await startServer();
    expect(await dial({ apiUrl, tls: { ca: [Buffer.from(ca)], ...identity } })).toEqual(["acme", "plant-4"]);
    expect(await dial({ apiUrl, tls: identity })).toMatch(/certificate/);
    expect(await dial({ apiUrl, tls: { ca } })).toBeTypeOf("string");
  });

  test.each([false, true])("through a proxy with a password (TLS to the proxy: %s)", async (secure) => {
    const apiUrl = await startServer();
    const { url, tunnels } = await startProxy({ credentials: "gate:p@ss", tls: secure && authority.issue() });
    const tls = { ca, ...identity };
    expect(await dial({ apiUrl, tls, proxy: url.replace("//", "//gate:p%40ss@") })).toEqual(["acme", "plant-4"]);
    expect(tunnels[0].target).toBe(new URL(apiUrl).host);
    expect(await dial({ apiUrl, tls, proxy: url })).toContain("407");
  });

  test("the backend's name and authority are checked through a proxy too", async () => {
    const { url: proxy } = await startProxy();
    const misnamed = await startServer({ altNames: "DNS:localhost" });
    expect(await dial({ apiUrl: misnamed, proxy, tls: { ca, ...identity } })).toMatch(/does not match/);
    expect(await dial({ apiUrl: await startServer(), proxy, tls: identity })).toMatch(/certificate/);
  });

  test("a backend without TLS is reached through the proxy", async () => {
    const { url: proxy, tunnels } = await startProxy();
    expect(await dial({ apiUrl: await startServer({ secure: false }), proxy })).toEqual(["acme", null]);
    expect(tunnels).not.toEqual([]);
  });
});

test("a proxy that never answers is hung up on", async () => {
  const sockets = [];
  const silent = createSilentServer((socket) => sockets.push(socket.resume()));
  const proxy = `http://127.0.0.1:${await listen(silent)}`;
  onTestFinished(() => void (vi.useRealTimers(), silent.close()));
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  const socket = io(proxy, { ...connectorSocketOptions({ ...base, apiUrl: proxy, proxy }), reconnection: false });
  onTestFinished(() => void socket.close());
  await until(() => sockets.length > 0);
  vi.advanceTimersByTime(20_000);
  await until(() => sockets[0].destroyed);
});

test.each([
  [{ tls: { ca: "authority.pem" } }, /tls\.ca: expected PEM/],
  [{ tls: { ca: ca.replace(/\n.{8}/, "\n") } }, /tls: .*cannot be used/],
  [{ tls: { cert: identity.cert } }, /tls: .*cert and key together/],
  [{ tls: { ...identity, passphrase: "hunter2" } }, /tls: .*cannot be used/],
  [{ tls: { cert: identity.cert, key: authority.issue().key } }, /tls: .*cannot be used/],
  [{ tls: { ca, rejectUnauthorized: false } }, /tls\.rejectUnauthorized: unknown key/],
  [{ tls: { ca }, apiUrl: "http://127.0.0.1" }, /tls: .*https/],
  [{ proxy: "socks5://gate:hunter2@127.0.0.1" }, /proxy: expected a URL/],
  [{ proxy: "http://gate:hunter2%@127.0.0.1" }, /proxy: expected a URL/],
  [{ creds: { apiKey: "the-key", apiSecret: "replace-with-the-secret" } }, /creds: .*placeholder/],
])("%#: a setting that cannot work is refused by name, and is not quoted", (config, message) => {
  const make = () => connectorSocketOptions({ ...base, apiUrl: "https://127.0.0.1", ...config });
  expect(make).toThrow(expect.objectContaining({ code: "INVALID_CONFIG", message: expect.stringMatching(message) }));
  expect(make).not.toThrow(/hunter2|BEGIN/);
});

test("the key, its passphrase and the proxy's password count as secrets", () => {
  const secrets = secretValuesOf({ caprizaConfig: { tls: identity, proxy: "http://gate:p%40ss@127.0.0.1" } });
  expect(secrets).toEqual(expect.arrayContaining([identity.key, "open sesame", "p@ss", "p%40ss", btoa("gate:p@ss")]));
});
