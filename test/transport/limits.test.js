import { describe, expect } from "vitest";
import { collect, echo, failureOf, range, roundTrip, test, thrownBy, until } from "./fixture.js";

const KB = "x".repeat(1000);
const nested = (levels) => (levels === 0 ? 1 : [nested(levels - 1)]);

/** What the client has sent so far has arrived after this, even with the window shut. */
async function settle({ client, server }) {
  client.handle("back", () => {});
  await server.emitWithAck("back");
  await server.emitWithAck("back");
}

describe.concurrent("limits", () => {
  test.for([{ maxPendingMessages: 3 }, { maxPendingBytes: 3500 }])("a full outbox: %o", async (limit, { rig }) => {
    const { client, server } = await rig.pair({ client: { ...limit, maxWaitingCalls: 3 } });
    for (const n of range(3)) client.emit("n", [n, KB]);
    expect(thrownBy(() => client.emit("n", [-1, KB]))).toMatchObject({ code: "OUTBOX_FULL", delivered: "no" });
    let stored = false;
    const calls = [client.enqueue("n", [3, KB]).then(() => (stored = true)), client.emitWithAck("n", [4, KB])];
    const expiring = failureOf(client.enqueue("n", [-1, KB], { ttlMs: 20 }));
    expect((await failureOf(client.enqueue("n", [-1, KB]))).code).toBe("OUTBOX_FULL");
    expect(await expiring).toMatchObject({ code: "EXPIRED", delivered: "no" });
    expect([stored, client.stats().pending]).toEqual([false, 5]);
    const got = echo(server, "n");
    await Promise.all(calls);
    expect(got.map(([n]) => n)).toEqual(range(5));
  });

  test.for([{ windowMessages: 4 }, { windowBytes: 3500 }])("the receiver's window: %o", async (server, { rig }) => {
    const pair = await rig.pair({ server });
    const got = collect(pair.server, "n");
    for (const n of range(50)) pair.client.emit("n", [n, KB]);
    await settle(pair);
    expect(got.length).toBe(4);
    // The first stays in work throughout, and blocks nothing.
    for (const n of range(49, 1)) (await until(() => got[n])).ack();
    await until(() => pair.client.stats().pending === 1);
    expect(got.map(({ data }) => data[0])).toEqual(range(50));
  });

  test.for([{ maxHeldMessages: 5 }, { maxHeldBytes: 5500 }])("held messages: %o", async (limit, { rig }) => {
    const pair = await rig.pair({ server: { ...limit, windowMessages: 2 } });
    for (const n of range(30)) pair.client.emit("n", [n, KB]);
    await until(() => pair.server.stats().unanswered >= 7);
    await settle(pair);
    expect(pair.server.stats().unanswered).toBe(7);
    const got = echo(pair.server, "n");
    await pair.client.drained();
    expect(got.map(([n]) => n)).toEqual(range(30));
  });

  test.for([{ maxStoredReplies: 3 }, { maxStoredReplyBytes: 2500 }])(
    "unconfirmed replies: %o",
    async (limit, { rig }) => {
      const { client, server, proxy } = await rig.connected({ server: limit, both: { probeTimeoutMs: 60_000 } });
      const got = echo(server, "n");
      proxy.blackhole("down");
      const calls = range(10).map(() => client.emitWithAck("n", KB));
      await until(() => got.length > 0);
      expect(got.length).toBe(3);
      proxy.cut();
      expect([await Promise.all(calls), got.length]).toEqual([Array(10).fill(KB), 10]);
    },
  );

  test("maxStreams forgets the oldest sender, and tells it", async ({ rig }) => {
    const { client, server, dial } = await rig.pair({ server: { maxStreams: 2 } });
    echo(server, "n");
    const visit = async (gd) => (await gd.setSocket(dial()).emitWithAck("n"), gd.disconnect());
    await client.emitWithAck("n");
    await visit(client.disconnect());
    await visit(rig.wrap());
    await visit(client);
    expect(client.heard.reset).toEqual([]);
    await visit(rig.wrap());
    await visit(rig.wrap());
    await visit(client);
    expect(client.heard.reset).toMatchObject([{ reason: "peer-lost-state" }]);
  });

  test("a sender that maxStreams forgot has its repeats flagged", async ({ rig }) => {
    const { client, server, dial } = await rig.pair({ server: { maxStreams: 1 } });
    const flags = [];
    server.on("n", (_data, _ack, _id, info) => flags.push(info.redelivered));
    echo(server, "other");
    client.emit("n");
    await until(() => flags.length === 1);
    client.disconnect();
    await rig.wrap(dial()).emitWithAck("other");
    client.setSocket(dial());
    await until(() => flags.length === 2);
    expect(flags).toEqual([false, true]);
  });

  test("a message is 16 MiB at most by default", async ({ rig }) => {
    const { client, server } = await rig.pair();
    server.handle("n", (bytes) => bytes.length);
    expect(thrownBy(() => client.emit("n", Buffer.alloc(2 ** 24))).code).toBe("MESSAGE_TOO_LARGE");
    expect(await client.emitWithAck("n", Buffer.alloc(2 ** 24 - 100))).toBe(2 ** 24 - 100);
  });

  test.for([
    ["client", { maxMessageBytes: 500 }, KB, "MESSAGE_TOO_LARGE"],
    ["server", { maxMessageBytes: 500 }, KB, "MESSAGE_TOO_LARGE"],
    ["client", { maxNestingLevels: 4 }, nested(5), "UNENCODABLE"],
    ["server", { maxNestingLevels: 4 }, nested(5), "REJECTED"],
  ])("a message over the %s's %o fails alone", async ([side, limit, data, code], { rig }) => {
    const { client, server, proxy } = await rig.pair({ [side]: limit });
    const got = echo(server, "n");
    expect((await failureOf(client.emitWithAck("n", data))).code).toBe(code);
    expect([await client.emitWithAck("n", nested(4)), got.length, proxy.connections]).toEqual([nested(4), 1, 1]);
  });

  test.for(["client", "server"])("a reply over the %s's limit rejects the call", async (side, { rig }) => {
    const pair = await rig.pair({ [side]: { maxMessageBytes: 500 } });
    pair.server.handle("n", async () => KB);
    const failure = await failureOf(pair.client.emitWithAck("n"));
    expect(failure).toMatchObject({ code: "REJECTED", delivered: "yes", cause: { code: "MESSAGE_TOO_LARGE" } });
    await roundTrip(pair);
  });
});
