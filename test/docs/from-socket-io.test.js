// Runs the samples of docs/from-socket-io.md, and checks what the text beside them says.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { startSite } from "./fragments.js";
import { samplesOf } from "./samples.js";

const samples = samplesOf("docs/from-socket-io.md");

test("the program adds with plain socket.io", async () => {
  const site = await startSite();
  const [server, client] = samples.under("The same program, twice");
  await site.run(server);
  expect(await site.run(client, { socket: site.socketOf("ann") })).toEqual({ sum: 3 });
});

test("the converted program adds once, though the link drops before the reply", async () => {
  const site = await startSite();
  const [, , server, client] = samples.under("The same program, twice");
  const { hub } = await site.run(server);
  let [runs, connections] = [0, 0];
  site.io.on("connection", () => connections++);
  hub.observe({
    answered() {
      if (++runs === 1) hub.peers()[0].socket().conn.close();
    },
  });
  const { gd, sum } = await site.run(client, { socket: site.socketOf("ann") });
  await gd.close();
  expect({ sum, runs, connections }).toEqual({ sum: 3, runs: 1, connections: 2 });
});

test("each send in the table of habits reaches the same clients as its counterpart", async () => {
  const page = readFileSync(new URL("../../docs/from-socket-io.md", import.meta.url), "utf8");
  const rows = [...page.matchAll(/^\| `(.*\.emit\("x", data\))` \| `(hub\..*)` \|$/gm)];
  const site = await startSite();
  const hub = site.hub();
  const rooms = { ann: ["a"], bob: ["a", "b"], cy: ["b"], di: [] };
  hub.on("peer", (peer) => {
    peer.socket().join(rooms[peer.name]);
    for (const room of rooms[peer.name]) peer.join(room);
  });
  const [plain, guaranteed] = [[], []];
  for (const name of Object.keys(rooms)) {
    const { gd, socket } = site.client(name, ["done"]);
    socket.on("x", (row) => plain.push(`${row} ${name}`));
    gd.on("x", (row, ack) => ack && guaranteed.push(`${row} ${name}`) && ack());
  }
  await until(() => hub.stats().connected === 4);
  const [peer, bob] = ["ann", "bob"].map((name) => hub.peers().find((each) => each.name === name));
  const given = { hub, peer, socket: peer.socket(), name: "bob", socketId: bob.socket().id, room: "a", a: "a", b: "b" };
  for (const [data, [, habit, counterpart]] of rows.entries()) {
    await site.run(() => `${habit}; await ${counterpart};`, { ...given, data });
  }
  await hub.all().emitWithAck("done");
  expect(guaranteed.sort()).toEqual(plain.sort());
  expect(rows.map((_, row) => plain.filter((line) => line.startsWith(`${row} `)).length)).toEqual([1, 2, 3, 4, 3, 1]);
});

test("a chat line waits for an absent member, and news of an arrival does not", async () => {
  const site = await startSite();
  const { hub } = await site.run(samples.under("A peer outlives its sockets")[0]);
  let peerEvents = 0;
  hub.on("peer", () => peerEvents++);
  const bob = site.client("bob", ["said", "here"]);
  await until(() => hub.to("bob").isOnline());
  bob.socket.disconnect();
  await until(async () => !(await hub.to("bob").isOnline()));
  expect(hub.peers()[0].socket().connected).toBe(false);

  const ann = site.client("ann", ["said", "here"]);
  await ann.gd.emitWithAck("say", "hello");
  bob.socket.connect();
  await until(() => bob.got.length > 0 && ann.got.length > 0);
  expect(bob.got).toEqual([["said", { from: "ann", text: "hello" }]]);
  expect(ann.got).toEqual([["here", "bob"]]);
  expect(peerEvents).toBe(2);

  site.client("ann");
  await until(() => ann.errors.includes("SUPERSEDED"));
});

test("a thrown error reaches the sender, and only one with no code raises a warning", async () => {
  const site = await startSite();
  const [server, client] = samples.under("One payload, one reply");
  await site.run(server, { hub: site.hub() });
  const { gd } = site.client("ann");
  await site.run(client, { gd });
  expect([site.logged, site.warnings]).toEqual([[["REJECTED", "BY_ZERO"]], []]);
  expect(await gd.emitWithAck("divide", { a: 6, b: 3 })).toBe(2);
  expect(() => gd.emit("x", 1, 2)).toThrow(expect.objectContaining({ code: "INVALID_ARGUMENT" }));
  await expect(gd.emitWithAck("divide", null)).rejects.toMatchObject({ code: "REJECTED" });
  expect(site.warnings).toEqual(["HANDLER_FAILED"]);
});

test("peer.use guards the events that socket.use cannot see", async () => {
  const site = await startSite();
  const seen = new Set();
  site.io.on("connection", (socket) => socket.use(([event], next) => seen.add(event) && next()));
  await site.run(samples.under("`socket.use` no longer sees your events")[0], { hub: site.hub() });
  expect(await site.client("root").gd.emitWithAck("admin:reset")).toBe("done");
  await expect(site.client("ann").gd.emitWithAck("admin:reset")).rejects.toMatchObject({
    cause: { message: "Not allowed" },
  });
  expect([...seen]).toEqual(["socketgd"]);
});

test("a plain message reaches an on listener, and not a handler", async () => {
  const site = await startSite();
  const [server, client] = samples.under("Plain messages still work");
  await site.run(server, { hub: site.hub() });
  await site.run(client, { gd: site.client("ann").gd });
  const bob = site.client("bob", ["cursor"]);
  const warning = await new Promise((resolve) => bob.gd.events.on("warning", resolve));
  await until(() => site.logged.length > 0);
  expect([site.logged, warning.code, bob.got]).toEqual([[[10, 20]], "PLAIN_MESSAGE", []]);
});

test("the tests above have run every sample", () => expect(samples.unused()).toEqual([]));
