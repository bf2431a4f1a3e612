import { createServer } from "node:https";
import { createServer as createTcpServer } from "node:net";
import { inspect } from "node:util";
import { MemoryStore } from "socketgd";
import { createEventLog } from "socketgd/event-log";
import { createCallout } from "socketgd/receipts";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { httpSender } from "../../src/adapters/delivery/index.js";
import { hasOpenssl } from "../support/needs.js";
import { listen } from "../support/ports.js";
import { createAuthority, startConnectProxy } from "../support/tls.js";
import { until } from "../support/wait.js";
import { closing, endpoint, faulty, QUICK } from "./delivery-helpers.js";
import { HELD_MS, holdTimers } from "./held-timers.js";

const ATTEMPT = { id: "r-1", key: "k", attempt: 1, signal: new AbortController().signal };
const attemptWith = (send) => send({ key: "k", body: "hello" }, ATTEMPT).catch((error) => error);
const attemptOn = (destination) => attemptWith(httpSender(destination));
const withUser = (url, user) => url.replace("//", `//${user}@`);

describe.skipIf(!hasOpenssl)("a company network", () => {
  let authority, ca, client;
  beforeAll(() => {
    authority = createAuthority();
    ca = authority.ca;
    client = authority.issue({ name: "depot", passphrase: "hunter2" });
  });

  async function secureEndpoint(options) {
    const requests = [];
    const server = createServer({ ...authority.issue(), ca, ...options }, ({ headers, socket }, response) => {
      requests.push({ headers, caller: socket.getPeerCertificate().subject?.CN, servername: socket.servername });
      response.end("taken");
    });
    onTestFinished(() => server.close().closeAllConnections());
    return { url: `https://127.0.0.1:${await listen(server)}`, requests };
  }

  describe.each(["directly", "through a proxy"])("%s", (route) => {
    const proxyUrl = async () => (route === "directly" ? undefined : closing(await startConnectProxy()).url);

    test("a private authority is trusted only where it is named, and the error says why", async () => {
      const [{ url }, proxy] = [await secureEndpoint(), await proxyUrl()];
      expect((await attemptOn({ url, proxy, tls: { ca: [Buffer.from(ca)] } })).status).toBe(200);
      const error = await attemptOn({ url, proxy });
      expect(error).toMatchObject({ code: "UNREACHABLE", retry: true });
      expect(error.message).toMatch(/SELF_SIGNED_CERT_IN_CHAIN: self.signed certificate.*tls\.ca/);
    });

    test("a certificate for another host is refused", async () => {
      const { url, requests } = await secureEndpoint(authority.issue({ altNames: "DNS:localhost" }));
      const options = { proxy: await proxyUrl(), tls: { ca } };
      expect((await attemptOn({ url, ...options })).message).toContain("ERR_TLS_CERT_ALTNAME_INVALID");
      await attemptOn({ url: url.replace("127.0.0.1", "localhost"), ...options });
      expect(requests).toMatchObject([{ servername: "localhost" }]);
    });

    test("a client certificate is shown", async () => {
      const [{ url, requests }, proxy] = [await secureEndpoint({ requestCert: true }), await proxyUrl()];
      expect((await attemptOn({ url, proxy, tls: { ca } })).code).toBe("UNREACHABLE");
      await attemptOn({ url, proxy, tls: { ca, ...client } });
      expect(requests).toMatchObject([{ caller: "depot" }]);
    });
  });

  test("a log whose destination is not trusted says so while it goes on trying", async () => {
    const errors = [];
    const sinks = [{ destination: { url: (await secureEndpoint()).url }, limits: { ...QUICK, maxAttempts: Infinity } }];
    const log = closing(createEventLog(null, { sinks, onError: (error) => errors.push(error) }));
    await log.write({ message: "Priced", level: "minimum" });
    const message = expect.stringMatching(/self.signed certificate.*tls\.ca/);
    expect(await until(() => errors[0])).toMatchObject({ code: "DESTINATION_FAILED", message });
  });

  test("a proxy and a destination each get only their own credentials, and the tunnel is used again", async () => {
    const { url, requests } = await secureEndpoint();
    const proxy = closing(await startConnectProxy({ credentials: "ann:p@ss", tls: authority.issue() }));
    const auth = { type: "bearer", token: "t" };
    const send = httpSender({ url, auth, tls: { ca }, proxy: withUser(proxy.url, "ann:p%40ss") });
    expect([(await attemptWith(send)).status, (await attemptWith(send)).status]).toEqual([200, 200]);
    expect(proxy.tunnels.map(({ target, headers }) => [target, headers.authorization])).toEqual([
      [new URL(url).host, undefined],
    ]);
    expect(requests[0].headers.authorization).toBe("Bearer t");
    expect(requests[0].headers).not.toHaveProperty("proxy-authorization");
  });

  test("a callout takes the options, and no secret is stored or reported", async () => {
    const { url } = await secureEndpoint({ requestCert: true });
    const proxy = closing(await startConnectProxy({ credentials: "ann:hunter2" }));
    const seen = [];
    const store = faulty(new MemoryStore(), (method, [, rows]) => {
      if (method === "writeRows") seen.push(...rows.map(({ value }) => String(Buffer.from(value ?? ""))));
    });
    const onError = (error) => seen.push(inspect(error, { depth: 9 }));
    const options = { url, store, onError, tls: { ca, ...client }, limits: { ...QUICK, maxAttempts: 1 } };
    const call = (name) =>
      closing(createCallout({ ...options, name, proxy: withUser(proxy.url, `${name}:hunter2`) })).call({});
    expect((await call("ann")).response.body).toBe("taken");
    expect((await call("bob")).request.comment).toContain("the proxy answered 407");
    await until(() => seen.join().includes("DEAD_LETTERED"));
    for (const secret of ["hunter2", btoa("bob:hunter2"), "PRIVATE KEY"]) expect(seen.join()).not.toContain(secret);
  });

  test.each([
    [() => ({ tls: { ca: "./authority.pem" } }), /tls\.ca to PEM/],
    [() => ({ tls: { cert: client.cert } }), /together/],
    [() => ({ tls: { ...client, passphrase: "hunter2!" } }), /tls cannot be used/],
    [() => ({ tls: { ...client, cert: ca } }), /tls cannot be used/],
    [() => ({ tls: { rejectUnauthorized: false } }), /not known in tls/],
    [() => ({ tls: { ca }, url: "http://127.0.0.1" }), /needs an https/],
    [() => ({ proxy: "socks5://ann:hunter2@127.0.0.1" }), /Set proxy/],
    [() => ({ proxy: "http://ann:hunter2%@127.0.0.1" }), /Set proxy/],
  ])("wrong settings are refused at once, without their secrets (%#)", async (options, message) => {
    const error = await (async () => httpSender({ url: "https://127.0.0.1", ...options() }))().catch(
      (thrown) => thrown,
    );
    expect(error).toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringMatching(message) });
    expect(inspect(error)).not.toContain("hunter2");
  });
});

test("plain HTTP goes through the proxy too", async () => {
  const { url, requests } = await endpoint();
  const proxy = closing(await startConnectProxy());
  await attemptOn({ url, proxy: proxy.url });
  expect([proxy.tunnels.length, requests[0].text]).toEqual([1, "hello"]);
});

test.each([
  ["says nothing", (socket, timeOut) => socket.once("data", timeOut), new RegExp(`no answer in ${HELD_MS} ms`)],
  ["hangs up", (socket) => socket.once("data", () => socket.end()), /through the proxy.*ECONNRESET/],
])("a proxy that %s fails the attempt, and is left no connection", async (_, treat, message) => {
  const [sockets, timeOut] = [[], holdTimers()];
  const server = closing(createTcpServer((socket) => sockets.push(treat(socket, timeOut))));
  const proxy = `http://127.0.0.1:${await listen(server)}`;
  expect((await attemptOn({ url: (await endpoint()).url, proxy, timeoutMs: HELD_MS })).message).toMatch(message);
  await until(() => sockets.length === 1 && sockets[0].destroyed);
});
