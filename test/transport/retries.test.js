import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { systemClock } from "../../src/common/clock.js";
import { failureOf, range, roundTrip, test, thrownBy, until } from "./fixture.js";

const QUICKLY = { minDelayMs: 1, maxDelayMs: 4 };
const NEVER_SOON = { minDelayMs: 3_600_000, maxDelayMs: 3_600_000 };
const fail = (code) => {
  throw Object.assign(new Error("It failed."), { code });
};

describe("a handler with retry", () => {
  test("is called again until it succeeds, and one at a time keeps the order", async ({ rig }) => {
    const { client, server } = await rig.connected();
    const calls = [];
    const handler = async (n, { attempt }) => (calls.push([n, attempt]), attempt < 3 ? fail() : n);
    server.handle("sale", handler, { concurrency: 1, retry: QUICKLY });
    expect(await Promise.all(range(5).map((n) => client.emitWithAck("sale", n)))).toEqual(range(5));
    expect(calls).toEqual(range(5).flatMap((n) => [1, 2, 3].map((attempt) => [n, attempt])));
  });

  test("rejects with the last error after its attempts", async ({ rig }) => {
    const { client, server } = await rig.connected();
    server.handle("sale", (_, { attempt }) => fail(attempt), { retry: { ...QUICKLY, attempts: 4 } });
    expect(await failureOf(client.emitWithAck("sale"))).toMatchObject({ code: "REJECTED", cause: { code: 4 } });
  });

  test("rejects at once an error that `when` turns down", async ({ rig }) => {
    const { client, server } = await rig.connected();
    const when = async ({ code }) => code === "DOWN";
    server.handle("sale", (_, { attempt }) => fail(attempt < 3 ? "DOWN" : attempt), { retry: { ...QUICKLY, when } });
    expect((await failureOf(client.emitWithAck("sale"))).cause.code).toBe(3);
  });

  test("waits longer each time, up to maxDelayMs, and by a random part", async ({ rig }) => {
    const waits = [];
    const after = (ms, task) =>
      ms >= 5000 ? (waits.push(ms), systemClock.after(0, task)) : systemClock.after(ms, task);
    const { client, server } = await rig.connected({ server: { clock: { ...systemClock, after } } });
    server.handle("sale", fail, { retry: { attempts: 6, minDelayMs: 10_000, maxDelayMs: 50_000 } });
    await failureOf(client.emitWithAck("sale"));
    const shares = [10_000, 20_000, 40_000, 50_000, 50_000].map((most, index) => waits[index] / most);
    expect(shares.filter((share) => share >= 0.5 && share <= 1)).toHaveLength(waits.length);
    expect(new Set(shares).size).toBe(5);
  });

  test("is not called again for a message that its sender has given up", async ({ rig }) => {
    const pair = await rig.connected();
    const controller = new AbortController();
    let calls = 0;
    const when = () => (controller.abort(), roundTrip(pair).then(() => true));
    const handler = (n) => (n === 0 ? fail(++calls) : calls);
    pair.server.handle("sale", handler, { concurrency: 1, retry: { ...QUICKLY, when } });
    const first = failureOf(pair.client.emitWithAck("sale", 0, { signal: controller.signal }));
    expect(await pair.client.emitWithAck("sale", 1)).toBe(1);
    expect((await first).code).toBe("ABORTED");
  });

  test("leaves the message to the name's next owner, and no timer, when its side closes", async ({ rig }) => {
    const timers = new Set();
    const after = (ms, task) => {
      const cancel = systemClock.after(ms, () => (timers.delete(cancel), task()));
      return timers.add(cancel) && (() => (timers.delete(cancel), cancel()));
    };
    const store = new MemoryStore();
    const { client, server, io } = await rig.connected({ server: { store, clock: { ...systemClock, after } } });
    let calls = 0;
    server.handle("sale", () => fail(++calls), { retry: NEVER_SOON });
    const sale = client.emitWithAck("sale");
    await until(() => calls === 1);
    io.removeAllListeners("connection");
    await server.close();
    expect(timers.size).toBe(0);
    const next = rig.wrap(null, { store }).handle("sale", () => "sold");
    io.on("connection", (socket) => next.setSocket(socket));
    await until(() => !client.socket().connected);
    client.socket().connect();
    expect(await sale).toBe("sold");
  });

  test.for([true, { attempts: 0 }, { minDelayMs: -1 }, { minDelayMs: 5, maxDelayMs: 1 }, { when: 1 }, { tries: 1 }])(
    "refuses the option %j",
    (retry, { rig }) => {
      expect(thrownBy(() => rig.wrap().handle("sale", fail, { retry })).code).toBe("INVALID_ARGUMENT");
    },
  );
});

test("a handler without retry is called once, as attempt 1", async ({ rig }) => {
  const { client, server } = await rig.connected();
  const attempts = [];
  server.handle("sale", (_, { attempt }) => fail(attempts.push(attempt)));
  await failureOf(client.emitWithAck("sale"));
  expect(attempts).toEqual([1]);
});
