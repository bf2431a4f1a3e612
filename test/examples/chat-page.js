// Starts nodes of examples/chat, and uses its page as a person would.
import { createServer, get } from "node:http";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { startProgram } from "../support/child.js";
import { listen } from "../support/ports.js";
import { startProxy } from "../support/proxy.js";

const SERVER = fileURLToPath(new URL("../../examples/chat/server.js", import.meta.url));
const SCREENS = { desktop: { width: 1100, height: 700 }, phone: { width: 360, height: 700 } };

export const eventually = (read) => expect.poll(read, { timeout: 20_000, interval: 20 });

export async function startNode(redis) {
  const env = { PORT: "0", HOST: undefined, REDIS_URL: redis?.url };
  const child = startProgram(process.execPath, [SERVER], { env });
  onTestFinished(() => child.kill());
  const [url, port] = await child.output(/http:\S+:(\d+)(?=\n)/);
  return { child, url, port: Number(port) };
}

async function serveFilesOnly(node) {
  const server = createServer((request, response) => {
    const forward = (file) => file.pipe(response.writeHead(file.statusCode, { ...file.headers, connection: "close" }));
    get(node.url + request.url, forward).on("error", () => response.destroy());
  });
  server.on("upgrade", (_request, socket) => socket.destroy());
  onTestFinished(() => server.close().closeAllConnections());
  return listen(server);
}

/** A browser profile of its own, behind a proxy that stands in for a load balancer. */
export async function openProfile(browser, node) {
  const proxy = await startProxy(node.port);
  const context = await browser.newContext({ viewport: SCREENS.desktop });
  const problems = [];
  context.on("weberror", (error) => problems.push(error.error().message));
  context.on("console", (line) => {
    if (["error", "warning"].includes(line.type()) && !/^WebSocket/.test(line.text())) problems.push(line.text());
  });
  onTestFinished(async () => {
    await context.close();
    await proxy.close();
    expect(problems).toEqual([]);
  });

  return {
    proxy,
    /** The page's files still load, as they would from a cache. */
    async cutOff() {
      proxy.retarget(await serveFilesOnly(node));
      proxy.cut();
    },
    restore: () => proxy.retarget(node.port),
    async openTab(user) {
      const tab = new Tab(await context.newPage());
      await tab.page.goto(proxy.url);
      if (user) await tab.logIn(user);
      return tab;
    },
  };
}

class Tab {
  constructor(page) {
    this.page = page;
  }

  /** The name field has the focus by itself. */
  async typeName(user) {
    await this.page.getByLabel("Your name").waitFor();
    await this.page.keyboard.type(user);
    await this.page.keyboard.press("Enter");
  }

  async logIn(user) {
    await this.typeName(user);
    await eventually(this.connection).toBe("Connected");
  }

  async say(text, to = "") {
    await this.page.getByLabel("To", { exact: true }).fill(to);
    await this.page.getByLabel("Message").fill(text);
    await this.page.keyboard.press("Enter");
  }

  /** Reaches a button with Shift+Tab, and presses Enter on it. */
  async press(name) {
    const button = this.page.getByRole("button", { name });
    await button.waitFor();
    for (let presses = 0; !(await button.evaluate((node) => node === document.activeElement)); presses++) {
      expect(presses, `key presses to reach ${name}`).toBeLessThan(20);
      await this.page.keyboard.press("Shift+Tab");
    }
    await this.page.keyboard.press("Enter");
  }

  connection = () => this.page.getByRole("status").textContent();
  problem = () => this.page.locator("[role=alert]").textContent();
  people = () => this.page.locator("#people li").allTextContents();

  /** Each as "heading | text | state". */
  lines = () =>
    this.page
      .locator("[role=log] li")
      .evaluateAll((items) =>
        items.map((item) => [...item.querySelectorAll("b, p, .state")].map((part) => part.textContent).join(" | ")),
      );

  /** All that the site keeps in the browser, as text. */
  stored = () =>
    this.page.evaluate(async () => {
      const resultOf = (request) =>
        new Promise((resolve, reject) => {
          request.onsuccess = () => resolve(request.result);
          request.onerror = () => reject(request.error);
        });
      const found = [{ ...localStorage }, { ...sessionStorage }, document.cookie];
      for (const { name } of await indexedDB.databases()) {
        const database = await resultOf(indexedDB.open(name));
        found.push(name);
        for (const table of database.objectStoreNames) {
          const entries = database.transaction(table).objectStore(table);
          found.push(await Promise.all([resultOf(entries.getAllKeys()), resultOf(entries.getAll())]));
        }
        database.close();
      }
      return JSON.stringify(found, (_, value) => (ArrayBuffer.isView(value) ? new TextDecoder().decode(value) : value));
    });

  /** Checks that nothing sticks out at either width, and saves screenshots if SCREENSHOTS names a folder. */
  async checkLayout(name) {
    for (const screen of ["phone", "desktop"]) {
      await this.page.setViewportSize(SCREENS[screen]);
      const tooWide = await this.page
        .locator("html, [role=log]")
        .evaluateAll((nodes) => nodes.filter((node) => node.scrollWidth > node.clientWidth).length);
      expect(tooWide, `${name} on a ${screen}`).toBe(0);
      const folder = process.env.SCREENSHOTS;
      if (folder) await this.page.screenshot({ path: join(folder, `${name}-${screen}.png`) });
    }
  }
}
