// npm run playground: serves the page and its controls on loopback. PORT picks the port; the default is any free one.
//
//   page ── link.js (faulty proxy) ── server.js (child process, FileStore)
//     └──── this file: controls, and what the handlers saw (supervisor.js)
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, extname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { LATENCY_MS, Link } from "./link.js";
import { Supervisor } from "./supervisor.js";

const here = dirname(fileURLToPath(import.meta.url));
const clientPackage = dirname(createRequire(import.meta.url).resolve("socket.io-client/package.json"));
const FILES = new Map([
  ...readdirSync(join(here, "page")).map((name) => [`/${name}`, join(here, "page", name)]),
  ["/", join(here, "page/index.html")],
  ["/socketgd.js", join(here, "../socketgd.js")],
  ["/socket.io.js", join(clientPackage, "dist/socket.io.min.js")],
]);
const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml" };

function refuseToStart(reason) {
  console.error(reason);
  process.exit(1);
}

const wantedPort = process.env.PORT || "0";
if (!/^\d+$/.test(wantedPort) || Number(wantedPort) > 65_535) refuseToStart("PORT must be a number from 0 to 65535.");
if (!existsSync(FILES.get("/socketgd.js"))) refuseToStart('The package is not built. Run "npm run build" first.');

const boot = randomUUID();
const supervisor = new Supervisor();
const link = new Link(() => supervisor.port);
await link.listen();

const CONTROLS = new Map([
  ["/api/cut", () => link.setCut(true)],
  ["/api/mend", () => link.setCut(false)],
  ["/api/flaky", () => link.setFlaky(true)],
  ["/api/steady", () => link.setFlaky(false)],
  ["/api/kill", () => void supervisor.killAndRestart().catch((error) => console.error(error.message))],
]);

const HEADERS = {
  "content-security-policy":
    `default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' ${link.url}; ` +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
};

/** Host shuts out a name that was rebound to loopback, and Origin another site's forms and fetches. */
function isOwn({ method, headers: { host, origin } }) {
  const addressed = `http://${host}`;
  return origins.includes(addressed) && (origin === addressed || (origin === undefined && method === "GET"));
}

function stateFor(query) {
  return {
    boot,
    link: { url: link.url, latencyMs: LATENCY_MS, isCut: link.isCut, isFlaky: link.isFlaky },
    pid: supervisor.pid,
    reports: supervisor.reports(query.get("run"), Number(query.get("since"))),
  };
}

async function answer(request) {
  if (!isOwn(request)) return [403, `Open the playground at ${origins[0]}.`];
  const [path, query] = request.url.split("?");
  if (request.method === "POST" && CONTROLS.has(path)) {
    CONTROLS.get(path)();
    return [204];
  }
  if (request.method !== "GET" || CONTROLS.has(path)) return [405, "Controls take POST, and the rest GET."];
  if (path === "/api/state") return [200, JSON.stringify(stateFor(new URLSearchParams(query))), "application/json"];
  const file = FILES.get(path);
  return file ? [200, await readFile(file), TYPES[extname(file)]] : [404, "Not found."];
}

const http = createServer(async (request, response) => {
  const [status, body, type = "text/plain"] = await answer(request).catch((error) => [500, error.message]);
  response.writeHead(status, { ...HEADERS, "content-type": `${type}; charset=utf-8` }).end(body);
});
await once(http.listen(Number(wantedPort), "127.0.0.1"), "listening").catch((error) =>
  refuseToStart(`Cannot listen on port ${wantedPort} (${error.code}). Set PORT to another, or leave it out.`),
);
const origins = ["127.0.0.1", "localhost"].map((host) => new URL(`http://${host}:${http.address().port}`).origin);
const directory = mkdtempSync(join(tmpdir(), "socketgd-playground-"));

async function stop(exitCode) {
  http.close().closeAllConnections();
  link.close();
  await supervisor.stop();
  rmSync(directory, { recursive: true, force: true });
  process.exit(exitCode);
}

// Not `once`: under npm, Ctrl-C arrives twice.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => stop(0));

try {
  await supervisor.start([directory, ...origins]);
  console.log(`The playground is at ${origins[0]}\nCtrl-C stops it.`);
} catch (error) {
  console.error(error.message);
  await stop(1);
}
