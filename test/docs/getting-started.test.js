// Follows docs/getting-started.md step by step, with its files as processes and its page in Chromium.
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { killChildren } from "../support/child.js";
import { launchChromium } from "../support/chromium.js";
import { hasChromium, hasRedis } from "../support/needs.js";
import { emptyFolder, linesOf } from "./folder.js";
import { samplesOf } from "./samples.js";

const samples = samplesOf("docs/getting-started.md");
const A_MINUTE_LATER = ["--import", "data:text/javascript,const {now}=Date;Date.now=()=>now()+61000"];
const SOON = { timeout: 30_000 };

/** The folder as it is after that many steps, and the commands of the last of them. */
async function afterStep(count) {
  const folder = await emptyFolder();
  const [install, site] = samples.under("1. Install");
  const [init, packages, ...more] = linesOf(install);
  expect([init, more]).toEqual(["npm init -y", []]);
  folder.install(packages);
  folder.save(site);
  const steps = ["2. A page with an outbox", "3. Logging in, and renewing the token", "4. Two nodes on Redis"];
  let commands;
  for (const step of steps.slice(0, count - 1)) {
    const files = samples.under(step);
    commands = files.pop();
    folder.save(...files);
  }
  async function serve(command, execArgv) {
    const server = folder.start(command, execArgv);
    await server.output(/listening/);
    return server;
  }
  return { folder, serve, commands: linesOf(commands) };
}

describe.skipIf(!hasChromium)("getting started", () => {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser.close());
  afterEach(killChildren);

  async function open(url) {
    const page = await browser.newPage();
    const errors = [];
    page.on("pageerror", (error) => errors.push(error.message));
    onTestFinished(() => page.close().then(() => expect(errors).toEqual([])));
    const shows = (selector, ...texts) =>
      expect.poll(() => page.locator(selector).allTextContents(), SOON).toEqual(texts);
    await page.goto(url);
    await shows("#sending", "nothing");
    async function post(text) {
      await page.fill("input", text);
      await page.press("input", "Enter");
    }
    return { page, shows, post };
  }

  test("a note that is posted offline survives a reload, and a bad one shows its reason", async () => {
    const { folder, serve, commands } = await afterStep(2);
    expect(commands).toHaveLength(1);
    const url = folder.withPorts("http://127.0.0.1:3000");
    const server = await serve(commands[0]);
    const { page, shows, post } = await open(url);
    await post("<b>first</b>");
    await shows("li", "<b>first</b>");
    await post("x".repeat(201));
    await shows("#problem", "A note has at most 200 characters.");
    await shows("#sending", "nothing");
    await server.kill();
    expect(server.stderr).toBe("");

    await post("offline");
    await shows("#sending", "offline");
    await expect(page.reload()).rejects.toThrow(/ERR_CONNECTION_REFUSED/);
    await serve(commands[0]);
    await page.goto(url);
    await shows("li", "offline");
    await shows("#sending", "nothing");
  });

  test("an expired token is refused and renewed, and the waiting note is sent", async () => {
    const { folder, serve, commands } = await afterStep(3);
    expect(commands).toHaveLength(1);
    const first = await serve(commands[0]);
    const { shows, post } = await open(folder.withPorts("http://127.0.0.1:3000/?user=ann"));
    await post("hello");
    await shows("li", "ann: hello");
    await shows("#sending", "nothing");
    const stranger = await open(folder.withPorts("http://127.0.0.1:3000/?user=a.b"));
    await stranger.shows("#problem", "You cannot log in.");
    await first.kill();
    expect(first.stderr).toBe("");

    await post("later");
    await shows("#sending", "later");
    const second = await serve(commands[0], A_MINUTE_LATER);
    await second.output(/REFUSED.*Expired token/);
    await shows("li", "ann: hello", "ann: later");
    await shows("#problem", "");
  });

  test.skipIf(!hasRedis)("two nodes share the board, and keep a note for a reader who is away", async () => {
    const { folder, serve, commands } = await afterStep(4);
    const [install, redis, ...nodes] = commands;
    folder.install(install);
    await folder.startRedis(redis);
    const serveBoth = () => Promise.all(nodes.map((command) => serve(command)));
    const killed = await serveBoth();
    const bobsUrl = folder.withPorts("http://127.0.0.1:3001/?user=bob");
    const ann = await open(folder.withPorts("http://127.0.0.1:3000/?user=ann"));
    await ann.post("one");
    await ann.shows("li", "ann: one");
    const bob = await open(bobsUrl);
    await bob.post("two");
    await ann.shows("li", "ann: one", "bob: two");
    await bob.shows("li", "bob: two");
    await bob.shows("#sending", "nothing");

    await bob.page.goto("about:blank");
    await ann.post("missed");
    await ann.shows("li:last-child", "ann: missed");
    await ann.shows("#sending", "nothing");
    await Promise.all(killed.map((node) => node.kill()));
    const restarted = await serveBoth();
    await bob.page.goto(bobsUrl);
    await bob.shows("li:last-child", "ann: missed");

    for (const node of restarted) expect(await node.kill("SIGTERM")).toEqual({ code: 0, signal: null });
    expect([...killed, ...restarted].map(({ stderr }) => stderr)).toEqual(["", "", "", ""]);
  });

  test.skipIf(!hasRedis)("the tests above have run every sample", () => expect(samples.unused()).toEqual([]));
});
