/* global gd, killConnections, resets, store */
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { tempDir } from "../support/cleanup.js";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";
import { trackConnections } from "./programs/connections.js";

afterEach(killChildren);

const PAGE = `<!doctype html><script src="/socket.io.js"></script><script src="/socketgd.js"></script>
<script>
  const socket = io({ transports: ["websocket"], reconnectionDelay: 50, reconnectionDelayMax: 200 });
  var store = new SocketGD.IndexedDBStore();
  var gd = new SocketGD(socket, { store });
  var resets = [];
  gd.events.on("reset", ({ reason }) => resets.push(reason));
  var superseded = false;
  gd.events.on("superseded", () => (superseded = true));
</script>`;

const numbers = (count, from = 0) => Array.from({ length: count }, (_, n) => from + n);

/** Serves the page, and a hub that refuses every connection while `up` is false. */
async function startServer({ up, identify }) {
  const site = await servePages({ "/": PAGE });
  const server = { ...site, up, notes: [], senders: [] };
  const io = new Server(site.server, { serveClient: false, allowRequest: (_, answer) => answer(null, server.up) });
  const hub = createHub(io, { identify });
  hub.on("peer", (peer) => {
    peer.handle("note", (note) => void (server.notes.push(note), server.senders.push(peer.name.split("/")[0])));
    peer.handle("who", () => peer.name);
  });
  onTestFinished(async () => {
    await hub.close();
    io.engine.close();
    await site.close();
  });
  return Object.assign(server, { io });
}

test("a Node client killed with 1,000 enqueued delivers them after its restart", async () => {
  const server = await startServer({ up: false });
  const directory = tempDir("client");
  const start = (count) =>
    startChild(new URL("programs/file-client.js", import.meta.url), { args: [server.url, directory, count] });
  const first = start(1000);
  await first.next("enqueued");
  await first.kill();
  expect(server.notes).toEqual([]);

  server.up = true;
  await start(0).next("drained");
  expect(server.notes).toEqual(numbers(1000));
});

describe.skipIf(!hasChromium).each([
  ["with Web Locks", "url"],
  ["without Web Locks", "insecureUrl"],
])("a page %s", (_, origin) => {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser.close());

  async function setUp(options) {
    const server = await startServer(options);
    const context = await browser.newContext();
    onTestFinished(() => context.close());
    await context.addInitScript(trackConnections);
    async function openTab() {
      const page = await context.newPage();
      await page.goto(server[origin]);
      return page;
    }
    return { server, context, openTab };
  }

  const enqueue = (page, notes) =>
    page.evaluate((notes) => Promise.all(notes.map((note) => gd.enqueue("note", note))), notes);
  const who = (page) => page.evaluate(() => gd.emitWithAck("who"));
  const drained = (page) => page.evaluate(() => gd.drained());

  test("enqueues 100 while the server is down, reloads, and all arrive once, in order", async () => {
    const { server, openTab } = await setUp({ up: false });
    const page = await openTab();
    await enqueue(page, numbers(100));
    await page.reload();
    await enqueue(page, [100]);
    server.up = true;
    await drained(page);
    await page.reload();
    await who(page);
    expect(server.notes).toEqual(numbers(101));
  });

  async function clearSiteData(page) {
    const session = await page.context().newCDPSession(page);
    await session.send("Storage.clearDataForOrigin", { origin: new URL(page.url()).origin, storageTypes: "all" });
  }

  /** Waits for the page's own report first, since a call to the store could be what makes it notice. */
  async function writtenBack(page, outboxes) {
    await until(() => page.evaluate(() => resets.includes("store-lost-state")), { intervalMs: 50 });
    const stored = () => page.evaluate(async () => (await store.list()).names.map(({ outbox }) => outbox.messages));
    await until(async () => `${(await stored()).sort()}` === `${outboxes}`, { intervalMs: 50 });
  }

  test.each([
    ["the site's data is cleared", clearSiteData],
    ["its database is deleted", (page) => page.evaluate(() => void indexedDB.deleteDatabase("socketgd"))],
    [
      "it is shown again after losing its connections and data",
      async (page) => {
        await page.evaluate(() => killConnections());
        await clearSiteData(page);
        await page.evaluate(() => document.dispatchEvent(new Event("visibilitychange", { bubbles: true })));
      },
    ],
  ])("is idle, and writes its outbox back when %s", async (_, loseData) => {
    const { server, openTab } = await setUp({ up: false });
    const page = await openTab();
    await enqueue(page, numbers(3));
    await loseData(page);
    await writtenBack(page, [3]);
    await page.reload();
    server.up = true;
    await until(() => server.notes.length >= 3);
    expect(server.notes).toEqual(numbers(3));
  });

  test("still sends what a crashed tab left, after both have written their state back", async () => {
    const { server, context, openTab } = await setUp({ up: false });
    const staying = await openTab();
    await enqueue(staying, [0]);
    const doomed = await openTab();
    await enqueue(doomed, [1, 2]);
    await clearSiteData(staying);
    await Promise.all([staying, doomed].map((page) => writtenBack(page, [1, 2])));
    const session = await context.newCDPSession(doomed);
    await Promise.all([doomed.waitForEvent("crash"), void session.send("Page.crash").catch(() => {})]);
    server.up = true;
    await until(() => server.notes.length >= 3);
    expect(server.notes).toEqual(numbers(3));
  });

  test("works beside a second tab and its own duplicate", async () => {
    const { server, context, openTab } = await setUp({ up: true });
    const pages = [await openTab(), await openTab()];
    const before = await Promise.all(pages.map(who));
    const [copy] = await Promise.all([context.waitForEvent("page"), pages[0].evaluate(() => void open("/"))]);
    await copy.waitForFunction(() => globalThis.gd);
    pages.push(copy);

    expect(new Set([...before, await who(copy)]).size).toBe(3);
    await Promise.all(pages.map((page, i) => enqueue(page, numbers(10, i * 10)).then(() => drained(page))));
    expect(server.notes.sort((a, b) => a - b)).toEqual(numbers(30));
    await pages[1].reload();
    expect([await who(pages[0]), await who(pages[1])]).toEqual(before);
    for (const page of pages) expect(await page.evaluate("superseded")).toBe(false);
  });

  test("is closed, and another tab sends what it left only as the same user", async () => {
    let user = "ann";
    const { server, openTab } = await setUp({ up: true, identify: (_, clientId) => `${user}/${clientId}` });
    const cut = () => server.io.sockets.sockets.forEach((socket) => socket.conn.close());
    const [staying, anns] = [await openTab(), await openTab()];
    await Promise.all([staying, anns].map((page) => who(page).then(() => drained(page))));
    await anns.evaluate(() => void gd.socket().disconnect());
    await enqueue(anns, ["from ann"]);
    user = "bob";
    await staying.evaluate(() => void gd.events.on("reset", ({ reason }) => (globalThis.reset = reason)));
    cut();
    await staying.waitForFunction(() => globalThis.reset === "identity-changed");
    const bobs = await openTab();
    await who(bobs);
    await bobs.evaluate(() => void gd.socket().disconnect());
    await enqueue(bobs, ["from bob"]);

    // Ann's tab has been gone for longer, so it has been looked at by the time Bob's is adopted.
    await anns.close();
    await bobs.close();
    await until(() => server.notes.length > 0);
    await drained(staying);
    expect(server.notes).toEqual(["from bob"]);
    user = "ann";
    cut();
    await until(() => server.notes.length > 1);
    expect([server.notes, server.senders]).toEqual([
      ["from bob", "from ann"],
      ["bob", "ann"],
    ]);
  });

  const pendingNotes = (page) => page.evaluate(async () => (await gd.pending()).map(({ data }) => data));

  test("lists, cancels and resends across reloads", async () => {
    const { server, openTab } = await setUp({ up: false });
    const page = await openTab();
    await page.evaluate(async () => {
      await gd.enqueue("note", "late", { ttlMs: 500 });
      await gd.drained();
    });
    const keys = await enqueue(page, ["kept", "cancelled"]);
    await page.reload();
    expect(await page.evaluate((key) => gd.cancel(key), keys[1])).toBe("no");
    await page.reload();
    await page.evaluate(async () => gd.deadLetters.resend((await gd.deadLetters.list())[0].id));
    await page.reload();
    expect([await pendingNotes(page), await page.evaluate(() => gd.deadLetters.count())]).toEqual([
      ["kept", "late"],
      0,
    ]);
    server.up = true;
    await drained(page);
    expect(server.notes).toEqual(["kept", "late"]);
  });

  test("erases its own and closed tabs' messages, and not an open tab's or another user's", async () => {
    let user;
    const { server, openTab } = await setUp({ up: true, identify: (_, clientId) => `${user}/${clientId}` });
    async function tabOf(name, note) {
      user = name;
      const page = await openTab();
      await who(page);
      await page.evaluate(() => void gd.socket().disconnect());
      await enqueue(page, [note]);
      return page;
    }
    const [own, closed] = [await tabOf("ann", "own"), await tabOf("ann", "closed")];
    const [open, bobs] = [await tabOf("ann", "open"), await tabOf("bob", "bob's")];
    // A closed store adopts nothing, so the open tab cannot get to the leftovers first.
    await open.evaluate(() => store.close());
    await Promise.all([closed.close(), bobs.close()]);
    const result = await own.evaluate(async () => {
      const reported = [];
      gd.events.on("undeliverable", ({ code, delivered }, { data }) => reported.push(`${data} ${code} ${delivered}`));
      return { ...(await gd.erase()), reported, slots: (await store.list()).names.length };
    });
    expect(result).toEqual({ kept: 2, slots: 2, reported: ["own CLEARED no", "closed CLEARED no"] });
    expect([await pendingNotes(open), server.notes]).toEqual([["open"], []]);
  });

  test.each(["an open tab", "a later tab"])("is closed, and %s sends what it left", async (which) => {
    const { server, openTab } = await setUp({ up: false });
    const early = which === "an open tab" ? await openTab() : undefined;
    const closing = await openTab();
    for (const from of [0, 10, 20]) await enqueue(closing, numbers(10, from));
    await closing.close();
    server.up = true;
    const sender = early ?? (await openTab());
    await until(() => server.notes.length >= 30);
    await who(sender);
    expect(server.notes).toEqual(numbers(30));
  });
});
