// Content, errors and modes reach a log as they were.
import { createEventLog } from "socketgd/event-log";
import { buildIri } from "socketgd/identities";
import { describe, expect, test } from "vitest";
import { closing, endpoint, QUICK, startHub } from "./delivery-helpers.js";

const URI = "https://files.example/7";
const SCAN = Buffer.from(Array.from({ length: 300_000 }, (_, n) => (n * 7) % 256));

function attach(target, sink, options) {
  const records = [];
  const sinks = [{ level: "standard", destination: (body) => records.push(body), limits: QUICK, ...sink }];
  const log = closing(createEventLog(target, { sinks, onError() {}, ...options }));
  return Object.assign(log, { all: () => log.drained().then(() => records.flat()) });
}

async function logOne(sink, event) {
  const log = attach(null, sink);
  await log.write({ message: "Scanned", interchangeId: "flow-1", ...event });
  return (await log.all())[0];
}

async function hostOne(contract, event) {
  const { url, requests } = await endpoint(() => [200, JSON.stringify({ uri: URI })]);
  const record = await logOne({ contract, content: true, externalContent: { url } }, event);
  return { record, hosted: requests[0].bytes };
}

describe("external content arrives whole", () => {
  const text = "blåbær ".repeat(50_000);
  test.each([
    ["binary", SCAN, SCAN],
    ["an ArrayBuffer", Uint8Array.from(SCAN).buffer, SCAN],
    ["long text", text, Buffer.from(text)],
    ["a long object", { text }, Buffer.from(JSON.stringify({ text }))],
    ["bytes with a byte order mark", Buffer.from("\ufeff<a/>"), Buffer.from("\ufeff<a/>")],
  ])("as %s", async (_, content, expected) => {
    for (const contract of ["archeo", "internal"]) {
      expect((await hostOne(contract, { content })).hosted.equals(expected)).toBe(true);
    }
  });

  test("and an error is not written into a binary file", async () => {
    const { record, hosted } = await hostOne("archeo", { content: SCAN, error: "Unreadable" });
    expect(hosted.equals(SCAN)).toBe(true);
    expect(record).toMatchObject({ bodyContent: URI, metadata: { ErrorMessage: "Unreadable" } });
  });
});

test.each(["archeo", "internal"])("binary content that is cut inside a record of %s says so", async (contract) => {
  const { metadata } = await logOne({ contract, content: true }, { content: SCAN });
  expect(metadata).toEqual({ ContentCutFromBytes: "300000" });
});

describe("an error that is a plain object", () => {
  const circular = { fault: "Locked" };
  circular.self = circular;
  test.each([
    [{ status: 409, reason: "Period closed" }, '{"status":409,"reason":"Period closed"}'],
    [{ message: "Refused", row: 12n }, '{"message":"Refused","row":"12"}'],
    [[new Error("first")], '["Error: first"]'],
    [circular, '{"fault":"Locked","self":"[circular]"}'],
    [{ headers: { Authorization: "Bearer hunter2" } }, '{"headers":{"Authorization":"[redacted]"}}'],
  ])("is logged readably: %#", async (error, expected) => {
    expect((await logOne({}, { error })).secondaryContent).toBe(expected);
  });
});

test.each([
  ["SANDBOX", "LIVE"],
  ["LIVE", "SANDBOX"],
])("a %s record is logged as such by a %s log, in its handler too", async (mode, ownMode) => {
  const { hub, connect } = await startHub();
  const log = attach(hub, { contract: "synchive" }, { synchive: { integrationKey: "Depot", mode: ownMode } });
  const dataId = { "@type": "DataReference", schemaName: "limber", shapeName: "Kettle", iri: buildIri("Kettle", "1") };
  const saved = { eventCode: "1000N", lifeCycleStage: "OUTBOUND_4", outcome: "MESSAGE_DELIVERED", dataId };
  hub.on("peer", (peer) => peer.handle("record", () => log.synchive(saved)));
  await connect("shop").emitWithAck("record", { mode, dataId });
  expect(await log.all()).toMatchObject([{ mode }, { mode }]);
});

describe("Archeo's own API", () => {
  const contract = "archeo-api";

  test("gets a list of steps, with the content in base64", async () => {
    const { url, requests } = await endpoint();
    await logOne({ contract, content: true, destination: { url } }, { content: "blåbær", transactionType: "Scan" });
    expect(requests[0].json).toEqual([
      {
        transactionId: "flow-1",
        transactionType: "Scan",
        messageType: "application",
        transactionTag: "",
        processed: expect.stringMatching(/Z$/),
        sender: "",
        receiver: "",
        description: "Scanned",
        fileName: "flow-1.txt",
        status: "Success",
        bodyContent: "YmzDpWLDpnI=",
      },
    ]);
  });

  test("keeps an error out of the content, and always has a transaction type", async () => {
    const content = SCAN.subarray(0, 100);
    expect(await logOne({ contract, content: true }, { content, error: "Unreadable" })).toMatchObject({
      transactionType: "application",
      bodyContent: content.toString("base64"),
      metadata: { ErrorMessage: "Unreadable" },
    });
  });

  test("has a hosted file in contentURI", async () => {
    const { record, hosted } = await hostOne(contract, { content: SCAN });
    expect([hosted.equals(SCAN), record.contentURI, record.bodyContent]).toEqual([true, URI, undefined]);
  });

  test.each([
    [true, "c2Nhbg=="],
    [false, undefined],
  ])("with a host that refuses and the fallback %s, has the content %s", async (sendContentOnFailure, expected) => {
    const externalContent = { url: (await endpoint(() => 403)).url, sendContentOnFailure };
    const record = await logOne({ contract, content: true, externalContent }, { content: "scan" });
    expect([record.bodyContent, record.contentURI]).toEqual([expected, undefined]);
  });

  async function logMany(answer, sink) {
    const { url, requests } = await endpoint(answer);
    const log = attach(null, { contract, destination: { url: url + (sink?.path ?? "") } });
    const messages = Array.from({ length: 30 }, (_, n) => String(n));
    await Promise.all(messages.map((message, n) => log.write({ message, interchangeId: `flow-${n % 3}` })));
    await log.drained();
    return { log, requests };
  }
  const stepsOf = (requests, id) =>
    requests.flatMap(({ json }) => json.filter((step) => step.transactionId === id).map((step) => +step.description));

  test("takes many steps in one request, in order, and a repeat is the same request", async () => {
    const { log, requests } = await logMany(({ number }) => (number === 1 ? 503 : 200));
    expect(requests.map(({ json }) => json.length)).toEqual([30, 30]);
    expect(requests[1].headers["idempotency-key"]).toBe(requests[0].headers["idempotency-key"]);
    expect(stepsOf(requests.slice(1), "flow-1")).toEqual([1, 4, 7, 10, 13, 16, 19, 22, 25, 28]);
    expect(await log.queue(contract).stats()).toMatchObject({ queued: 0, queuedBytes: 0, delivered: 30 });
  });

  test("a step that is refused costs no other step of its list", async () => {
    const isBad = ({ json }) => json.some(({ description }) => description === "7");
    const { log, requests } = await logMany((request) => (isBad(request) ? 400 : 200));
    const taken = requests.filter((request) => !isBad(request));
    expect(stepsOf(taken, "flow-1")).toEqual([1, 4, 10, 13, 16, 19, 22, 25, 28]);
    expect(await log.queue(contract).stats()).toMatchObject({ delivered: 29, deadLetters: 1 });
  });

  test("steps for different addresses are not in one list", async () => {
    const { requests } = await logMany(undefined, { path: "/{interchange}" });
    expect(requests.every(({ url, json }) => json.every((step) => url === `/${step.transactionId}`))).toBe(true);
    expect(requests.flatMap(({ json }) => json)).toHaveLength(30);
  });
});
