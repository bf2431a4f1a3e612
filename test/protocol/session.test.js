import { expect, test } from "vitest";
import { Pair } from "./pair.js";

test("a reply is confirmed while an earlier message waits for the window", async () => {
  const pair = new Pair({ options: [{}, { windowMessages: 1, maxStoredReplies: 1 }] });
  const [client, server] = pair.ends;
  let answer;
  server.on("early", (_data, ack) => (answer = ack));
  client.emit("late").emit("late").emit("early");
  await pair.flow();
  pair.link.cut = true;
  answer("reply");
  server.handle("late", () => {});
  pair.connect();
  await pair.flow();
  expect(client.stats()).toMatchObject({ pending: 0, acked: 3 });
});

test("a hello that comes again after a later handshake raises no reset", async () => {
  const pair = new Pair();
  const [client, server] = pair.ends;
  server.handle("event", () => {});
  await pair.flow();
  const oldHellos = [...pair.frames[1]];
  server.setSocket(server.socket());
  client.emit("event");
  await pair.flow();
  for (const hello of oldHellos.reverse()) pair.inject(0, hello);
  client.emit("event");
  await pair.flow();
  expect(pair.resets).toEqual([]);
  expect(client.stats().acked).toBe(2);
});

test("the probe's extra patience ends once a message is answered", async () => {
  const pair = new Pair();
  const [client, server] = pair.ends;
  server.on("never acked", () => {}).handle("acked", () => {});
  client.emit("never acked");
  const verdictsMs = [];
  for (let round = 0; round < 3; round++) {
    client.emit("acked");
    await pair.flow();
    const quietAt = pair.time.now;
    while (client.stats().protocol === 2 && pair.time.now - quietAt < 60_000) await pair.time.pass(100);
    verdictsMs.push(pair.time.now - quietAt);
    pair.connect();
  }
  expect(verdictsMs[0]).toBeLessThan(6000);
  expect(Math.max(...verdictsMs) - Math.min(...verdictsMs)).toBeLessThanOrEqual(500);
});
