import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { launchChromium, servePages } from "../../test/support/chromium.js";
import { tempDir } from "../../test/support/cleanup.js";
import { hasChromium } from "../../test/support/needs.js";
import { smallObject } from "../load.js";
import { median } from "../statistics.js";

/** Runs in the page. */
async function sendFor({ durable, inFlight, seconds, data }) {
  const store = durable ? new SocketGD.IndexedDBStore() : undefined;
  const gd = new SocketGD(io({ transports: ["websocket"], forceNew: true }), { store });
  await gd.emitWithAck("warm-up");
  let sent = 0;
  const startedAt = performance.now();
  const lane = async () => {
    while (performance.now() - startedAt < seconds * 1000) await gd.emitWithAck("message", { ...data, n: sent++ });
  };
  await Promise.all(Array.from({ length: inFlight }, lane));
  const perSecond = (sent * 1000) / (performance.now() - startedAt);
  await gd.close();
  return { sent, perSecond };
}

export async function indexedDb({ rounds, seconds }) {
  const title = "A page in Chromium, acknowledged messages per second";
  if (!hasChromium) return { title, figures: { "needs Chromium": 0 } };
  const pages = await servePages();
  const io = new Server(pages.server);
  const hub = createHub(io);
  let arrived = 0;
  hub.on("peer", (peer) => peer.handle("warm-up", () => undefined).handle("message", () => void arrived++));
  // A profile on disk: without one, IndexedDB lives in memory.
  const browser = await launchChromium({ userDataDir: tempDir("profile") });
  const page = await browser.newPage();
  await page.goto(pages.url);

  const cases = [1000, 1].flatMap((inFlight) => [false, true].map((durable) => ({ durable, inFlight, rates: [] })));
  for (let round = 0; round <= rounds; round++) {
    for (const { durable, inFlight, rates } of cases) {
      arrived = 0;
      const { sent, perSecond } = await page.evaluate(sendFor, { durable, inFlight, seconds, data: smallObject(0) });
      if (arrived !== sent) throw new Error(`${arrived} of ${sent} messages arrived.`);
      if (round > 0) rates.push(perSecond);
    }
  }
  await browser.close();
  await hub.close();
  await io.close();
  const labelOf = ({ durable, inFlight }) => `${durable ? "IndexedDBStore" : "no store"}, ${inFlight} in flight`;
  return { title, figures: Object.fromEntries(cases.map((each) => [labelOf(each), median(each.rates)])) };
}
