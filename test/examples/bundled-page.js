// Builds an example with Vite, against the built package, and opens it in Chromium.
import { fileURLToPath } from "node:url";
import { build } from "vite";
import { onTestFinished, vi } from "vitest";
import { serveNotes } from "../../examples/vite/server.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { startProxy } from "../support/proxy.js";

const POLICY = "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:";

/** Resolves with the `files` to serve, their `code`, and the ids of all `modules` read, even those shaken out. */
export async function bundle(example, mode, plugins = []) {
  const modules = [];
  const recorder = { name: "recorder", moduleParsed: ({ id }) => void modules.push(id) };
  vi.stubEnv("NODE_ENV", mode);
  const { output } = await build({
    root: fileURLToPath(new URL(`../../examples/${example}`, import.meta.url)),
    mode,
    logLevel: "silent",
    plugins: [recorder, ...plugins],
    build: { write: false, minify: mode === "production" },
  }).finally(() => vi.unstubAllEnvs());
  const files = Object.fromEntries(output.map((file) => [`/${file.fileName}`, file.code ?? file.source]));
  return { files: { ...files, "/": files["/index.html"] }, code: output.map(({ code }) => code).join("\n"), modules };
}

export async function openBundle(files) {
  const site = await servePages(files, { headers: { "content-security-policy": POLICY } });
  const { io, hub } = serveNotes(site.server);
  const received = [];
  hub.observe({ received: ({ data }) => received.push(data) });
  const proxy = await startProxy(site.port);
  const browser = await launchChromium();
  onTestFinished(async () => {
    await browser.close();
    await proxy.close();
    await hub.close();
    await io.close();
  });

  const page = await browser.newPage();
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (line) => {
    const isNetwork = /WebSocket|Failed to load resource/.test(line.text());
    if (["error", "warning"].includes(line.type()) && !isNetwork) problems.push(line.text());
  });
  await page.exposeFunction("reportViolation", (what) => problems.push(what));
  await page.addInitScript(() => {
    addEventListener("securitypolicyviolation", (event) => globalThis.reportViolation(event.violatedDirective));
  });

  let isOffline = false;
  io.engine.use((_request, _response, next) => next(isOffline ? new Error("offline") : undefined));
  return {
    page,
    io,
    hub,
    received,
    problems,
    open: () => page.goto(proxy.url),
    /** The page's files still load. */
    setOffline(flag) {
      isOffline = flag;
      if (flag) proxy.cut();
    },
    async send(text) {
      await page.getByLabel("Note").fill(text);
      await page.getByRole("button", { name: "Send" }).click();
      await page.getByText(`Queued: ${text}`).waitFor();
    },
    listed: () => page.getByRole("listitem").allTextContents(),
  };
}
