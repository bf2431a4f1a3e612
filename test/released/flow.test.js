// The released commit knows no signals, so a hub slows it with its window and with new handshakes.
import { expect, test } from "vitest";
import { gate, range } from "../hub/rig.js";
import { until } from "../support/wait.js";
import { codeOf, noticesOf, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

const MIB = 1024 * 1024;

async function start() {
  const node = await startNodeOf(await codeOf("current"), { maxMemoryBytes: 12 * MIB });
  const peer = new Promise((resolve) => node.hub.on("peer", resolve));
  const client = startClientOf(await codeOf("released"), node, "ann");
  return { node, client, peer: await peer };
}

describeWithReleased("a released client of a hub that is short of memory", () => {
  test.each([
    [500, 20_000],
    [8, 900_000],
  ])("gets %i messages of %i bytes through once each, in order, on one connection", async (count, bytes) => {
    const { node, client, peer } = await start();
    const { open, opened } = gate();
    const got = [];
    const cuts = [];
    client.gd.socket().on("disconnect", (reason) => cuts.push(reason));
    peer.handle("work", (text) => (got.push(Number(text)), opened));
    for (const n of range(count)) client.gd.emit("work", String(n).padEnd(bytes));
    await until(() => node.hub.stats().slowedPeers === 1);
    expect(node.hub.stats().memoryBytes).toBeLessThan(2 * MIB);
    open();
    await client.gd.drained();
    expect(got).toEqual(range(count));
    expect([...cuts, ...noticesOf(client), ...noticesOf(node)]).toEqual([]);
  });

  test("gives a listener that does not ack each message once", async () => {
    const { client, peer } = await start();
    const got = [];
    peer.on("typing", ([n]) => void got.push(n));
    for (const n of range(200)) client.gd.emit("typing", [n, ...Array(400).fill({})]);
    await until(() => got.length >= 200);
    expect(got).toEqual(range(200));
  });

  test("leaves no flood without a listener in the hub's memory, and delivers it once there is one", async () => {
    const { node, client, peer } = await start();
    peer.handle("echo", (data) => data);
    for (const n of range(500)) client.gd.emit("later", String(n).padEnd(20_000));
    expect(await client.gd.emitWithAck("echo", 1)).toBe(1);
    await until(() => node.hub.stats().memoryBytes < 64_000);
    const got = [];
    peer.handle("later", (text) => void got.push(Number(text)));
    await client.gd.drained();
    expect(got).toEqual(range(500));
  });
});
