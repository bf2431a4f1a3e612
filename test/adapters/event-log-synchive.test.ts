import { MemoryStore } from "socketgd";
import { createEventLog, EVENT_CODES, PLATFORM_STAGES, withInterchangeId } from "socketgd/event-log";
import { expect, test } from "vitest";
import { closing, endpoint, faulty, QUICK, startHub } from "./delivery-helpers.js";

const reference = { "@type": "DataReference", schemaName: "limber", shapeName: "Kettle" };
const byIri = (id) => ({ ...reference, iri: `https://schema.limbergraph.com/limber/Kettle#${id}` });
const byExternalId = { ...reference, externalIdentities: [{ integrationKey: "Depot", externalId: "007" }] };
const SAVED = { eventCode: "1000N", lifeCycleStage: "OUTBOUND_4", outcome: "MESSAGE_DELIVERED" };
const EVENT = { ...SAVED, correlationId: "flow-1", dataId: byIri("k1") };
const FAILED = { ...EVENT, eventCode: "4003E", outcome: "FAILED" };

function attach({ target = null, destination, store } = {} as any): any {
  const records = [];
  const sinks = [{ contract: "synchive", destination: destination ?? ((each) => records.push(each)), limits: QUICK }];
  const synchive = { integrationKey: "Depot", mode: "LIVE", schemaVersion: "3.0.1" };
  const log = closing(createEventLog(target, { sinks, synchive, store, onError() {} } as any));
  return Object.assign(log, { all: () => log.drained().then(() => records) });
}

test("an event is PUT with the connector's headers, field for field", async () => {
  const { url, requests } = await endpoint();
  const auth = { type: "api-key", header: "X-Depot-Connector-Key", key: "k3y" };
  const log = attach({
    destination: { url: `${url}/data-service/v1/eventLog`, auth, headers: { "limber-connector": "depot" } },
  });
  const event = {
    ...FAILED,
    eventCode: "4005E",
    generatedAt: "2031-02-03 04:05:06.007 +1300",
    detail: "The kettle did not reach Depot.\n\nDepot refused the key.\n\nEnter a new key.",
    technicalInfo: "401",
    stream: "part-1",
    customData: { tries: 3 },
    linkIdentities: { integrationKey: "Depot", linkIdentities: [{ iri: EVENT.dataId.iri, externalId: "007" }] },
  };
  await log.synchive(event);
  await log.drained();
  const headers = { "x-depot-connector-key": "k3y", "limber-connector": "depot", "content-type": "application/json" };
  expect(requests).toMatchObject([{ method: "PUT", url: "/data-service/v1/eventLog", headers }]);
  const filled = { direction: "OUTBOUND", integrationKey: "Depot", mode: "LIVE", schemaVersion: "3.0.1" };
  expect(requests[0].json).toEqual({ ...event, ...filled, schemaName: "limber", shapeName: "Kettle" });
});

test("an error code is logged once, however soon an event that it bars follows", async () => {
  const log = attach();
  const endings = await Promise.allSettled([log.synchive(FAILED), log.synchive(EVENT)]);
  expect(endings).toMatchObject([{ status: "fulfilled" }, { reason: { code: "ALREADY_FAILED" } }]);
  await expect(log.synchive(EVENT)).rejects.toMatchObject({ code: "ALREADY_FAILED" });
  expect(await log.all()).toMatchObject([{ eventCode: "4003E" }]);
});

test("the log closes while the store refuses an error code's record", async () => {
  const log = attach({ store: faulty(new MemoryStore(), (_, [table]) => table.startsWith("delivery:") && "before") });
  const endings = await Promise.allSettled([log.synchive(FAILED), log.close()]);
  expect(endings.map(({ status }) => status)).toEqual(["rejected", "fulfilled"]);
});

test("every code of the glossary can be logged", async () => {
  const log = attach();
  const codes = Object.keys(EVENT_CODES);
  for (const eventCode of codes) {
    const outcome = { N: "PROCESSING", W: "RETRYING", E: "FAILED" }[eventCode[4]];
    await log.synchive({ ...EVENT, eventCode, outcome, dataId: byIri(eventCode) });
  }
  expect((await log.all()).map(({ eventCode }) => eventCode)).toEqual(codes);
  expect(codes).toHaveLength(38);
});

test.each([
  ...PLATFORM_STAGES.map((lifeCycleStage) => [{ lifeCycleStage }, /Only the platform/]),
  [{ eventCode: "1000E" }, /eventCode/],
  [{ outcome: "DONE" }, /outcome/],
  [{ mode: "TEST" }, /mode/],
  [{ direction: "INBOUND" }, /direction/],
  [{ correlationId: undefined }, /correlationId/],
  [{ integrationKey: "" }, /integrationKey/],
  [{ dataId: JSON.stringify(byIri("k1")) }, /dataId/],
  [{ dataId: byExternalId }, /OUTBOUND event needs an iri/],
  [{ dataId: reference, lifeCycleStage: "INBOUND_1" }, /iri or an external identity/],
  [{ eventCode: "4003E", outcome: "RETRYING" }, /warning code/],
  [{ eventCode: "4003E", outcome: "WAITING" }, /must be FAILED/],
  [{ generatedAt: "2031-02-03T04:05:06" }, /offset/],
  [{ linkIdentities: "007" }, /linkIdentities/],
  [{ details: "x" }, /not known/],
] as [object, RegExp][])("refuses %j", async (change, message) => {
  await expect(attach().synchive({ ...EVENT, ...change })).rejects.toThrow(message);
});

test("INBOUND takes either kind of dataId, the id comes from the context, and ISO times are read", async () => {
  const log = attach();
  for (const dataId of [byExternalId, byIri("k1")]) {
    const event = { ...SAVED, lifeCycleStage: "INBOUND_1", dataId, generatedAt: "2031-02-03T04:05:06-03:30" };
    await withInterchangeId("flow-9", () => log.synchive(event));
  }
  const record = { direction: "INBOUND", correlationId: "flow-9", generatedAt: "2031-02-03 04:05:06.000 -0330" };
  expect(await log.all()).toMatchObject([record, record]);
});

test("long text is cut between characters, and text at the limit is whole", async () => {
  const log = attach();
  await log.synchive({ ...EVENT, detail: `${"a".repeat(2997)}👩‍👩‍👧`, technicalInfo: "😀".repeat(1001) });
  await log.synchive({ ...EVENT, detail: "a".repeat(3000), technicalInfo: `a${"\u0301".repeat(3000)}` });
  const [cut, whole] = await log.all();
  expect(cut).toMatchObject({ detail: `${"a".repeat(2997)}…`, technicalInfo: `${"😀".repeat(999)}…` });
  expect([whole.detail, whole.technicalInfo.length]).toEqual(["a".repeat(3000), 2000]);
});

test("warnings while retrying, then an error, and no new code after it, even from the next process", async () => {
  const store = new MemoryStore();
  const log = attach({ store });
  const retrying = { ...EVENT, eventCode: "4003W", outcome: "RETRYING" };
  const results = await Promise.allSettled([retrying, retrying, FAILED, EVENT].map((event) => log.synchive(event)));
  expect(results.map((result: any) => result.reason?.code)).toEqual([
    undefined,
    undefined,
    undefined,
    "ALREADY_FAILED",
  ]);
  expect((await log.all()).map(({ eventCode }) => eventCode)).toEqual(["4003W", "4003W", "4003E"]);
  await log.close();

  const next = attach({ store });
  await expect(next.synchive({ ...FAILED, eventCode: "0000E" })).rejects.toMatchObject({ code: "ALREADY_FAILED" });
  for (const event of [FAILED, { ...EVENT, stream: "2" }, { ...EVENT, correlationId: "flow-2" }])
    await next.synchive(event);
  expect(await next.all()).toHaveLength(3);
});

test("an event waits out a store outage", async () => {
  let calls = 0;
  const log = attach({ store: faulty(new MemoryStore(), () => ++calls < 5 && "after") });
  await log.synchive(FAILED);
  expect(await log.all()).toMatchObject([FAILED]);
});

test("a batch gives one log for each message, or none if one is invalid", async () => {
  const log = attach();
  const messages = [{ dataId: byIri("a"), eventCode: "1001E", outcome: "FAILED" }, { dataId: byIri("b") }];
  await expect(log.synchiveBatch(EVENT, [...messages, { dataId: reference }])).rejects.toThrow(/iri/);
  await expect(log.synchiveBatch(EVENT, [{}, {}])).rejects.toThrow(/its own/);
  await log.synchiveBatch(EVENT, messages);
  expect(await log.all()).toMatchObject([messages[0], { ...messages[1], ...SAVED }]);
});

test("messages that carry a dataId are logged by themselves", async () => {
  const { hub, connect } = await startHub();
  hub.on("peer", (peer) => peer.handle("publish", () => {}));
  const gd = connect("depot").handle("kettle", () => Promise.reject(new Error("no shelf")));
  const log = attach({ target: gd });
  await gd.emitWithAck("publish", { dataId: byExternalId });
  await gd.emitWithAck("publish", "no record");
  await log.drained();
  await expect(hub.to("depot").emitWithAck("kettle", { dataId: byIri("k1") })).rejects.toThrow("no shelf");
  expect((await log.all()).map((each) => `${each.lifeCycleStage} ${each.eventCode} ${each.outcome}`)).toEqual([
    "INBOUND_2 2000N PROCESSING",
    "INBOUND_3 5000N MESSAGE_DELIVERED",
    "OUTBOUND_2 5001N PROCESSING",
    "OUTBOUND_4 0000E FAILED",
  ]);
});
