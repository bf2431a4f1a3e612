// Runs the README's samples as they stand, with only their ports changed, and follows every link in the docs.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { afterEach, expect, onTestFinished, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { killChildren, startChild } from "../support/child.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { tempDir } from "../support/cleanup.js";
import { hasChromium, hasRedis } from "../support/needs.js";
import { freePort } from "../support/ports.js";
import { startRedis } from "../support/redis.js";

const readme = readFileSync(join(root, "README.md"), "utf8");
const samples = (language) =>
  [...readme.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, code]) => code);
const programs = new Map(samples("js").map((code) => [code.match(/^\/\/ (\S+)/)?.[1], code]));

afterEach(killChildren);

/** Returns a function that starts one of the samples in a project that has the package. */
async function project(redisPort) {
  const folder = tempDir("readme");
  mkdirSync(join(folder, "node_modules"));
  symlinkSync(root, join(folder, "node_modules/socketgd"));
  for (const name of ["socket.io", "socket.io-client"]) {
    symlinkSync(join(root, "node_modules", name), join(folder, "node_modules", name));
  }
  const port = await freePort();
  for (const [name, code] of programs) {
    writeFileSync(
      join(folder, name),
      code.replace(/\b(3000|6379)\b/g, (found) => (found === "3000" ? port : redisPort)),
    );
  }
  return (name) => startChild(join(folder, name), { cwd: folder });
}

test("every sample is one of those run here", () => {
  expect([...programs.keys()]).toEqual(["add.mjs", "server.mjs", "till.mjs"]);
  expect(samples("html")).toHaveLength(1);
});

test("the first example prints its sum", async () => {
  const child = (await project())("add.mjs");
  await child.output(/\n/);
  expect([child.stdout.replace(/\W\[\d+m/g, ""), child.stderr]).toEqual(["3\n", ""]);
});

test.skipIf(!hasRedis)("a sale survives a kill of the till, and a price waits for it", async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const start = await project(redis.port);
  const first = start("till.mjs");
  await first.output(/on disk/);
  await first.kill();
  const [server, till] = [start("server.mjs"), start("till.mjs")];
  await server.output(/(till-7 sold .*12.*\n){2}/);
  await till.output(/new price .*499/);
  expect([server.stderr, till.stderr]).toEqual(["", ""]);
});

test.skipIf(!hasChromium)("the page's note arrives", async () => {
  const site = await servePages({ "/": `<!doctype html>${samples("html")[0]}` });
  const io = new Server(site.server);
  const hub = createHub(io);
  const browser = await launchChromium();
  onTestFinished(() => Promise.all([browser.close(), hub.close().then(() => io.close())]));
  const note = new Promise((resolve) => hub.on("peer", (peer) => peer.handle("note", resolve)));
  await (await browser.newPage()).goto(site.url);
  expect(await note).toBe("sent when the server is there");
});

test("every link between the pages leads to a file and a heading", () => {
  const docs = readdirSync(join(root, "docs")).filter((name) => name.endsWith(".md"));
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replace(/ /g, "-");
  const anchorsIn = (file) => [...readFileSync(file, "utf8").matchAll(/^#+ (.+)/gm)].map(([, text]) => anchorOf(text));
  const broken = [];
  for (const page of ["README.md", "CONTRIBUTING.md", ...docs.map((name) => `docs/${name}`)]) {
    const prose = readFileSync(join(root, page), "utf8").replace(/```.*?```|`[^`\n]*`/gs, "");
    for (const [link, path, anchor] of prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const file = join(root, path ? join(dirname(page), path) : page);
      if (!existsSync(file) || (anchor && !anchorsIn(file).includes(anchor))) broken.push(`${page}: ${link}`);
    }
  }
  expect(broken).toEqual([]);
});
