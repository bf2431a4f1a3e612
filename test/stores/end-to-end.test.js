/* global gd */
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { launchChromium, servePages } from "../support/chromium.js";
import { tempDir } from "../support/cleanup.js";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";

afterEach(killChildren);

const PAGE = `<!doctype html><script src="/socket.io.js"></script><script src="/socketgd.js"></script>
<script>
  const socket = io({ transports: ["websocket"], reconnectionDelay: 50, reconnectionDelayMax: 200 });
  var gd = new SocketGD(socket, { store: new SocketGD.IndexedDBStore() });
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
