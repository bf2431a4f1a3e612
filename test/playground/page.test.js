import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from "vitest";
import { launchChromium } from "../support/chromium.js";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";
import { isRunning, startPlayground } from "./rig.js";

describe.skipIf(!hasChromium)("the playground page", () => {
  let playground, browser, context, page, problems;

  beforeAll(async () => ([playground, browser] = await Promise.all([startPlayground(), launchChromium()])));
  afterAll(() => Promise.all([browser.close(), playground.child.kill("SIGINT")]));

  beforeEach(async () => {
    for (const control of ["mend", "steady"]) {
      await fetch(`${playground.url}/api/${control}`, { method: "POST", headers: { origin: playground.url } });
    }
    // With reduced motion the stream starts paused, so each test decides what is sent.
    context = await browser.newContext({ reducedMotion: "reduce" });
    page = await context.newPage();
    problems = [];
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("console", (line) => /Content.Security|Trusted/i.test(line.text()) && problems.push(line.text()));
    await page.goto(playground.url);
    await connected(true);
  });
  afterEach(async () => {
    await context.close();
    expect(problems).toEqual([]);
  });

  const poll = (read) => expect.poll(read, { timeout: 30_000 });
  const connected = (flag) => poll(() => page.locator(`.lane[data-connected=${flag}]`).count()).toBe(2);
  const press = (name) => page.getByRole("button", { name }).click();
  const reloadWith = (name) => Promise.all([page.waitForEvent("load"), press(name)]);
  const statuses = (lane) => page.locator(`#${lane} .recent .status`).allTextContents();
  const counts = (lane) =>
    page.$$eval(`#${lane} [data-count]`, (cells) =>
      Object.fromEntries(cells.map((cell) => [cell.dataset.count, Number(cell.textContent)])),
    );

  async function send(...texts) {
    for (const text of texts) {
      await page.getByRole("textbox").fill(text);
      await page.keyboard.press("Enter");
    }
  }

  it("counts what a cut, a reload and a kill lose, and keeps the counts", async () => {
    await send("one");
    for (const lane of ["plain", "socketgd"]) await poll(() => statuses(lane)).toContain("acked");
    await press("Cut the link");
    await connected(false);
    await send("two", "three");
    await reloadWith("Reload the page");
    await poll(() => statuses("plain")).toEqual(["lost", "lost", "acked"]);
    expect(await statuses("socketgd")).toEqual(["queued", "queued", "acked"]);
    expect(await page.evaluate(() => document.activeElement.id)).toBe("reload");

    const { pid } = await playground.state();
    await press("Kill and restart");
    const restarted = await until(async () => [(await playground.state()).pid].find((each) => each !== pid));
    expect([isRunning(pid), isRunning(restarted)]).toEqual([false, true]);
    await press("Cut the link");
    await poll(() => statuses("socketgd")).toEqual(["acked", "acked", "acked"]);

    await reloadWith("Reload the page");
    await poll(() => counts("plain")).toMatchObject({ total: 3, arrived: 1, lost: 2, duplicated: 0 });
    expect(await counts("socketgd")).toMatchObject({ total: 3, arrived: 3, lost: 0, duplicated: 0, waiting: 0 });

    await reloadWith("Start over");
    await send("anew");
    await poll(() => counts("socketgd")).toMatchObject({ total: 1, arrived: 1, duplicated: 0, waiting: 0 });
  });

  it("shows that resending by hand duplicates on a flaky link, and socketgd does not", async () => {
    await page.getByLabel("Resend when no ack comes").check();
    await press("Start stream");
    await press("Make it flaky");
    await poll(async () => (await counts("plain")).duplicated).toBeGreaterThan(0);
    await press("Pause stream");
    await press("Make it flaky");
    await poll(() => counts("socketgd")).toMatchObject({ lost: 0, duplicated: 0, waiting: 0 });
    const settled = await counts("socketgd");
    expect(settled.arrived).toBe(settled.total);
  });

  it("would show a loss in socketgd's lane too", async () => {
    await press("Cut the link");
    await connected(false);
    await send("doomed");
    await reloadWith("Reload the page");
    await page.goto(`${playground.url}/icon.svg`);
    await page.evaluate(
      () => new Promise((done) => (indexedDB.deleteDatabase("socketgd-playground").onsuccess = done)),
    );
    await page.goto(playground.url);
    await poll(() => counts("socketgd")).toMatchObject({ total: 1, arrived: 0, lost: 1 });
  });

  it("works by keyboard at phone width, and shows text as text", async () => {
    await page.setViewportSize({ width: 320, height: 640 });
    const stops = [];
    for (let step = 0; step < 9; step++) {
      await page.keyboard.press("Tab");
      stops.push(await page.$eval(":focus", (it) => `${it.id || it.textContent} ${getComputedStyle(it).outlineWidth}`));
    }
    const order = ["cut", "flaky", "kill", "reload", "text", "Send", "stream", "reset", "resend"];
    expect(stops).toEqual(order.map((name) => `${name} 3px`));

    const text = `<img src=x onerror="alert(1)">&amp;${"w".repeat(80)}`;
    await send(text);
    await poll(() => page.locator(".recent li:first-child .text").allTextContents()).toEqual([text, text]);
    expect(await page.locator("main img").count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(320);

    await page.locator("#cut").press("Space");
    await page.getByRole("button", { name: "Cut the link", pressed: true }).waitFor();
  });

  it("animates only for those who want motion", async () => {
    await page.evaluate(() => {
      globalThis.packets = 0;
      new MutationObserver(() => globalThis.packets++).observe(document.querySelector(".wire"), { childList: true });
    });
    await send("still");
    await poll(() => statuses("plain")).toContain("acked");
    expect(await page.evaluate("packets")).toBe(0);
    await page.emulateMedia({ reducedMotion: "no-preference" });
    await send("moving");
    await poll(() => page.evaluate("packets")).toBeGreaterThan(0);
  });

  it("makes a second tab wait for the first", async () => {
    await send("one");
    const first = page;
    page = await context.newPage();
    await page.goto(playground.url);
    await page.getByText("open in another tab").waitFor();
    await first.close();
    await poll(() => counts("plain")).toMatchObject({ total: 1 });
  });
});
