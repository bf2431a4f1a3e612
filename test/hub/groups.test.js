import { createServer } from "node:http";
import { MemoryStore } from "socketgd";
import { createHub, Hub, Peer } from "socketgd/server";
import { describe, expect, test } from "vitest";
import { until } from "../support/wait.js";
import {
  backlogOf,
  codesOf,
  connected,
  onEachStore,
  PATIENT,
  range,
  startNode,
  startServer,
  startWorker,
} from "./rig.js";

const namesOf = (outcomes) => outcomes.map(({ name }) => name).sort();
const sorted = async (address) => (await address.members()).sort();

function addressesGroups(start) {
  test("all(), several rooms, except() and online() pick their members", async () => {
    const { nodes, hub } = await start();
    const [ann, bob] = await Promise.all([connected(nodes[0], "ann"), connected(nodes[1], "bob")]);
    await (await connected(nodes[1], "cy")).gd.close();
    await until(() => nodes[1].hub.stats().connected === (nodes[0] === nodes[1] ? 2 : 1));
    for (const name of ["ann", "bob"]) void hub.in("a").add(name);
    for (const name of ["bob", "cy"]) void hub.in("b").add(name);

    expect(await sorted(hub.in(["a", "b", "a"]))).toEqual(["ann", "bob", "cy"]);
    expect(await sorted(hub.in([]))).toEqual([]);
    expect(await sorted(hub.all().except("ann").except(["nobody", "cy"]))).toEqual(["bob"]);
    expect(await sorted(hub.all().online())).toEqual(["ann", "bob"]);
    expect(await hub.in("b").online().emitWithAck("note", 1)).toEqual([
      { name: "bob", status: "fulfilled", value: "bob got 1" },
    ]);
    expect(await backlogOf(hub.store, "cy")).toBe(0);
    expect(namesOf(await hub.all().except("bob").enqueue("note", 2))).toEqual(["ann", "cy"]);
    await hub.in(["a", "b"]).except("cy").emitWithAck("note", 3);
    expect([ann.notes, bob.notes]).toEqual([
      [2, 3],
      [1, 3],
    ]);
  });

  test("sends of every kind keep their order, and all() has a name that was just mailed", async () => {
    const { nodes, hub } = await start();
    const ann = await connected(nodes[1], "ann");
    void hub.in("a").add("ann");
    const addresses = [hub.all().online(), hub.to("ann"), hub.in(["a", "b"]), hub.all(), hub.in("a")];
    await Promise.all(range(10).map((n) => addresses[n % addresses.length].emitWithAck("note", n)));
    expect(ann.notes).toEqual(range(10));

    void hub.to("new").enqueue("note", 1);
    expect(namesOf(await hub.all().enqueue("note", 2))).toEqual(["ann", "new"]);
  });

  test("to(room) warns once, and a peer that shares a room's name does not", async () => {
    const { nodes, hub, seen } = await start();
    await connected(nodes[0], "ann");
    await Promise.all([nodes[0].hub.in("lobby").add("ann"), nodes[0].hub.in("ann").add("bob")]);
    for (const name of ["ann", "absent", "lobby", "lobby"]) await hub.to(name).enqueue("note");
    await hub.close();
    const warnings = seen.warning.filter(([{ code }]) => code === "ROOM_AS_NAME");
    expect(warnings.map(([, name]) => name)).toEqual(["lobby"]);
  });
}

describe("groups, on the default store", () => {
  addressesGroups(async () => {
    const node = await startNode(PATIENT);
    node.hub.on("undeliverable", () => {});
    return { ...node, nodes: [node, node] };
  });
});

onEachStore("groups, from a worker", (sharedStore) => {
  addressesGroups(async () => {
    const open = sharedStore();
    const nodes = [await startNode({ ...PATIENT, store: open() }), await startNode({ ...PATIENT, store: open() })];
    return { nodes, ...startWorker({ ...PATIENT, store: open() }) };
  });
});

test("bad rooms and names are refused", () => {
  const { hub } = startWorker({ store: new MemoryStore() });
  for (const call of [() => hub.in(["a", 1]), () => hub.in(), () => hub.all().except(), () => hub.all().except({})]) {
    expect(call).toThrow(/well-formed string/);
  }
  expect(() => hub.in(range(1001).map(String))).toThrow(/at most 1000 rooms/);
});

test("createHub says what it was given in place of a socket.io server", async () => {
  const node = await startNode(PATIENT);
  const { socket, gd } = await connected(node, "ann");
  const peer = await node.peer("ann");
  const app = Object.assign(() => {}, { on() {}, removeListener() {}, listen() {} });
  for (const wrong of [createServer(), app, node.io.engine]) expect(() => createHub(wrong)).toThrow(/new Server/);
  for (const wrong of [socket, socket.io, gd, peer.socket()]) expect(() => createHub(wrong)).toThrow(/new SocketGD/);
  expect(startWorker({}, (await startServer()).io.of("/chat")).hub).toBeInstanceOf(Hub);
  expect(peer).toBeInstanceOf(Peer);

  // With a store such a hub could always send.
  const { hub, seen } = startWorker({ store: new MemoryStore() }, createServer());
  await hub.to("ann").enqueue("note");
  expect(codesOf(seen.warning)).toEqual(["INVALID_ARGUMENT"]);
});

test("an address sends one payload, and warns once for each call and event that is given more", async () => {
  const node = await startNode(PATIENT);
  const { hub, seen } = node;
  const ann = await connected(node, "ann");
  await hub.in("room").add("ann");
  await hub.to("ann").emitWithAck("note", 0, {}, undefined);
  expect(seen.warning).toEqual([]);
  for (const address of [hub.to("ann"), hub.in("room"), hub.all().online()]) await address.enqueue("note", 1, {}, "x");
  for (const address of [hub.in("room"), hub.to("ann")]) await address.emitWithAck("note", 2, {}, "x");
  expect(ann.notes).toEqual([0, 1, 1, 1, 2, 2]);
  await hub.to("ann").emitWithAck("note", 3);
  ann.gd.handle("other", () => {});
  await hub.all().enqueue("other", 1, {}, "x");
  await hub.to("ann").emitWithAck("other", 1, {}, "x");
  expect(seen.warning.map(([{ code, message }]) => `${code} ${message.split(" dropped")[0]}`)).toEqual([
    'EXTRA_ARGUMENTS enqueue() for "note"',
    'EXTRA_ARGUMENTS emitWithAck() for "note"',
    'EXTRA_ARGUMENTS enqueue() for "other"',
    'EXTRA_ARGUMENTS emitWithAck() for "other"',
  ]);
});
