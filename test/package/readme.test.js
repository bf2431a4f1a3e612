// Runs the README's samples as they stand, with only their ports changed.
import { afterEach, expect, onTestFinished, test } from "vitest";
import { manifest } from "../../scripts/entries.js";
import { emptyFolder, linesOf } from "../docs/folder.js";
import { samplesOf } from "../docs/samples.js";
import { killChildren } from "../support/child.js";
import { launchChromium } from "../support/chromium.js";
import { hasChromium, hasRedis } from "../support/needs.js";

const samples = samplesOf("README.md");
const [inClone, install, add] = samples.under("socketgd");

afterEach(killChildren);

async function folderWith(...files) {
  const folder = await emptyFolder();
  for (const command of linesOf(install)) folder.install(command);
  folder.save(...files);
  return folder;
}

// demo.test.js runs the demo, and test:all runs this file.
test("the commands for a clone are the package's scripts", () => {
  const commands = linesOf(inClone).map((line) => line.replace(/ +#.*/, ""));
  expect(commands).toEqual(["npm install", "npm start", "npm run test:all"]);
  expect(Object.keys(manifest.scripts)).toEqual(expect.arrayContaining(["start", "test:all"]));
});

test("the first example prints its sum", async () => {
  const child = (await folderWith(add)).start("node add.mjs");
  await child.output(/\n/);
  expect([child.stdout.replace(/\W\[\d+m/g, ""), child.stderr]).toEqual(["3\n", ""]);
});

test.skipIf(!hasRedis)("a sale survives a kill of the till, and a price waits for it", async () => {
  const folder = await folderWith(...samples.under("Surviving crashes"));
  await folder.startRedis();
  const first = folder.start("node till.mjs");
  await first.output(/on disk/);
  await first.kill();
  const [server, till] = [folder.start("node server.mjs"), folder.start("node till.mjs")];
  await server.output(/(till-7 sold .*12.*\n){2}/);
  await till.output(/new price .*499/);
  expect([server.stderr, till.stderr]).toEqual(["", ""]);
});

test.skipIf(!hasChromium)("the page's note arrives at its server", async () => {
  const folder = await folderWith(...samples.under("In a page"));
  const server = folder.start("node site.mjs");
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  await server.output(/listening/);
  await (await browser.newPage()).goto(folder.withPorts("http://localhost:3000"));
  await server.output(/there\n/);
  expect([server.stdout, server.stderr]).toEqual(["listening\nsent when the server is there\n", ""]);
});

test.skipIf(!hasRedis || !hasChromium)("the tests above have run every sample", () => {
  expect(samples.unused()).toEqual([]);
});
