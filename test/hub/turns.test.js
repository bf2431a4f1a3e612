// Busy peers leave the event loop to the others. Work is counted here, and timed only by the overload run.
import { expect, onTestFinished, test, vi } from "vitest";
import { Scanner } from "../../src/protocol/scan.js";
import { until } from "../support/wait.js";
import { connected, gate, PATIENT, range, startNode } from "./rig.js";

const MIB = 1024 * 1024;

test("backlogs for many clients go out over many turns", async () => {
  const node = await startNode();
  const bytesOfTurns = [];
  let isCounting = false;
  node.io.on("connection", (socket) =>
    socket.onAnyOutgoing((_event, frame) => {
      if (!isCounting) bytesOfTurns.push(0);
      if (!isCounting) setImmediate(() => (isCounting = false));
      isCounting = true;
      for (const part of [frame].flat()) bytesOfTurns[bytesOfTurns.length - 1] += part.length;
    }),
  );
  const clients = await Promise.all(range(60).map((n) => connected(node, `user ${n}`)));
  const sendToEach = () =>
    node.hub.peers().flatMap((peer) => range(4).map(() => peer.emitWithAck("blob", Buffer.alloc(50_000))));
  for (const { gd } of clients) gd.handle("blob", () => {});
  // A new connection starts with small frames, which would spread the work by themselves.
  for (let round = 0; round < 3; round++) await Promise.all(sendToEach());
  expect(bytesOfTurns.reduce((sum, bytes) => sum + bytes)).toBeGreaterThan(36_000_000);
  expect(Math.max(...bytesOfTurns)).toBeLessThan(4 * MIB);
});

test("a message that waits for memory is not weighed again each time that it comes in vain", async () => {
  const node = await startNode({ maxMemoryBytes: 12 * MIB });
  const clients = await Promise.all(range(30).map((n) => connected(node, `user ${n}`)));
  const running = [];
  for (const peer of node.hub.peers()) {
    peer.handle("list", () => {
      running.push(gate());
      return running.at(-1).opened;
    });
  }
  const { skipValue } = Scanner.prototype;
  let scans = 0;
  const spy = vi.spyOn(Scanner.prototype, "skipValue").mockImplementation(function (maxCost) {
    skipValue.call(this, maxCost);
    if (this.cost > MIB) scans++;
  });
  onTestFinished(() => spy.mockRestore());
  const calls = clients.map(({ gd }) => gd.emitWithAck("list", Array(20_000).fill({})));
  for (const nth of range(30)) (await until(() => running[nth])).open();
  await Promise.all(calls);
  expect(scans).toBeGreaterThanOrEqual(30);
  expect(scans).toBeLessThanOrEqual(60);
});

test("close() sends the last acks of peers that wait for a turn", async () => {
  const node = await startNode(PATIENT);
  const clients = await Promise.all(range(40).map((n) => connected(node, `user ${n}`)));
  const finish = gate();
  let running = 0;
  for (const { gd } of clients) gd.handle("blob", () => {});
  for (const peer of node.hub.peers()) {
    peer.handle("work", async () => {
      running++;
      await finish.opened;
      peer.emit("blob", Buffer.alloc(50_000));
    });
  }
  const sendToEach = () => node.hub.peers().map((peer) => peer.emitWithAck("blob", Buffer.alloc(100_000)));
  for (let round = 0; round < 3; round++) await Promise.all(sendToEach());
  let acks = 0;
  for (const { gd } of clients) gd.emit("work", null, () => acks++);
  await until(() => running === 40);
  const closed = node.hub.close();
  finish.open();
  await closed;
  await until(() => clients.every(({ connects }) => connects > 1));
  expect(acks).toBe(40);
});
