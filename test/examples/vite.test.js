import { beforeAll, expect, it } from "vitest";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";
import { bundle, openBundle } from "./bundled-page.js";

const PAGE_PACKAGES = [
  "@socket.io/component-emitter",
  "engine.io-client",
  "engine.io-parser",
  "socket.io-client",
  "socket.io-parser",
];

const packageOf = (id) => id.match(/.*node_modules\/((?:@[^/]+\/)?[^/]+)/)?.[1];

/** Vite puts a "browser-external" stub in place of each Node built-in. */
function nodeOnly(modules) {
  const isForeign = (id) => packageOf(id) && !PAGE_PACKAGES.includes(packageOf(id));
  return modules.filter(
    (id) => isForeign(id) || /browser-external|^node:|node-index|dist\/(browser\/)?(server|adapters|cli)\//.test(id),
  );
}

let built;
beforeAll(async () => void (built = await bundle("vite", "production")));

it("lets no Node-only code into the page", () => {
  expect(built.modules.filter((id) => id.endsWith("dist/browser/stores/indexeddb/index.js"))).toHaveLength(1);
  expect(built.modules.map(packageOf)).toContain("socket.io-client");
  expect(built.modules.map(packageOf)).not.toContain("msgpackr");
  expect(nodeOnly(built.modules)).toEqual([]);
  // The transport asks for these at run time, and only where there is a `process`.
  const code = built.code.replace(/getBuiltinModule\?\.\(["'`]node:(async_hooks|v8)["'`]\)/g, "");
  expect(code.match(/["'`]node:\w+|\bprocess\.\w+|\brequire\(|ioredis|lmdb/g)).toBeNull();
});

it("would notice the server's code", async () => {
  const leak = {
    name: "leak",
    transform: (code, id) => (id.endsWith("vite/main.js") ? `import "socketgd/server";${code}` : undefined),
  };
  const { modules } = await bundle("vite", "production", [leak]);
  expect(nodeOnly(modules)).toContainEqual(expect.stringContaining("browser-external"));
});

it.skipIf(!hasChromium)("works under a strict CSP, and keeps its outbox over a reload", async () => {
  const { page, received, problems, open, setOffline, send, listed } = await openBundle(built.files);
  setOffline(true);
  await open();
  await send("<b>before</b>");
  await page.reload();
  await send("after");
  expect(received).toEqual([]);

  setOffline(false);
  await until(async () => (await listed()).includes("after"));
  expect(await listed()).toEqual(["<b>before</b>", "after"]);
  expect(received).toEqual(["<b>before</b>", "after"]);
  expect(problems).toEqual([]);
});
