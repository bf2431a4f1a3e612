import { expect } from "vitest";
import { range, test, until } from "./fixture.js";

const COUNT = 100_000;

test("100,000 messages each way pass 100 cuts once each, in order, with every reply", async ({ rig }) => {
  const { client, server, proxy } = await rig.pair();
  const padding = "x".repeat(40);
  const sides = [client, server].map((gd) => {
    const side = { gd, handled: [], replies: [] };
    gd.handle("n", ({ n }) => (side.handled.push(n), n * 2));
    for (let n = 0; n < COUNT; n++) gd.emit("n", { n, padding }, (reply) => (side.replies[n] = reply));
    return side;
  });
  // The payloads alone are over 10 MB, so each of these cuts falls in the middle of the traffic.
  for (let cut = 0; cut < 120; cut++) await proxy.cutAfter(20_000 + ((cut * 7919) % 60_000));
  expect(proxy.cuts).toBe(120);
  for (const { gd } of sides) expect(gd.stats().pending).toBeGreaterThan(0);
  await until(() => sides.every(({ gd }) => gd.stats().pending === 0));

  for (const { gd, handled, replies } of sides) {
    expect(handled.length).toBe(COUNT);
    expect(handled.findIndex((n, index) => n !== index)).toBe(-1);
    expect(range(COUNT).findIndex((n) => replies[n] !== n * 2)).toBe(-1);
    expect(gd.stats()).toMatchObject({ acked: COUNT, delivered: COUNT, undeliverable: 0, pendingBytes: 0 });
    expect(gd.stats().resent).toBeGreaterThan(0);
    expect([...gd.heard.error, ...gd.heard.reset]).toEqual([]);
  }
}, 180_000);

test("large messages arrive as they were sent, though their memory is reused and the link is cut", async ({ rig }) => {
  const pair = await rig.connected();
  const wrong = [];
  pair.client.handle("file", ({ n, bytes }) => void (bytes.equals(Buffer.alloc(bytes.length, n)) || wrong.push(n)));
  let next = 0;
  const sendMany = async () => {
    while (next < 600) {
      const n = next++;
      if (n % 200 === 100) pair.proxy.cut();
      await pair.server.emitWithAck("file", { n, bytes: Buffer.alloc(60_000 + (n % 7) * 1000, n) });
    }
  };
  await Promise.all(range(16).map(sendMany));
  expect([wrong, pair.client.stats().delivered]).toEqual([[], 600]);
});
