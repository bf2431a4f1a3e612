import { AsyncLocalStorage } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { describe, expect } from "vitest";
import { codes, echo, failureOf, range, reconnect, roundTrip, test, until } from "./fixture.js";

function record(gd) {
  const calls = [];
  const hooks = ["sending", "accepted", "transmitted", "settled", "received", "answered"];
  gd.observe(Object.fromEntries(hooks.map((hook) => [hook, (...args) => void calls.push([hook, ...args])])));
  return calls;
}

describe.concurrent("checks", () => {
  test("they refuse or replace a payload before any handler, and keep the order", async ({ rig }) => {
    const { client, server } = await rig.pair();
    server.use(async ([, n], next) => {
      await sleep(10 - n);
      if (n === 3) throw new Error("three");
      next(n === 5 ? new Error("five") : undefined);
    });
    server.use((packet, next) => ((packet[1] *= 10), next()));
    const got = echo(server, "n");
    const outcomes = await Promise.all(
      range(7).map((n) => client.emitWithAck("n", n).catch(({ cause }) => cause.message)),
    );
    expect(outcomes).toEqual([0, 10, 20, "three", 40, "five", 60]);
    expect(got).toEqual([0, 10, 20, 40, 60]);
  });

  test("a plain or 1.x message does not get round them", async ({ rig }) => {
    const { io, dial } = await rig.network();
    const got = [];
    const server = rig.wrap().use(([, data], next) => next(data === "bad" ? new Error("no") : undefined));
    server.on("n", (data) => got.push(data));
    io.on("connection", (socket) => server.setSocket(socket));
    dial().emit("n", "bad").emit("n", { socketgd: 0, msg: "bad" }).emit("n", "good");
    await until(() => got.length > 0);
    expect(got).toEqual(["good"]);
  });

  test("one that never answers rejects its message, and later ones flow", async ({ rig }) => {
    const { client, server } = await rig.pair({ server: { stallWarningMs: 50 } });
    server.use(([, n], next) => n > 0 && next());
    echo(server, "n");
    const [first, second] = [failureOf(client.emitWithAck("n", 0)), client.emitWithAck("n", 1)];
    expect([(await first).code, await second]).toEqual(["REJECTED", 1]);
  });

  test("a cut during one delivers the message once", async ({ rig }) => {
    const pair = await rig.pair();
    const waiting = [];
    pair.server.use((_, next) => waiting.push(next));
    const got = echo(pair.server, "n");
    const reply = pair.client.emitWithAck("n", 1);
    await until(() => waiting.length === 1);
    await reconnect(pair);
    await until(() => waiting.length === 2);
    for (const next of waiting) next();
    expect([await reply, got]).toEqual([1, [1]]);
  });
});

describe.concurrent("observers", () => {
  test("they see each step, add headers, and give the handler a context", async ({ rig }) => {
    const { client, server } = await rig.connected();
    const [sent, received] = [record(client), record(server)];
    const context = new AsyncLocalStorage();
    const stop = client.observe({ sending: () => ({ trace: "t1", user: "observer" }) });
    server.observe({ delivering: ({ headers }, deliver) => context.run(headers.trace, deliver) });
    server.handle("n", async (_, { headers }) => [await sleep(1).then(() => context.getStore()), headers]);
    const reply = await client.emitWithAck("n", 1, { headers: { user: "ada" } });
    expect(reply).toEqual(["t1", { trace: "t1", user: "ada" }]);
    expect(sent.map(([hook]) => hook)).toEqual(["sending", "accepted", "transmitted", "settled"]);
    const message = { event: "n", data: 1, key: sent[1][1].key };
    expect(sent[3]).toMatchObject(["settled", message, { reply }]);
    expect(received).toMatchObject([
      ["received", message],
      ["answered", message, { reply }],
    ]);
    stop();
    expect(await client.emitWithAck("n")).toEqual([undefined, undefined]);
  });

  test("one that throws is reported, and holds nothing back", async ({ rig }) => {
    const pair = await rig.pair();
    const fail = () => JSON.parse("{");
    pair.client.observe({ sending: fail });
    pair.server.observe({ delivering: fail });
    await roundTrip(pair);
    expect(codes([...pair.client.heard.error, ...pair.server.heard.error])).toEqual(Array(4).fill("LISTENER_FAILED"));
  });

  test("a secret payload and its reply reach the application only", async ({ rig }) => {
    const { client, server } = await rig.pair();
    const seen = [record(client), record(server), []];
    client.events.on("undeliverable", (...args) => seen[2].push(args));
    echo(server, "login");
    server.on("refused", (password, ack) => ack.reject(`${password} is wrong`));
    expect(await client.emitWithAck("login", "hunter2", { secret: true })).toBe("hunter2");
    const failure = await failureOf(client.emitWithAck("refused", "hunter2", { secret: true }));
    expect(failure.cause.message).toBe("hunter2 is wrong");
    expect(seen.map(({ length }) => length)).toEqual([8, 4, 1]);
    expect(inspect(seen, { depth: null })).not.toContain("hunter2");
  });
});
