import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname } from "node:path";
import { chromium } from "playwright-core";
import { findChromium } from "./needs.js";
import { listen } from "./ports.js";

/** Reaches loopback like 127.0.0.1, but a page served from it is not a secure context. */
export const INSECURE_HOST = "plain-http.test";

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
  // No other name resolves, so the browser stays on this machine.
  `--host-resolver-rules=MAP ${INSECURE_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost`,
];

/** Resolves with a Playwright Browser or, given a `userDataDir`, a context that keeps its storage there. */
export function launchChromium({ args = [], userDataDir, ...options } = {}) {
  const settings = { executablePath: findChromium(), args: [...FLAGS, ...args], ...options };
  return userDataDir ? chromium.launchPersistentContext(userDataDir, settings) : chromium.launch(settings);
}

const CONTENT_TYPES = { ".js": "text/javascript", ".css": "text/css", ".json": "application/json" };

const SCRIPTS = {
  "/socketgd.js": new URL("../../browser/socketgd.js", import.meta.url),
  "/socketgd.core.js": new URL("../../browser/socketgd.core.js", import.meta.url),
  "/socket.io.js": new URL("../../node_modules/socket.io-client/dist/socket.io.js", import.meta.url),
};

const BLANK_PAGE = `<!doctype html><title>socketgd</title><link rel="icon" href="data:,">
<script src="/socket.io.js"></script><script src="/socketgd.js"></script>`;

/**
 * Serves `files`, a map from path to text or file URL. Unless overridden, "/" is a blank page that loads
 * "/socket.io.js" and the built "/socketgd.js". A socket.io Server can attach to the returned `server`.
 */
export async function servePages(files = {}, { headers, port: wantedPort } = {}) {
  const routes = new Map(Object.entries({ "/": BLANK_PAGE, ...SCRIPTS, ...files }));
  const server = createServer(async (request, response) => {
    const [path] = request.url.split("?");
    const route = routes.get(path);
    const body = route instanceof URL ? await readFile(route).catch(() => undefined) : route;
    if (body === undefined) return void response.writeHead(404).end();
    const type = `${CONTENT_TYPES[extname(path)] ?? "text/html"}; charset=utf-8`;
    response.writeHead(200, { "content-type": type, "cache-control": "no-store", ...headers }).end(body);
  });
  const port = await listen(server, wantedPort);
  return {
    server,
    port,
    url: `http://127.0.0.1:${port}`,
    insecureUrl: `http://${INSECURE_HOST}:${port}`,
    async close() {
      if (!server.listening) return;
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
