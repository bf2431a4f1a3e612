import { randomUUID } from "node:crypto";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { backlogOf, gate } from "../hub/rig.js";
import { tempDir } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { BOTH_WAYS, closedAfterTest, codeOf, noticesOf, proxyTo, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

const ODD = { bytes: Buffer.alloc(2000, 7), at: new Date(0), big: 2n ** 70n, text: "\ud800" };
const HEADERS = { trace: "t1" };

/** Stops a hub and its client "ann" in mid-conversation. Gives the keys of what waits, and the dead letter. */
async function leavePending(code, stores) {
  const node = await startNodeOf(code, { store: stores.hub });
  const { hub } = node;
  const proxy = await proxyTo(node);
  const { gd } = startClientOf(code, proxy, "ann", { store: stores.client });

  gd.handle("note", () => Promise.reject(new Error("Not now.")));
  await hub.to("ann").enqueue("note", "refused", { headers: HEADERS });
  const deadLetter = await until(async () => (await hub.deadLetters.list())[0]);
  const [peer] = hub.peers();

  // Each side answers a question, but the link swallows both replies, so they are only in the stores.
  const linkIsDead = gate();
  let [asked, answered] = [0, 0];
  const answerWith = (reply) => async () => {
    asked++;
    await linkIsDead.opened;
    return reply;
  };
  for (const side of [hub, gd]) side.observe({ answered: () => void answered++ });
  peer.handle("question", answerWith("the hub's reply"));
  gd.handle("question", answerWith("the client's reply"));
  await gd.enqueue("question");
  await peer.enqueue("question");
  await until(() => asked === 2);
  proxy.blackhole();
  linkIsDead.open();
  await until(() => answered === 2);

  await peer.join("shops");
  await hub.in("shops").add("bob");
  const keys = {
    fromClient: await gd.enqueue("note", ODD, { headers: HEADERS }),
    fromPeer: await peer.enqueue("note", ODD, { headers: HEADERS }),
    mail: await hub.to("bob").enqueue("note", ODD, { headers: HEADERS, ttlMs: 3_600_000 }),
  };
  await hub.in("shops").enqueue("note", "to the room");

  await Promise.all([gd.close(), hub.close()]);
  await Promise.all([stores.client.close(), stores.hub.close()]);
  return { keys, deadLetter };
}

/** Keeps what a client or peer is sent, and the replies to its stored question. */
function listenOn(gd) {
  const heard = { notes: [], questions: 0, replies: [] };
  gd.handle("note", (data, { key, headers }) => void heard.notes.push({ data, key, headers }));
  gd.handle("question", () => void heard.questions++);
  gd.observe({ settled: ({ event }, { reply }) => void (event === "question" && heard.replies.push(reply)) });
  return heard;
}

async function expectToGoOn(code, stores, { keys, deadLetter }) {
  const node = await startNodeOf(code, { store: stores.hub });
  const { hub } = node;
  expect(await hub.in("shops").members()).toEqual(["ann", "bob"]);
  const { id, key, failedAt, reason } = deadLetter;
  const refused = { data: "refused", key, headers: HEADERS };
  expect(await hub.deadLetters.list()).toMatchObject([
    { ...refused, id, failedAt, reason, name: "ann", code: "REJECTED" },
  ]);
  expect(await hub.deadLetters.resend(id)).toBe(true);

  const atHub = {};
  hub.on("peer", (peer) => (atHub[peer.name] = { peer, heard: listenOn(peer) }));
  const names = ["ann", "bob"];
  const clients = names.map((name) => startClientOf(code, node, name, name === "ann" ? { store: stores.client } : {}));
  const [ann, bob] = clients.map(({ gd }) => listenOn(gd));
  // Each new message goes behind all that was stored.
  await Promise.all([clients[0].gd, ...names.map((name) => hub.to(name))].map((to) => to.emitWithAck("note", "new")));
  await until(async () => (await backlogOf(stores.hub, "ann")) + (await backlogOf(stores.client, "default")) === 0);

  const stored = (key) => ({ data: ODD, key, headers: HEADERS });
  const [toRoom, fresh] = [{ data: "to the room" }, { data: "new" }];
  expect(atHub.ann.heard).toMatchObject({
    notes: [stored(keys.fromClient), fresh],
    questions: 0,
    replies: ["the client's reply"],
  });
  expect(ann).toMatchObject({
    notes: [stored(keys.fromPeer), toRoom, refused, fresh],
    questions: 0,
    replies: ["the hub's reply"],
  });
  expect(bob.notes).toMatchObject([stored(keys.mail), toRoom, fresh]);

  expect(await atHub.ann.peer.rooms()).toEqual(["shops"]);
  await atHub.ann.peer.leave("shops");
  expect(await hub.in("shops").members()).toEqual(["bob"]);
  expect(await hub.deadLetters.count()).toBe(0);
  expect([node, ...clients].flatMap(noticesOf)).toEqual([]);
}

/** `newPlace` gives where one store keeps its data, and `open` opens that with one version's code. */
function testBothWays({ newPlace, open }) {
  test.each(BOTH_WAYS)("what the %s code left pending goes on in the %s code", async (writer, reader) => {
    const places = { hub: newPlace(), client: newPlace() };
    const storesOf = (code) => ({
      hub: closedAfterTest(open(code, places.hub)),
      client: closedAfterTest(open(code, places.client)),
    });
    const [writing, reading] = await Promise.all([writer, reader].map(codeOf));
    const left = await leavePending(writing, storesOf(writing));
    await expectToGoOn(reading, storesOf(reading), left);
  });
}

describeWithReleased("the released stored data", () => {
  describe("in a FileStore", () => {
    testBothWays({ newPlace: () => tempDir("released"), open: (code, folder) => new code.FileStore(folder) });
  });

  describe.skipIf(!hasRedis)("in Redis", () => {
    let redis;
    beforeAll(async () => void (redis = await startRedis()));
    afterAll(() => redis?.stop());
    testBothWays({ newPlace: randomUUID, open: (code, prefix) => new code.RedisStore(redis.url, { prefix }) });
  });
});
