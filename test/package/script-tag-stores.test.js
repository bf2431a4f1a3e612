/* global suite */
// The stores as browser/socketgd.js has them, with shortened names: same contract, same stored format.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { afterAll, beforeAll, describe, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { testStore } from "../../src/stores/testing/index.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { hasChromium } from "../support/needs.js";

const SUITE = `export { testStore } from "./src/stores/testing/index.ts";
  export { checkFixture, loadIndexedDB } from "./test/stores/fixtures/contents.js";`;

describe.skipIf(!hasChromium)("the script-tag file's", () => {
  let browser, site, page;

  beforeAll(async () => {
    const stdin = { contents: SUITE, resolveDir: root };
    const { outputFiles } = await build({ stdin, bundle: true, write: false, globalName: "suite" });
    site = await servePages({ "/suite.js": outputFiles[0].text });
    browser = await launchChromium();
    page = await browser.newPage();
    await page.goto(site.url);
    await page.addScriptTag({ url: "/suite.js" });
  });

  afterAll(() => Promise.all([browser?.close(), site?.close()]));

  describe.each([
    ["MemoryStore", false],
    ["IndexedDBStore", true],
  ])("%s", (kind, durable) => {
    const runInPage = ([kind, durable, wanted]) => {
      const cases = new Map();
      suite.testStore({
        test: (title, run) => cases.set(title, run),
        open: () => new SocketGD[kind](crypto.randomUUID()),
        reopen: durable ? ({ database }) => new SocketGD[kind](database) : undefined,
      });
      return cases.get(wanted)();
    };
    const inPage = (title) => test(title, () => page.evaluate(runInPage, [kind, durable, title]));
    testStore({ test: inPage, open() {}, reopen: durable ? () => {} : undefined });
  });

  test("IndexedDBStore resumes a database in format 1", async () => {
    await page.evaluate(
      async (json) => {
        await suite.loadIndexedDB(json);
        await suite.checkFixture(new SocketGD.IndexedDBStore());
      },
      readFileSync(join(root, "test/stores/fixtures/indexeddb-format-1.json"), "utf8"),
    );
  });
});
