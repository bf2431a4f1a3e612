// The other fixtures hold each store's layout. This one holds what socketgd puts in any store: a client and a hub,
// stopped in mid-conversation.
import { readFileSync } from "node:fs";
import { MemoryStore } from "socketgd";
import { createHub } from "socketgd/server";
import { expect, onTestFinished } from "vitest";
import { test, until } from "../transport/fixture.js";

const readFixture = (file) => JSON.parse(readFileSync(new URL(`fixtures/${file}`, import.meta.url), "utf8"));
const fixture = readFixture("records-format-1.json");
const bytesOf = (text) => Buffer.from(text, "base64");
const entriesOf = (rows) => Object.entries(rows).map(([key, text]) => [key, bytesOf(text)]);

function storeWith({ name, records, mail, tables }) {
  const store = new MemoryStore();
  const { token } = store.claim(name, { claimId: "fixture", owner: "fixture" });
  const backlog = { messages: 0, bytes: 0, oldestAt: 0 };
  store.commit(name, { token, sequence: 1, records: new Map(entriesOf(records)), takeMail: [], backlog });
  store.release(name, token);
  const pieces = mail.map((piece) => ({ ...piece, bytes: bytesOf(piece.bytes) }));
  store.append(name, { writer: "fixture", sequence: 1, mail: pieces, maxMessages: 10, maxBytes: 10_000 });
  for (const [table, rows] of Object.entries(tables)) {
    const writes = entriesOf(rows).map(([key, value]) => ({ key, value }));
    store.writeRows(table, writes);
  }
  return store;
}

test("a conversation stored in format 1 goes on where it stopped", async ({ rig }) => {
  const { io, dial } = await rig.network();
  const hub = createHub(io, { store: storeWith(fixture.hub), identify: () => "till" });
  onTestFinished(() => hub.close());
  const [sales, prices, replies] = [[], [], []];
  hub.on("peer", (peer) => peer.handle("sale", (data, info) => void sales.push({ data, ...info })));
  const client = rig.wrap(dial(), { store: storeWith(fixture.client) });
  client.handle("price", (data, { redelivered }) => void prices.push({ data, redelivered }));
  client.observe({ settled: ({ data }, { reply }) => reply && replies.push([data, reply]) });
  await client.drained();
  await until(() => prices.length === 2);

  const odd = { bytes: Buffer.from([1, 2]), at: new Date(0), big: 2n ** 70n, text: "\ud800" };
  expect(sales).toMatchObject([
    { id: 1, data: 1, redelivered: true, key: expect.stringMatching(/:1$/) },
    { id: 4, data: odd, redelivered: false, headers: { trace: "t-1" } },
  ]);
  expect(replies).toEqual([[2, "receipt 2"]]);
  expect(client.heard).toMatchObject({ undeliverable: [{ cause: { message: "out of stock" } }], reset: [] });
  expect(prices).toEqual([
    { data: "sent", redelivered: true },
    { data: "mailed", redelivered: false },
  ]);
  expect(await hub.in("shop").members()).toEqual(["till"]);
  expect(await hub.peers()[0].rooms()).toEqual(["shop"]);
  expect(await hub.deadLetters.list()).toMatchObject([
    { name: "till", event: "refund", data: { sale: 9 }, code: "REJECTED", delivered: "yes" },
  ]);
});

test("a room's mail stored in format 2 is delivered, and its body freed", async ({ rig }) => {
  const store = storeWith(readFixture("mail-format-2.json"));
  const { io, dial } = await rig.network();
  const hub = createHub(io, { store, identify: () => "till" });
  onTestFinished(() => hub.close());
  const received = [];
  rig.wrap(dial()).handle("catalogue", (data, { headers }) => void received.push({ data, headers }));
  await until(() => received.length === 1 && store.countRows("shared-bodies") === 0);
  expect(received).toEqual([{ data: "x".repeat(16_384), headers: { trace: "t-2" } }]);
});
