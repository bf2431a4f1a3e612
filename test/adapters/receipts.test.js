import { MemoryStore } from "socketgd";
import { createEventLog, withInterchangeId } from "socketgd/event-log";
import { createReceipts, requestReceipts } from "socketgd/receipts";
import { afterEach, expect, test } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { until } from "../support/wait.js";
import { closing, endpoint, faulty, QUICK, startHub } from "./delivery-helpers.js";

afterEach(killChildren);

const BOTH = ["system", "application"];
const headers = requestReceipts();
const brief = ({ kind, success }) => `${kind} ${success}`;

function attach(target, options) {
  const [heard, errors] = [[], []];
  const hooks = { onReceipt: (receipt) => heard.push(receipt), onError: (error) => errors.push(error) };
  const receipts = closing(createReceipts(target, { ...hooks, limits: QUICK, ...options }));
  const reaches = (id, state) => until(async () => (await receipts.status(id))?.state === state, { what: state });
  return Object.assign(receipts, { heard, errors, reaches });
}

/** A client that sends "order" to a hub. */
async function setUp(handler, senderOptions, receiverOptions) {
  const { hub, connect } = await startHub();
  const receiver = attach(hub, receiverOptions);
  hub.on("peer", (peer) => peer.handle("order", (data, info) => handler(data, info, receiver)));
  const gd = connect("shop");
  return { hub, gd, connect, receiver, sender: attach(gd, senderOptions) };
}

test("the system receipt comes while the handler runs, and the application receipt after it", async () => {
  let finish;
  const { gd, sender, receiver } = await setUp(() => new Promise((resolve) => (finish = resolve)));
  const id = await withInterchangeId("flow-1", () => gd.enqueue("order", { n: 1 }, { headers }));
  await sender.reaches(id, "received");
  finish({ invoice: 12 });
  await until(() => sender.heard.length === 2);
  expect(sender.heard).toMatchObject([
    { messageId: id, kind: "system", success: true, event: "order", interchangeId: "flow-1" },
    { messageId: id, kind: "application", success: true, result: { invoice: 12 }, interchangeId: "flow-1" },
  ]);
  expect(await sender.status(id)).toMatchObject({ side: "sent", state: "processed" });
  expect(await receiver.status(id)).toMatchObject({ side: "received", state: "processed", name: "shop" });
});

test("receipts are asked for by event or by message, and otherwise there are none", async () => {
  const { hub, connect } = await startHub();
  const sender = attach(hub, { events: { invoice: ["application"] } });
  const gd = connect("shop");
  attach(gd);
  for (const event of ["invoice", "note"]) gd.handle(event, () => {});
  const plain = await hub.to("shop").enqueue("note", 1);
  const system = await hub.to("shop").enqueue("note", 2, { headers: requestReceipts("system") });
  const invoice = await hub.to("shop").enqueue("invoice", 3);
  await until(() => sender.heard.length === 2);
  const kinds = Object.fromEntries(sender.heard.map(({ messageId, kind }) => [messageId, kind]));
  expect(kinds).toEqual({ [system]: "system", [invoice]: "application" });
  expect(await sender.status(plain)).toBeUndefined();
});

test("a handler's error is one negative receipt, with its reason", async () => {
  const { gd, sender, receiver } = await setUp(() => Promise.reject(new Error("no such article")));
  const id = await gd.enqueue("order", 1, { headers });
  await sender.reaches(id, "failed");
  await receiver.drained();
  await sender.drained();
  expect(sender.heard.map(brief)).toEqual(["system true", "application false"]);
  expect((await sender.status(id)).reason).toBe("no such article");
});

test("a message that cannot be delivered gets a negative system receipt, even if none was asked for", async () => {
  const { hub } = await startHub();
  const receipts = attach(hub);
  const options = { ttlMs: 30, headers: requestReceipts("application") };
  await expect(hub.to("nobody").emitWithAck("order", 1, options)).rejects.toMatchObject({ code: "EXPIRED" });
  expect(brief(await until(() => receipts.heard[0]))).toBe("system false");
});

test("a deferred message is acked at once and receipted later, and the first verdict stands", async () => {
  const { gd, sender, receiver } = await setUp((_, { key }, receipts) => receipts.defer(key));
  const id = await gd.enqueue("order", 1, { headers });
  await gd.drained();
  await sender.reaches(id, "received");
  await receiver.fail(id, new Error("out of stock"));
  await receiver.fail(id, "again");
  await expect(receiver.confirm(id)).rejects.toMatchObject({ code: "ALREADY_RECEIPTED" });
  await expect(receiver.confirm("nothing")).rejects.toMatchObject({ code: "UNKNOWN_MESSAGE" });
  await sender.reaches(id, "failed");
  expect((await sender.status(id)).reason).toBe("out of stock");
});

test("the mapper shapes a receipt for another destination, with no adapter on the far side", async () => {
  const { url, requests } = await endpoint(({ number }) => (number === 1 ? 503 : 200));
  const { hub, connect } = await startHub();
  hub.on("peer", (peer) => peer.handle("order", ({ Id }) => Id === "A/1" || Promise.reject(new Error("no"))));
  const gd = connect("shop");
  const sender = attach(gd, {
    events: { order: ["system"] },
    destination: { url: `${url}/acks/{file:Id}`, headers: { "X-Flow": "{interchange}" } },
    map: ({ content }, success) => ({ Id: content.Id, SuccessfulDelivery: success }),
  });
  await withInterchangeId("flow-2", () => gd.emitWithAck("order", { Id: "A/1" }));
  await sender.drained();
  const first = { url: "/acks/A%2F1", json: { Id: "A/1", SuccessfulDelivery: true }, headers: { "x-flow": "flow-2" } };
  expect(requests).toMatchObject([first, first]);
  await gd.emitWithAck("order", { Id: "B" }).catch(() => {});
  await sender.drained();
  expect(requests.at(-1).json).toEqual({ Id: "B", SuccessfulDelivery: false });
});

test("a receiver's mapper reaches the sender, may ask for the status, and costs no receipt if it throws", async () => {
  async function map({ content, messageId }) {
    if (content === "bad") throw new Error("oops");
    return (await receiver.status(messageId)).state;
  }
  const { gd, sender, receiver } = await setUp(() => {}, { events: { order: ["application"] } }, { map });
  for (const content of ["good", "bad"]) await sender.reaches(await gd.enqueue("order", content), "processed");
  await sender.drained();
  expect(sender.heard.map(({ mapped }) => mapped)).toEqual(["processed", undefined]);
  expect(receiver.errors).toMatchObject([{ code: "MAPPER_FAILED" }]);
});

test.each([
  [2, "processed", 3],
  [9, "failed", 4],
])("after %i failures with 3 resends allowed, the message ends as %s", async (failures, state, runs) => {
  const seen = [];
  function handler(data, { headers }) {
    if (seen.push([data, headers["interchange-id"], headers["socketgd-receipt-original"]]) <= failures)
      throw new Error("busy");
  }
  const { gd, sender, receiver } = await setUp(handler, { resend: { maxResends: 3, delayMs: 5 } });
  const id = await withInterchangeId("flow", () => gd.enqueue("order", { n: 1 }, { headers }));
  await sender.reaches(id, state);
  await Promise.all([receiver.drained(), sender.drained()]);
  expect(seen).toEqual(Array.from({ length: runs }, (_, copy) => [{ n: 1 }, "flow", copy ? id : undefined]));
  expect(await sender.status(id)).toMatchObject({ state, resends: runs - 1 });
});

test("a secret payload is not kept, shown or resent", async () => {
  const sent = [];
  const options = { resend: { maxResends: 1 }, map: (context) => context, destination: (body) => sent.push(body) };
  const { gd, sender, receiver } = await setUp((pin) => Promise.reject(new Error(`${pin} is wrong`)), options, options);
  const id = await gd.enqueue("order", "hunter2", { headers, secret: true });
  await sender.reaches(id, "failed");
  await Promise.all([receiver.drained(), sender.drained()]);
  expect(sent).toHaveLength(4);
  expect(JSON.stringify([sent, await sender.status(id)])).not.toContain("hunter2");
});

test("receipts cause no receipts and no transport logs, but are logged themselves", async () => {
  const { hub, connect } = await startHub();
  const gd = connect("shop");
  const [wire, lines] = [[], []];
  const events = { order: BOTH, audit: BOTH, $receipt: BOTH };
  const log = closing(createEventLog(gd, { sinks: [{ destination: ({ message }) => lines.push(message) }] }));
  const receiver = attach(hub, { events });
  const sender = attach(gd, { events, log, destination: { peer: gd, event: "audit" } });
  hub.on("peer", (peer) => peer.handle("order", () => {}).handle("audit", () => {}));
  for (const side of [hub, gd]) side.observe({ accepted: ({ event }) => wire.push(event) });
  await sender.reaches(await gd.enqueue("order", 1), "processed");
  for (const adapter of [sender, receiver, sender, log]) await adapter.drained();
  expect(wire.sort()).toEqual(["$receipt", "$receipt", "audit", "audit", "order"]);
  expect(lines.sort()).toEqual([
    'Message "order" accepted',
    'Message "order" acknowledged',
    'Positive application receipt for "order"',
    'Positive system receipt for "order"',
  ]);
});

test("a peer cannot answer for another's message, and a malformed receipt is rejected", async () => {
  const { hub, connect } = await startHub();
  const sender = attach(hub);
  const messageId = await hub.to("ann").enqueue("order", 1, { headers });
  const bob = connect("bob");
  await bob.emitWithAck("$receipt", { version: 1, messageId, kind: "application", success: true, resends: 0 });
  await expect(bob.emitWithAck("$receipt", null)).rejects.toMatchObject({ code: "REJECTED" });
  expect((await sender.status(messageId)).state).toBe("pending");
  expect(sender.errors).toMatchObject([{ code: "UNKNOWN_MESSAGE" }]);
});

test("receipts wait out a store outage on both sides, and messages do not", async () => {
  let down = true;
  const options = () => ({ store: faulty(new MemoryStore(), () => down && "before") });
  const { gd, sender, receiver } = await setUp(() => "ok", options(), options());
  expect(await gd.emitWithAck("order", 1, { headers })).toBe("ok");
  await until(() => sender.errors.length && receiver.errors.length);
  down = false;
  await until(() => sender.heard.length === 2);
  expect(sender.heard.map(brief)).toEqual(["system true", "application true"]);
});

test("the oldest statuses go first, and their ids with them", async () => {
  const store = new MemoryStore();
  const { hub } = await startHub();
  const sender = attach(hub, { store, maxStatuses: 3 });
  const ids = [];
  for (let n = 0; n < 40; n++) ids.push(await hub.to("ann").enqueue("order", n, { headers }));
  const statuses = await Promise.all(ids.map((id) => sender.status(id)));
  expect(statuses.filter(Boolean).map(({ messageId }) => messageId)).toEqual(ids.slice(-3));
  expect(store.countRows("ids:receipts:hub")).toBeLessThanOrEqual(9);
});

test.each([
  [{ events: { order: ["both"] } }, /"system", "application"/],
  [{ resend: { maxResends: Infinity } }, /maxResends/],
  [{ mapper() {} }, /"mapper" is not known/],
])("refuses the options %j", async (options, message) => {
  const { hub } = await startHub();
  expect(() => createReceipts(hub, options)).toThrow(message);
});

const WAREHOUSE = new URL("programs/warehouse.js", import.meta.url);

test("a process that was killed confirms a message that it had deferred", async () => {
  const { hub, url } = await startHub();
  const sender = attach(hub);
  const args = [url, tempDir()];
  const first = startChild(WAREHOUSE, { args });
  await hub.to("warehouse").emitWithAck("slow order", 1, { headers });
  const { key } = await first.next("deferred");
  await first.kill();
  expect((await sender.status(key)).state).toBe("received");
  startChild(WAREHOUSE, { args: [...args, key] });
  await sender.reaches(key, "processed");
  expect((await sender.status(key)).receipts.at(-1).result).toBe("shipped");
});

test("a kill between the acks and their receipts loses none", async () => {
  const { hub, url } = await startHub();
  const sender = attach(hub);
  const args = [url, tempDir()];
  const first = startChild(WAREHOUSE, { args, env: { STUCK_MAPPER: "1" } });
  let acks = 0;
  hub.observe({ settled: () => void (++acks === 1 && first.signal("SIGKILL")) });
  const ids = await Promise.all(
    Array.from({ length: 200 }, (_, n) => hub.to("warehouse").enqueue("order", n, { headers })),
  );
  await first.exited;
  const processed = () => sender.heard.filter(({ kind }) => kind === "application").map(({ messageId }) => messageId);
  expect(processed()).toEqual([]);
  startChild(WAREHOUSE, { args });
  await until(() => processed().length === ids.length);
  expect(processed().sort()).toEqual(ids.sort());
});
