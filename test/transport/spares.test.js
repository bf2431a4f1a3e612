import { randomBytes } from "node:crypto";
import { MemoryStore } from "socketgd";
import { expect, onTestFinished, vi } from "vitest";
import { Spares } from "../../src/transport/sending/spares.js";
import { range, test } from "./fixture.js";

const MEGABYTE = 1024 * 1024;
const COUNT = 24;
const noise = randomBytes(4 * MEGABYTE);
/** Each starts elsewhere in the noise, so that no stretch of one equals the same stretch of another. */
const fileOf = (n) => noise.subarray(n * 101, n * 101 + 3 * MEGABYTE - (n % 3) * 1000);

test.for([
  ["client", "no store", {}],
  ["server", "no store", {}],
  ["server", "a store", { store: new MemoryStore() }],
])("a %s with %s reuses megabytes of memory through cuts, and corrupts nothing", async ([side, , options], { rig }) => {
  const take = vi.spyOn(Spares.prototype, "take");
  onTestFinished(() => take.mockRestore());
  const pair = await rig.connected({ [side]: options });
  const [sender, receiver] = side === "client" ? [pair.client, pair.server] : [pair.server, pair.client];
  const got = [];
  receiver.handle("file", (file) => void got.push(file));
  let next = 0;
  const sendMany = async () => {
    while (next < COUNT) {
      const n = next++;
      if (n % 8 === 7) void pair.proxy.cutAfter(MEGABYTE);
      await sender.emitWithAck("file", { n, bytes: fileOf(n) });
    }
  };
  await Promise.all(range(3).map(sendMany));

  expect(got.map(({ n, bytes }) => fileOf(n).equals(bytes) && n)).toEqual(range(COUNT));
  expect(pair.proxy.cuts).toBeGreaterThan(1);
  expect(take.mock.results.filter(({ value }) => value?.byteLength > 2 * MEGABYTE).length).toBeGreaterThan(2);
});
