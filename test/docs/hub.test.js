// Runs the samples of docs/hub.md, and checks what the text beside them says.
import { MemoryStore } from "socketgd";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { startSite, verify } from "./fragments.js";
import { samplesOf } from "./samples.js";

const samples = samplesOf("docs/hub.md");
const sample = (heading) => samples.under(heading)[0];
const PRICE = ["price", { sku: 12, cents: 499 }];

test("a price waits for its till, and an order is saved with its key", async () => {
  const site = await startSite();
  const orders = [];
  const { hub } = await site.run(sample("The hub"), { saveOrder: (...args) => orders.push(args) });
  const till = site.client("till-7", ["price"]);
  const key = await till.gd.enqueue("order", "tea");
  await until(() => till.got.length > 0 && orders.length > 0);
  expect([till.got, orders]).toEqual([[PRICE], [["till-7", "tea", key]]]);
  expect(await hub.in("shops").members()).toEqual(["till-7"]);
});

test("of a user's clients, only one with a store gets what was sent during its reload", async () => {
  const site = await startSite();
  const { hub, tell } = await site.run(sample("Several tabs or devices"));
  expect(await tell("ann", "too early")).toEqual([]);
  const store = new MemoryStore();
  const openBoth = () => [site.client("ann", ["notice"], { store }), site.client("ann", ["notice"])];
  const onlineAre = (count) => until(async () => (await hub.in("user ann").online().members()).length === count);
  const before = openBoth();
  await onlineAre(2);
  await Promise.all(before.map(({ gd }) => gd.close()));
  await onlineAre(0);
  await tell("ann", "while away");
  const [stored, storeless] = openBoth();
  await onlineAre(2);
  await tell("ann", "now");
  await until(() => stored.got.length === 2 && storeless.got.length > 0);
  expect(stored.got.map(([, text]) => text)).toEqual(["while away", "now"]);
  expect(storeless.got).toEqual([["notice", "now"]]);
});

test("sends to one peer give a key and a reply, in order", async () => {
  const site = await startSite();
  const hub = site.hub();
  const till = site.client("till-7", ["price", "count"]);
  expect(await site.run(sample("Sending"), { hub })).toEqual({ key: expect.any(String), count: "till-7" });
  expect(till.got).toEqual([PRICE, ["count", { sku: 12 }]]);
});

test("each address reaches whom the table says", async () => {
  const site = await startSite();
  const hub = site.hub();
  const events = ["notice", "typing", "version"];
  const till = site.client("till-7", events);
  await until(() => hub.to("till-7").isOnline());
  await Promise.all([hub.in("depots").add("till-7"), hub.in("shops").add("away")]);
  const { outcomes } = await site.run(sample("Rooms"), { hub });
  expect(outcomes.toSorted((a, b) => a.name.localeCompare(b.name))).toMatchObject([
    { name: "away", status: "rejected", reason: { code: "EXPIRED" } },
    { name: "till-7", status: "fulfilled", value: "till-7" },
  ]);
  expect(till.got.map(([, data]) => data)).toEqual(["We close at six", "ann", undefined]);
  const away = site.client("away", events);
  await hub.to("away").emitWithAck("notice", "last");
  expect(away.got.map(([, data]) => data)).toEqual(["We close at six", "Till 7 is closed", "last"]);
});

test("the others hear who arrived and who left", async () => {
  const site = await startSite();
  const hub = site.hub();
  await site.run(sample("Who is online"), { hub });
  const ann = site.client("ann", ["arrived", "left"]);
  await until(() => hub.to("ann").isOnline());
  const bob = site.client("bob", ["arrived", "left"]);
  await until(() => ann.got.length === 1);
  await bob.gd.close();
  await until(() => ann.got.length === 2);
  expect([ann.got.map(String), bob.got]).toEqual([["arrived,bob", "left,bob"], []]);
});

test("a disconnected user is identified again, and a deleted one is gone", async () => {
  const site = await startSite();
  const revoked = new Set();
  let identified = 0;
  const hub = site.hub({
    identify(socket) {
      identified++;
      const name = verify(socket.handshake.auth.token);
      if (revoked.has(name)) throw new Error("Revoked");
      return name;
    },
  });
  const { deleteUser, checkAgain } = await site.run(sample("Disconnecting and removing a user"), {
    hub,
    revokeTokens: (name) => revoked.add(name),
  });
  const ann = site.client("ann");
  await hub.in("shops").add("ann");
  await until(() => hub.to("ann").isOnline());
  await checkAgain("ann");
  await until(() => identified === 2 && hub.to("ann").isOnline());
  expect(await hub.in("shops").members()).toEqual(["ann"]);

  const reported = [];
  hub.on("undeliverable", ({ code }) => reported.push(code));
  await hub.to("ann").enqueue("unhandled");
  expect(await deleteUser("ann")).toBe(1);
  await until(() => ann.errors.includes("REFUSED"));
  expect([reported, await hub.in("shops").members(), await hub.all().members()]).toEqual([["PEER_REMOVED"], [], []]);
});

test("an expired message is resent from the dead letters", async () => {
  const site = await startSite();
  const hub = site.hub();
  await hub.to("till-7").enqueue(...PRICE, { ttlMs: 1000 });
  await until(() => hub.deadLetters.count());
  await site.run(sample("Dead letters"), { hub });
  const till = site.client("till-7", ["price"]);
  await until(() => till.got.length > 0);
  expect([till.got, await hub.deadLetters.count()]).toEqual([[PRICE], 0]);
});

test("a client tries again after a 503, and is refused after a 401", async () => {
  const site = await startSite();
  const statuses = [503, 200, 401];
  const askSessionService = async (token) => new Response(verify(token), { status: statuses.shift() });
  const { hub } = await site.run(sample("When identify is slow or fails"), { askSessionService });
  const ann = site.client("ann");
  await until(() => hub.to("ann").isOnline());
  const bob = site.client("bob");
  await until(() => bob.errors.length > 0);
  expect([ann.errors, bob.errors, statuses]).toEqual([[], ["REFUSED"], []]);
});

test("the tests above have run every sample", () => expect(samples.unused()).toEqual([]));
