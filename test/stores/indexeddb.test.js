/* global IndexedDBStore, kit, cases, store, tab, checkFixture, loadIndexedDB, killConnections */
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { testStore } from "../../src/stores/testing/index.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { tempDir } from "../support/cleanup.js";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";
import { trackConnections } from "./programs/connections.js";

// These tests keep plain text in records, so each record stands for one message. The real records pass through
// adoption in the end-to-end tests.
const recordsAsMail = {
  name: "records-as-mail",
  setup(bundler) {
    const contents = `export const IDENTITY = "identity", identityIn = () => undefined, userIn = identityIn;
      export const outboxAsMail = (records) => [...records].map(([id, bytes]) => ({ id, messages: 1, bytes }))`;
    bundler.onResolve({ filter: /persistence\/records\.js$/ }, () => ({ path: "records", namespace: "text" }));
    bundler.onLoad({ filter: /./, namespace: "text" }, () => ({ contents }));
  },
};

let browser, site;

beforeAll(async () => {
  if (!hasChromium) return;
  const entryPoints = [fileURLToPath(new URL("programs/store-page.js", import.meta.url))];
  const { outputFiles } = await build({ entryPoints, bundle: true, write: false, plugins: [recordsAsMail] });
  site = await servePages({
    "/": '<!doctype html><script src="/page.js"></script>',
    "/page.js": outputFiles[0].text,
    "/sandboxed": '<!doctype html><iframe sandbox="allow-scripts" src="/"></iframe>',
  });
  browser = await launchChromium();
});

afterAll(() => Promise.all([browser?.close(), site?.close()]));

describe.skipIf(!hasChromium).each([
  ["with Web Locks", "url"],
  ["without Web Locks", "insecureUrl"],
])("IndexedDBStore %s", (_, origin) => {
  async function visit(context, path = "/") {
    const page = await context.newPage();
    await page.goto(site[origin] + path);
    expect(await page.evaluate(() => "locks" in navigator)).toBe(origin === "url");
    return page;
  }

  async function newProfile() {
    const context = await browser.newContext();
    await context.addInitScript(trackConnections);
    const errors = [];
    context.on("weberror", (thrown) => errors.push(thrown.error()));
    onTestFinished(async () => {
      await context.close();
      expect(errors).toEqual([]);
    });
    return context;
  }

  const claim = (page) => page.evaluate(() => tab.claim());
  const commit = (page, texts) => page.evaluate((texts) => tab.commit(texts), texts);
  const slots = (page) => page.evaluate(() => tab.slots());
  const mail = (page) => page.evaluate(() => tab.mail());

  /** A tab with a new slot that holds these records. */
  async function openTab(context, texts) {
    const page = await visit(context);
    expect(await claim(page)).toEqual({});
    expect(await commit(page, texts)).toBe("committed");
    return page;
  }

  describe("conformance", () => {
    let page;
    beforeAll(async () => void (page = await visit(browser)));
    afterAll(() => page.close());
    const inPage = (title) => test(title, () => page.evaluate((title) => cases.get(title)(), title));
    testStore({ test: inPage, open() {}, reopen() {} });
  });

  test("within a page the last claim wins, whichever store object made it", async () => {
    const page = await visit(await newProfile());
    const results = await page.evaluate(async () => {
      const stores = kit.count(5, () => new IndexedDBStore());
      const claims = await Promise.all(stores.map((each) => kit.own(each, "default")));
      stores[0].close();
      return Promise.all(stores.map((each, i) => each.commit("default", kit.commitOf(claims[i].token, 1))));
    });
    expect(results).toEqual([...Array(4).fill("superseded"), "committed"]);
    expect(await slots(page)).toBe(1);
  });

  test("tabs work side by side, and each reload resumes its own slot", async () => {
    const context = await newProfile();
    const pages = [];
    for (const who of ["a", "b", "c"]) pages.push(await openTab(context, { who }));
    for (let round = 0; round < 3; round++) {
      await Promise.all(pages.map((page) => page.reload()));
      expect(await Promise.all(pages.map(claim))).toEqual([{ who: "a" }, { who: "b" }, { who: "c" }]);
    }
    for (const page of pages) expect(await commit(page, {})).toBe("committed");
    expect(await slots(pages[0])).toBe(3);
    const databases = await pages[0].evaluate(() => indexedDB.databases());
    expect(databases.length).toBeLessThanOrEqual(1 + pages.length);
  });

  test("a duplicated tab leaves the original alone", async () => {
    const context = await newProfile();
    const original = await openTab(context, { who: "original" });
    const [copy] = await Promise.all([context.waitForEvent("page"), original.evaluate(() => void open("/"))]);
    await copy.waitForFunction(() => globalThis.tab);
    expect(await copy.evaluate(() => sessionStorage.length)).toBe(1);
    expect(await claim(copy)).toEqual({});
    expect([await commit(copy, { who: "copy" }), await commit(original, {})]).toEqual(["committed", "committed"]);
    await copy.reload();
    expect(await claim(copy)).toEqual({ who: "copy" });
  });

  test("a tab that runs no code is not taken for gone", async () => {
    const context = await newProfile();
    const paused = await openTab(context, { who: "paused" });
    const session = await context.newCDPSession(paused);
    await session.send("Debugger.enable");
    const stopped = new Promise((resolve) => session.once("Debugger.paused", resolve));
    const evaluated = session.send("Runtime.evaluate", { expression: "debugger" });
    await stopped;
    await openTab(context, { who: "other" });
    await session.send("Debugger.resume");
    await evaluated;
    expect(await commit(paused, {})).toBe("committed");
  });

  test("a later tab takes one closed tab's slot whole, and adopts the others", async () => {
    const context = await newProfile();
    const pages = [];
    for (const who of ["a", "b", "c"]) pages.push(await openTab(context, { [who]: who }));
    await Promise.all(pages.map((page) => page.close()));
    const later = await visit(context);
    const resumed = Object.values(await claim(later));
    expect(resumed).toHaveLength(1);
    await until(async () => (await slots(later)) === 1);
    expect([...resumed, ...(await mail(later))].sort()).toEqual(["a", "b", "c"]);
  });

  test("of two tabs that open together, one gets a closed tab's slot", async () => {
    const context = await newProfile();
    await (await openTab(context, { who: "closed" })).close();
    const pages = await Promise.all([visit(context), visit(context)]);
    expect((await Promise.all(pages.map(claim))).flatMap(Object.values)).toEqual(["closed"]);
  });

  test("one open tab adopts a crashed tab's messages and then its mail, and is told", async () => {
    const context = await newProfile();
    const open = [await openTab(context, {}), await openTab(context, {})];
    const doomed = await openTab(context, { 1: "first", 2: "second" });
    await doomed.evaluate(() => tab.append("mailed"));
    const session = await context.newCDPSession(doomed);
    await Promise.all([doomed.waitForEvent("crash"), void session.send("Page.crash").catch(() => {})]);
    for (const page of open) {
      await page.evaluate(() => void store.watch("default", async () => (tab.seen = await tab.mail())));
    }
    const seen = async () => (await Promise.all(open.map((page) => page.evaluate(() => tab.seen ?? [])))).flat();
    await until(async () => (await seen()).length);
    expect((await Promise.all(open.map(mail))).flat()).toEqual(["first", "second", "mailed"]);
    expect(await slots(open[0])).toBe(2);
  });

  test("a tab that has released the name adopts nothing until it claims again", async () => {
    const context = await newProfile();
    const page = await visit(context);
    await page.clock.install();
    await claim(page);
    await page.evaluate(() => tab.release());
    await (await openTab(context, { 1: "left" })).close();
    const passTime = () => page.clock.runFor(6000).then(() => slots(page));
    for (let i = 0; i < 20; i++) expect(await passTime()).toBe(2);
    await claim(page);
    await until(async () => (await passTime()) === 1);
    expect(await mail(page)).toEqual(["left"]);
  });

  test("the slot survives a restart of the browser", async () => {
    const userDataDir = tempDir("profile");
    for (const expected of [{}, { who: "yesterday" }]) {
      const context = await launchChromium({ userDataDir });
      try {
        const page = await visit(context);
        expect(await claim(page)).toEqual(expected);
        await commit(page, { who: "yesterday" });
      } finally {
        await context.close();
      }
    }
  });

  test("a database in format 1 is resumed", async () => {
    const page = await visit(await newProfile());
    await page.evaluate(
      async (json) => {
        await loadIndexedDB(json);
        await checkFixture(store);
      },
      readFileSync(new URL("fixtures/indexeddb-format-1.json", import.meta.url), "utf8"),
    );
  });

  test("writes ask for strict durability", async () => {
    const page = await openTab(await newProfile(), {});
    const asked = await page.evaluate(async () => {
      const [{ put }, asked] = [IDBObjectStore.prototype, new Set()];
      IDBObjectStore.prototype.put = function (...args) {
        asked.add(this.transaction.durability);
        return put.apply(this, args);
      };
      await tab.commit({ x: "1" });
      return [...asked];
    });
    expect(asked).toEqual(["strict"]);
  });

  test("a view is stored without the buffer behind it", async () => {
    const page = await openTab(await newProfile(), {});
    const stored = await page.evaluate(async () => {
      await tab.commit({}, { records: new Map([["r", new Uint8Array(8192).subarray(1, 5)]]) });
      return (await store.peek("default")).records.get("r").buffer.byteLength;
    });
    expect(stored).toBe(4);
  });

  test("a call that fails halfway writes nothing", async () => {
    const page = await openTab(await newProfile(), { kept: "1" });
    const failure = await page.evaluate(() => {
      const records = new Map(Object.entries({ kept: null, uncloneable: () => {} }));
      return tab.failure(tab.commit({}, { records }));
    });
    expect(failure).toMatchObject({ code: "STORE_UNAVAILABLE", delivered: "no" });
    expect(await claim(page)).toEqual({ kept: "1" });
  });

  test("a full quota refuses the write, and work goes on when there is room", async () => {
    const context = await newProfile();
    const page = await visit(context);
    const session = await context.newCDPSession(page);
    await session.send("Storage.overrideQuotaForOrigin", { origin: site[origin], quotaSize: 200_000 });
    await claim(page);
    const commitLarge = () =>
      page.evaluate(() => {
        const records = new Map(kit.count(20, (i) => [`${i}`, crypto.getRandomValues(new Uint8Array(50_000))]));
        return tab.failure(tab.commit({}, { records }));
      });
    const refusal = { code: "STORE_UNAVAILABLE", delivered: "no", message: expect.stringContaining("Quota") };
    expect(await commitLarge()).toEqual(refusal);
    expect(await page.evaluate(async () => (await store.peek("default")).records.size)).toBe(0);
    await session.send("Storage.overrideQuotaForOrigin", { origin: site[origin] });
    // Chromium may go by its last estimate of the free space for half a minute.
    await until(async () => (await commitLarge()) === "none", { intervalMs: 200, timeoutMs: 50_000 });
  });

  test("blocked storage gives a clear error", async () => {
    const page = await visit(await newProfile(), "/sandboxed");
    const failure = await page.frames()[1].evaluate(() => tab.failure(tab.claim()));
    expect(failure).toEqual({ code: "STORE_UNAVAILABLE", delivered: "no", message: expect.stringContaining("Allow") });
  });

  test("cleared site data is reported as lost, and can be repaired", async () => {
    const context = await newProfile();
    const page = await openTab(context, { who: "first" });
    const session = await context.newCDPSession(page);
    await session.send("Storage.clearDataForOrigin", { origin: site[origin], storageTypes: "indexeddb" });
    await until(async () => (await commit(page, {}).catch(() => "retry")) === "lost");
    expect(await page.evaluate(() => tab.commit({ who: "first" }, { replace: true }))).toBe("committed");
    await openTab(context, { who: "second" });
    expect(await commit(page, {})).toBe("committed");
  });

  test("connections that die with no event are replaced, and the page still counts as alive", async () => {
    const context = await newProfile();
    const page = await openTab(context, { who: "first" });
    for (let round = 0; round < 3; round++) {
      await page.evaluate(() => killConnections());
      expect(await commit(page, { round: `${round}` })).toBe("committed");
    }
    await openTab(context, { who: "second" });
    expect(await claim(page)).toEqual({ who: "first", round: "2" });
  });

  test("a connection whose requests fail is replaced", async () => {
    const page = await openTab(await newProfile(), {});
    await page.evaluate(() => {
      const { get } = IDBObjectStore.prototype;
      let dead;
      IDBObjectStore.prototype.get = function (key) {
        if (this.transaction.db === (dead ??= this.transaction.db)) throw new DOMException("Lost", "UnknownError");
        return get.call(this, key);
      };
    });
    expect(await commit(page, { x: "1" })).toBe("committed");
  });

  test("a transaction that is aborted after its last step leaves its outcome open", async () => {
    const page = await openTab(await newProfile(), {});
    const failure = await page.evaluate(() => {
      const { put } = IDBObjectStore.prototype;
      IDBObjectStore.prototype.put = function (...args) {
        IDBObjectStore.prototype.put = put;
        // The chain of requests is longer than the commit's own.
        const abortIn = (steps) =>
          steps ? (this.get(0).onsuccess = () => abortIn(steps - 1)) : this.transaction.abort();
        abortIn(20);
        return put.apply(this, args);
      };
      return tab.failure(tab.commit({ x: "1" }));
    });
    expect([failure.code, failure.delivered]).toEqual(["STORE_UNAVAILABLE", undefined]);
    expect(await commit(page, { x: "1" })).toBe("committed");
  });

  test.each([
    ["IDBFactory", "open"],
    ["IDBObjectStore", "getAll"],
  ])("%s.%s that never answers holds up no later call", async (type, method) => {
    const page = await visit(await newProfile());
    await page.clock.install();
    await page.evaluate(
      ([type, method]) =>
        new Promise((called) => {
          const { prototype } = globalThis[type];
          const original = prototype[method];
          prototype[method] = () => {
            prototype[method] = original;
            called();
            return {};
          };
          tab.outcome = tab.failure(tab.claim());
        }),
      [type, method],
    );
    await page.clock.runFor(31_000);
    expect(await page.evaluate(() => tab.outcome)).toMatchObject({ message: expect.stringContaining("no answer") });
    expect(await claim(page)).toEqual({});
  });

  test.each([
    ["the search for closed tabs", "getAllKeys"],
    ["an adoption", "put"],
  ])("a failure of %s is reported, and it is tried again", async (_, method) => {
    const context = await newProfile();
    const page = await openTab(context, {});
    await page.evaluate((method) => {
      const original = IDBObjectStore.prototype[method];
      IDBObjectStore.prototype[method] = () => {
        throw new DOMException("Out of order", "UnknownError");
      };
      tab.repair = () => void (IDBObjectStore.prototype[method] = original);
      store.onProblem(({ code, message }) => (tab.problem = { code, message }));
    }, method);
    await (await openTab(context, { 1: "left" })).close();
    const problem = await until(() => page.evaluate(() => tab.problem), { intervalMs: 100 });
    expect(problem).toEqual({ code: "STORE_UNAVAILABLE", message: expect.stringContaining("Out of order") });
    await page.evaluate(() => tab.repair());
    await until(async () => (await mail(page)).length, { intervalMs: 100 });
    expect(await mail(page)).toEqual(["left"]);
  });

  test("a newer version can upgrade the database, which is then refused and left untouched", async () => {
    const page = await openTab(await newProfile(), {});
    await page.evaluate(() => new Promise((resolve) => (indexedDB.open("socketgd", 2).onsuccess = () => resolve())));
    const failure = await page.evaluate(() => tab.failure(tab.claim()));
    expect(failure).toMatchObject({ code: "STORE_FORMAT", message: expect.stringContaining("newer than format 1") });
    expect(await page.evaluate(() => indexedDB.databases())).toContainEqual({ name: "socketgd", version: 2 });
  });
});
