import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import fc from "fast-check";
import { MemoryStore, SocketGD, SocketGDError } from "socketgd";
import { FileStore } from "socketgd/file";
import {
  buildIri,
  dataReference,
  httpStatusOf,
  linkIdentities,
  linkRequest,
  parseDataReference,
  parseIri,
  publishRecords,
  receiveRecords,
  referenceOf,
} from "socketgd/identities";
import { describe, expect, onTestFinished, test } from "vitest";
import { startClient, startNode } from "../hub/rig.js";
import { LinkTable } from "../../src/adapters/identities/link-table.js";
import { startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { listen } from "../support/ports.js";
import { until } from "../support/wait.js";

const hiveId = "7d1f0c52-93aa-4be1-8f06-2c5e1b7a90d4";
const iri = `https://schema.limbergraph.com/limber/Order#${hiveId}`;
const reference = { "@type": "DataReference", schemaName: "limber", shapeName: "Order" };
const shopId = { integrationKey: "shop", externalId: "0042" };
const erpId = { integrationKey: "erp", externalId: "E-1" };
const erpLinks = (extra) => ({ integrationKey: "erp", linkIdentities: [{ iri, externalId: "E-1", ...extra }] });
const order = (step, extra) => ({ dataAction: "UPDATE", dataId: { iri }, data: { step }, ...extra });
const failsWith = (code) => expect.objectContaining({ code });
const limits = { minRetryDelayMs: 5, maxRetryDelayMs: 20, closeTimeoutMs: 0 };

function closing(resource) {
  onTestFinished(() => resource.close());
  return resource;
}

function startReceiver(target, options) {
  const calls = [];
  let made = 0;
  const receiver = receiveRecords(target, {
    integrationKey: "erp",
    create: ({ data }) => (calls.push(`create ${data.step}`), `E-${++made}`),
    update: ({ data }, id) => void calls.push(`update ${data.step} ${id}`),
    remove: (_record, id) => void calls.push(`remove ${id}`),
    limits,
    ...options,
  });
  return { receiver: closing(receiver), calls };
}

const alone = (options) => startReceiver(closing(new SocketGD()), options);

function startPublisher(target, options) {
  const [responses, errors] = [[], []];
  const hooks = { onResponse: (each) => responses.push(each), onError: (each) => errors.push(each.code) };
  const publisher = closing(publishRecords(target, { integrationKey: "erp", limits, ...hooks, ...options }));
  const publishAll = async (...records) => {
    await Promise.all(records.map((each) => publisher.publish(each)));
    await publisher.drained();
  };
  return { publisher, publishAll, responses, errors };
}

async function bothEnds(options) {
  const node = await startNode();
  const { gd } = startClient(node, "erp");
  return { ...startPublisher(node.hub, { to: "erp" }), ...startReceiver({ channel: gd }, options) };
}

describe("references", () => {
  test("an IRI is built from the type and Hive ID, and parsed back", () => {
    expect(buildIri("Order", hiveId)).toBe(iri);
    const id = fc.string({ unit: "grapheme", minLength: 1 }).filter((text) => text.trim());
    fc.assert(
      fc.property(id, id, (type, id) => void expect(parseIri(buildIri(type, id))).toEqual({ type, hiveId: id })),
    );
  });

  test.each(["", 7, "https://shop.test/Order#1", iri.split("#")[0], `${iri}#2`, `${iri}%`])("%j is no IRI", (text) => {
    expect(() => parseIri(text)).toThrow(failsWith("IDENTITY_INVALID"));
  });

  test("a reference is built and parsed", () => {
    expect(dataReference({ shapeName: "Order", hiveId })).toEqual({ ...reference, iri });
    expect(parseDataReference(JSON.stringify({ ...reference, iri }))).toEqual({ ...reference, iri });
    expect(() => dataReference({ shapeName: "Buyer", iri })).toThrow(failsWith("IDENTITY_INVALID"));
    const rounded = [{ ...shopId, externalId: 2 ** 53 }];
    expect(() => dataReference({ ...reference, externalIdentities: rounded })).toThrow(failsWith("IDENTITY_INVALID"));
  });

  test("a record's id is read from dataId, from data, or from both", () => {
    const dataId = { ...reference, externalIdentities: [shopId] };
    const inData = { "@type": "ExternalID", internalType: "Order", externalSystemCode: "shop", externalId: "0042" };
    const data = { "@type": "Order", externalIdentity: [inData] };
    const envelope = { dataAction: "CREATE", integrationKey: "shop", schemaName: "limber", mode: "LIVE" };
    for (const ids of [{ dataId }, { data }, { dataId, data }]) {
      expect(referenceOf({ ...envelope, ...ids })).toEqual(dataId);
    }
  });
});

describe("the link table", () => {
  const sku = { name: "sku", value: "K-7" };
  const resolve = (links, ids, mode) => links.resolve({ shapeName: "Order", dataId: ids, mode }).then(({ iri }) => iri);

  test("any id finds the same record, even in a race, and modes are apart", async () => {
    const links = new LinkTable(new MemoryStore());
    const all = { externalIdentities: [shopId], alternateIdentities: [sku] };
    const [first, second] = await Promise.all([resolve(links, all), resolve(links, all)]);
    expect(second).toBe(first);
    expect(await resolve(links, { alternateIdentities: [sku] })).toBe(first);
    expect(await links.iriOf("Order", shopId)).toBe(first);
    expect(await resolve(links, all, "SANDBOX")).not.toBe(first);
    await expect(resolve(links, { ...all, iri })).rejects.toThrow(failsWith("IDENTITY_CONFLICT"));
  });

  test("a link replaces the old id, and a late unlink of that one does nothing", async () => {
    const links = new LinkTable(new MemoryStore());
    for (const change of [{}, { externalId: "E-2" }, { deleteLink: true }]) await links.apply(erpLinks(change));
    expect(await links.identitiesOf(iri)).toEqual([{ ...erpId, externalId: "E-2" }]);
    expect(await links.iriOf("Order", erpId)).toBeUndefined();
  });

  test("links that conflict are all refused", async () => {
    const links = new LinkTable(new MemoryStore());
    const twice = linkIdentities("erp", [
      { iri, externalId: "E-1" },
      { iri: buildIri("Order", "other"), externalId: "E-1" },
    ]);
    await expect(links.apply(twice)).rejects.toThrow(failsWith("IDENTITY_CONFLICT"));
    expect(await links.identitiesOf(iri)).toEqual([]);
  });
});

describe("links in replies", () => {
  test("a record is linked, updated, unlinked and made anew", async () => {
    const { publisher, publishAll, responses, calls } = await bothEnds();
    await publishAll(order(1), order(2), order(3, { dataAction: "DELETE" }), order(4));
    expect(calls).toEqual(["create 1", "update 2 E-1", "remove E-1", "create 4"]);
    expect(responses).toEqual([
      { linkIdentities: erpLinks(), publishStatus: "SUCCESS" },
      { publishStatus: "SUCCESS" },
      { linkIdentities: erpLinks({ deleteLink: true }), publishStatus: "SUCCESS" },
      { linkIdentities: erpLinks({ externalId: "E-2" }), publishStatus: "SUCCESS" },
    ]);
    expect(responses.map(httpStatusOf)).toEqual([200, 200, 200, 200]);
    expect(await publisher.links.identitiesOf(iri)).toEqual([{ ...erpId, externalId: "E-2" }]);
  });

  test("a record's next message waits for the link and carries it, while other records pass", async () => {
    const node = await startNode();
    const seen = [];
    let answer;
    node.hub.on("peer", (peer) =>
      peer.handle("record", ({ data, dataId }) => {
        seen.push([data.step, dataId.externalIdentities]);
        if (data.step === 1) return new Promise((resolve) => (answer = resolve));
      }),
    );
    const { publishAll } = startPublisher(startClient(node, "shop").gd);
    const done = publishAll(order(1), order(2), order("other", { dataId: { shapeName: "Order", hiveId: "b" } }));
    await until(() => seen.length >= 2);
    answer({ linkIdentities: erpLinks(), publishStatus: "SUCCESS" });
    await done;
    expect(seen).toEqual([
      [1, undefined],
      ["other", undefined],
      [2, [erpId]],
    ]);
  });

  test("a failure after the id exists still links it, and the retry updates", async () => {
    const create = async (_record, { link }) => {
      await link("E-1");
      throw new Error("No price list");
    };
    const { publisher, publishAll, responses, calls } = await bothEnds({ create });
    await publishAll(order(1));
    const error = { code: "HANDLER_FAILED", message: "No price list" };
    expect(responses).toEqual([{ linkIdentities: erpLinks(), publishStatus: "FAILURE", error }]);
    expect(httpStatusOf(responses[0])).toBe(500);
    expect(await publisher.links.identitiesOf(iri)).toEqual([erpId]);
    expect(await publisher.retryDeadLetters()).toBe(1);
    await publisher.drained();
    expect(calls).toEqual(["update 1 E-1"]);
  });

  test("a record with no id is refused at both ends", async () => {
    const { publisher, receiver } = await bothEnds();
    const record = { shapeName: "Order", dataId: { externalIdentities: [] }, data: {} };
    await expect(publisher.publish(record)).rejects.toThrow(failsWith("IDENTITY_MISSING"));
    await expect(receiver.process(record)).rejects.toThrow(failsWith("IDENTITY_MISSING"));
  });

  test("a reply cannot link another integration's ids", async () => {
    const { publisher, publishAll } = await bothEnds({ integrationKey: "crm" });
    await publishAll(order(1));
    expect(await publisher.links.identitiesOf(iri)).toEqual([]);
    expect(await publisher.deadLetters()).toMatchObject([{ code: "IDENTITY_INVALID" }]);
  });

  test("a new publisher repeats the unanswered message, which is not handled again", async () => {
    const node = await startNode();
    const store = closing(new FileStore(tempDir()));
    const { gd } = startClient(node, "shop");
    let finish;
    const { calls } = startReceiver(node.hub, { create: () => new Promise((resolve) => (finish = resolve)) });
    const first = startPublisher(gd, { store }).publisher;
    await Promise.all([first.publish(order(1)), first.publish(order(2))]);
    await until(() => finish);
    await first.close();
    finish("E-1");
    const { publisher } = startPublisher(gd, { store });
    await publisher.drained();
    expect(calls).toEqual(["update 2 E-1"]);
    expect(await publisher.links.identitiesOf(iri)).toEqual([erpId]);
  });
});

describe("the link API", () => {
  test("while it is down the record is created once, and afterwards it is linked and unlinked", async () => {
    const requests = [];
    let up = false;
    const server = createServer(async (request, response) => {
      const body = await json(request);
      if (up) await ends.publisher.link(body);
      requests.push({ method: request.method, url: request.url, body });
      response.writeHead(up ? 200 : 503).end();
    });
    const url = `http://127.0.0.1:${await listen(server)}/data-service/v1/data/link`;
    onTestFinished(() => void server.close().closeAllConnections());
    const ends = await bothEnds({ linkApi: { url }, limits: { ...limits, maxAttempts: Infinity } });
    const { publisher, publishAll, receiver, responses, calls } = ends;

    await publishAll(order(1), order(2));
    await until(() => requests.length > 0);
    expect(calls).toEqual(["create 1", "update 2 E-1"]);
    expect(responses).toEqual([{ publishStatus: "SUCCESS" }, { publishStatus: "SUCCESS" }]);
    const body = { dataId: { ...reference, iri }, mode: "LIVE", linkIdentities: erpLinks() };
    expect(requests[0]).toEqual({ method: "PUT", url: "/data-service/v1/data/link", body });
    expect(linkRequest("erp", [{ iri, externalId: "E-1" }])).toEqual(body);

    up = true;
    await receiver.drained();
    expect(await publisher.links.identitiesOf(iri)).toEqual([erpId]);
    await receiver.unlink(iri, "E-1");
    await receiver.drained();
    expect(await publisher.links.identitiesOf(iri)).toEqual([]);
  });

  test("when the id comes later, the next message waits for it", async () => {
    let made = 0;
    const { publishAll, receiver, errors, calls } = await bothEnds({ create: () => void made++, find: () => null });
    const done = publishAll(order(1), order(2));
    await until(() => errors.includes("IDENTITY_PENDING"));
    await receiver.link(iri, 17);
    await done;
    expect([made, calls]).toEqual([1, ["update 2 17"]]);
  });

  test("an id that the publisher has not yet unlinked is not used again", async () => {
    const { receiver, calls } = alone();
    const dataId = { iri, externalIdentities: [{ ...erpId, externalId: "old" }] };
    await receiver.process(order(1, { dataId, dataAction: "DELETE" }));
    for (const step of [2, 3]) await receiver.process(order(step, { dataId }));
    expect(calls).toEqual(["remove old", "create 2", "update 3 E-1"]);
  });
});

test("records wait through a store outage, which is reported once, until the receiver closes", async () => {
  const [store, errors] = [new MemoryStore(), []];
  let tries = 0;
  store.writeRows = () => (tries++, Promise.reject(new Error("Disk is away")));
  const { receiver } = alone({ store, onError: ({ code }) => errors.push(code) });
  const records = [order(1), order(2, { dataId: { iri: buildIri("Order", "other") } })];
  const endings = Promise.allSettled(records.map((record) => receiver.process(record)));
  await until(() => tries > records.length);
  await receiver.close();
  expect(await endings).toMatchObject(records.map(() => ({ reason: { code: "CLOSED" } })));
  expect(errors).toEqual(["STORE_UNAVAILABLE"]);
});

describe("a record is not created twice", () => {
  test("by two receivers on one store", async () => {
    const store = new MemoryStore();
    let made = 0;
    const create = async () => {
      made++;
      await new Promise(setImmediate);
      return "E-1";
    };
    const receivers = [alone({ store, create }), alone({ store, create })];
    await Promise.all([0, 1, 0, 1].map((index, step) => receivers[index].receiver.process(order(step))));
    expect([made, receivers.flatMap(({ calls }) => calls).length]).toEqual([1, 3]);
  });

  test.each([
    ["fails", new Error("Disk is away")],
    ["refuses", new SocketGDError("STORE_UNAVAILABLE", "The disk is full.", { delivered: "no" })],
  ])("when the store %s between the create and its link", async (_, error) => {
    const store = new MemoryStore();
    const writeRows = store.writeRows.bind(store);
    const onError = () => void (store.writeRows = writeRows);
    const create = () => ((store.writeRows = () => Promise.reject(error)), "E-1");
    const { receiver, calls } = alone({ store, create, onError });
    expect(await receiver.process(order(1))).toEqual({ linkIdentities: erpLinks(), publishStatus: "SUCCESS" });
    await receiver.process(order(2));
    expect(calls).toEqual(["update 2 E-1"]);
  });

  test("after a create that threw, if find has it", async () => {
    const { receiver, calls } = alone({ create: () => Promise.reject(new Error("Timed out")), find: () => "E-1" });
    expect(await receiver.process(order(1))).toMatchObject({ publishStatus: "FAILURE" });
    expect(await receiver.process(order(1))).toEqual({ linkIdentities: erpLinks(), publishStatus: "SUCCESS" });
    expect(calls).toEqual(["update 1 E-1"]);
  });

  async function killedWhileCreating(when, options) {
    const node = await startNode();
    const publishing = startPublisher(node.hub, { to: "erp" });
    const done = publishing.publishAll(order(1), order(2));
    const directory = tempDir();
    const program = new URL("programs/identities-receiver.js", import.meta.url);
    const child = startChild(program, { args: [node.url, directory, when] });
    onTestFinished(() => child.kill());
    await child.next("created");
    await child.kill();
    const { gd } = startClient(node, "erp", { store: closing(new FileStore(directory)) });
    return { done, ...publishing, ...startReceiver(gd, options) };
  }

  test.each([
    ["after link", {}, ["update 1 E-1", "update 2 E-1"]],
    ["before link", { find: () => "E-1" }, ["update 1 E-1", "update 2 E-1"]],
    ["before link", { find: () => undefined }, ["create 1", "update 2 E-1"]],
  ])("after a kill %s (%#)", async (when, options, expected) => {
    const { done, calls, publisher } = await killedWhileCreating(when, options);
    await done;
    expect(calls).toEqual(expected);
    expect(await publisher.links.identitiesOf(iri)).toEqual([erpId]);
  });

  test("after a kill with no find: it waits for a decision", async () => {
    const { done, calls, errors, receiver } = await killedWhileCreating("before link");
    await until(() => errors.includes("IDENTITY_PENDING"));
    expect(calls).toEqual([]);
    await receiver.forget(iri);
    await done;
    expect(calls).toEqual(["create 1", "update 2 E-1"]);
  });
});
