// The built script-tag files in Chromium, under a strict Content-Security-Policy.
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { Server } from "socket.io";
import * as api from "socketgd";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { INSECURE_HOST, launchChromium, servePages } from "../support/chromium.js";
import { hasChromium } from "../support/needs.js";
import { startProxy } from "../support/proxy.js";
import { LARGE_PAYLOADS, payload } from "./payloads.js";

const POLICY = "default-src 'none'; script-src 'self'; connect-src 'self'; require-trusted-types-for 'script'";

const FULL = "socketgd.js";
const CORE = "socketgd.core.js";

const filesFor = (script) => ({
  "/": `<!doctype html><script src="/socket.io.js"></script><script src="/before.js"></script>
    <script src="/${script}"></script><script src="/after.js"></script>`,
  "/before.js": `const violations = [];
    addEventListener("securitypolicyviolation", (event) => violations.push(event.blockedURI));
    const globalsBefore = Object.keys(window);`,
  "/after.js": `window.probe = { violations, added: Object.keys(window).filter((key) => !globalsBefore.includes(key)) };`,
});

describe.skipIf(!hasChromium)("the script-tag files", () => {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser?.close());

  /** A page whose `gd` is connected, through a proxy, to the returned `server`. */
  async function openPage(host, { script = FULL, transports, durable } = {}) {
    const site = await servePages(filesFor(script), { headers: { "content-security-policy": POLICY } });
    const sockets = new Server(site.server);
    const server = new api.SocketGD();
    sockets.on("connection", (socket) => server.setSocket(socket));
    const proxy = await startProxy(site.port);
    const page = await browser.newPage();
    const errors = [];
    page.on("pageerror", (error) => errors.push(error.message));
    onTestFinished(async () => {
      await page.close();
      await server.close();
      await proxy.close();
      await sockets.close();
    });
    await page.goto(`http://${host}:${proxy.port}/`);
    await page.evaluate(
      ([transports, durable]) => {
        const socket = io({ reconnectionDelay: 10, reconnectionDelayMax: 50, ...(transports && { transports }) });
        window.gd = new SocketGD(socket, durable ? { store: new SocketGD.IndexedDBStore() } : {});
        window.gd.handle("echo", (data) => data);
      },
      [transports, durable],
    );
    const complaints = async () => [...errors, ...(await page.evaluate(() => window.probe.violations))];
    return { page, server, proxy, complaints };
  }

  it.each([FULL, CORE])("%s defines one global: the class, carrying the other exports", async (script) => {
    const { page } = await openPage("127.0.0.1", { script });
    const found = await page.evaluate(() => ({
      added: window.probe.added,
      exports: Object.keys(SocketGD),
      self: SocketGD.SocketGD === SocketGD,
    }));
    expect(found).toEqual({
      added: ["SocketGD"],
      exports: expect.arrayContaining([...Object.keys(api), "IndexedDBStore"]),
      self: true,
    });
  });

  it.each([
    { script: CORE, host: "127.0.0.1", transports: ["websocket"] },
    { script: CORE, host: INSECURE_HOST, transports: ["polling"] },
    { script: FULL, host: "127.0.0.1", transports: ["websocket"] },
    { script: FULL, host: INSECURE_HOST, transports: ["polling"] },
    { script: FULL, host: INSECURE_HOST, transports: undefined, durable: true },
  ])("$script delivers both ways through cuts on $host, over $transports", async ({ host, ...options }) => {
    const { page, server, proxy, complaints } = await openPage(host, options);
    const secure = host !== INSECURE_HOST;
    expect(await page.evaluate(() => [isSecureContext, "randomUUID" in crypto])).toEqual([secure, secure]);

    const numbers = Array.from({ length: 200 }, (_, n) => n);
    const heard = [];
    server.handle("order", async (n) => {
      heard.push(n);
      if (n % 50 === 0) proxy.cut();
      return server.emitWithAck("echo", -n - 1);
    });
    const replies = await page.evaluate(async (numbers) => {
      const replies = [];
      while (numbers.length > 0) {
        replies.push(...(await Promise.all(numbers.splice(0, 25).map((n) => window.gd.emitWithAck("order", n)))));
      }
      return replies;
    }, numbers);

    expect(heard).toEqual(numbers);
    expect(replies).toEqual(numbers.map((n) => -n - 1));
    expect(proxy.cuts).toBe(4);
    expect(await complaints()).toEqual([]);
  });

  it("the core file answers each way of asking for a store by naming the other file", async () => {
    const { page } = await openPage("127.0.0.1", { script: CORE });
    const refusals = await page.evaluate(() => {
      const asks = [
        () => new SocketGD.IndexedDBStore(),
        () => new SocketGD.MemoryStore(),
        () => new SocketGD(window.gd.socket(), { store: { commit() {} } }),
      ];
      return asks.map((ask) => {
        try {
          return ask();
        } catch ({ code, message }) {
          return { code, message };
        }
      });
    });
    const refusal = { code: "MISSING_DEPENDENCY", message: expect.stringContaining("Load socketgd.js") };
    expect(refusals).toEqual([refusal, refusal, refusal]);
    expect(await page.evaluate(() => window.gd.socket() !== null)).toBe(true);
  });

  it.each([FULL, CORE])("%s carries the same payloads as the Node build", async (script) => {
    const { server, complaints } = await openPage(INSECURE_HOST, { script, transports: ["websocket"] });
    const echoes = async (value) => isDeepStrictEqual(await server.emitWithAck("echo", [value]), [value]);
    await fc.assert(fc.asyncProperty(payload, echoes), {
      numRuns: 200,
      examples: LARGE_PAYLOADS.map((value) => [value]),
    });
    expect(await complaints()).toEqual([]);
  });

  it("are tested under a policy that does notice evaluated text", async () => {
    const { page, complaints } = await openPage("127.0.0.1");
    await page.evaluate(() => void setTimeout(() => Reflect.construct(Function, ["return 1"])));
    await expect.poll(complaints, { timeout: 30_000 }).not.toEqual([]);
  });
});
