// Two copies of one store use the same ids, and the receiver answers by id.
import { MemoryStore } from "socketgd";
import { describe, expect } from "vitest";
import { collect, echo, range, test, until } from "./fixture.js";

function copyOf(store) {
  const copy = new MemoryStore();
  const { token } = copy.claim("default", { claimId: "copy", owner: "copy" });
  const backlog = { messages: 0, bytes: 0, oldestAt: 0 };
  copy.commit("default", { token, sequence: 1, records: store.peek("default").records, takeMail: [], backlog });
  return copy;
}

/** The outcome of each message of a sender, whether or not anybody waits for it. */
function outcomesOf(gd) {
  const outcomes = [];
  gd.observe({ settled: ({ data }, { reply, error }) => outcomes.push([data, error?.code ?? reply]) });
  return outcomes;
}

describe.concurrent("a copy of a store", () => {
  test("delivers its messages, though the original has used their ids", async ({ rig }) => {
    const store = new MemoryStore();
    const { client: original, server, proxy, socket, dial } = await rig.connected({ client: { store } });
    const got = echo(server, "sale");
    await original.emitWithAck("sale", "shared");
    await original.drained();
    const copy = copyOf(store);
    proxy.blackhole();
    const sales = Promise.all(["a1", "a2"].map((sale) => original.emitWithAck("sale", sale)));
    await until(() => original.stats().sent === 3);
    socket.disconnect();
    proxy.cut();

    const other = rig.wrap(dial(), { store: copy });
    for (const sale of ["b1", "b2", "b3"]) await other.emitWithAck("sale", sale);
    await other.close();
    original.setSocket(dial());
    expect(await sales).toEqual(["a1", "a2"]);
    expect(got).toEqual(["shared", "b1", "b2", "b3", "a1", "a2"]);
    expect(original.heard.reset).toMatchObject([{ reason: "store-lost-state" }]);
  });

  test.for(["gave it up", "took its rejection"])(
    "has no ack for a message if the original %s",
    async (how, { rig }) => {
      const store = new MemoryStore();
      const { client: original, server, dial } = await rig.connected({ client: { store } });
      const got = collect(server, "pay");
      echo(server, "ping");
      await original.enqueue("pay", 100);
      await until(() => got.length === 1);
      const copy = copyOf(store);
      if (how === "gave it up") original.clearPending();
      else got[0].ack.reject("no funds");
      await original.drained();
      await original.emitWithAck("ping");
      await original.close();

      const other = rig.wrap(dial(), { store: copy });
      const outcomes = outcomesOf(other);
      await until(() => got.length === 2);
      expect([outcomes, got[1].info]).toMatchObject([[], { key: got[0].info.key, redelivered: true }]);
      got[1].ack("paid");
      await other.drained();
      expect(outcomes).toEqual([[100, "paid"]]);
    },
  );
});

test("restarts while offline do not make a store pass for a copy", async ({ rig }) => {
  const store = new MemoryStore();
  const { client, server, proxy, dial } = await rig.connected({ client: { store } });
  const got = echo(server, "n");
  proxy.blackhole("down");
  await client.enqueue("n", 0);
  await until(() => got.length === 1);
  await client.close();
  proxy.cut();
  for (const n of range(40, 1)) {
    const offline = rig.wrap(null, { store });
    await offline.enqueue("n", n);
    await offline.close();
  }
  const online = rig.wrap(dial(), { store });
  await online.drained();
  expect([got, online.heard.reset]).toEqual([range(41), []]);
});
