import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGD } from "socketgd";
import { createEventLog, currentInterchangeId, withInterchangeId } from "socketgd/event-log";
import { describe, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { closing, endpoint, QUICK, startHub } from "./delivery-helpers.js";

function attach(target, sink, options) {
  const [records, errors] = [[], []];
  const sinks = [{ destination: (record) => records.push(record), limits: QUICK, ...sink }];
  const log = closing(createEventLog(target, { sinks, onError: (error) => errors.push(error), ...options }));
  return Object.assign(log, { records, errors, all: () => log.drained().then(() => records) });
}

async function logOne(sink, event, options) {
  const log = attach(null, { level: "verbose", ...sink }, options);
  await log.write({ message: "Priced", interchangeId: "flow-1", ...event });
  return (await log.all())[0];
}

const brief = ({ status, message }) => `${status}: ${message}`;

describe("what is logged", () => {
  test.each([
    ["none", ["Error"]],
    ["minimum", ["Error", "minimum Success", "minimum Warning", "minimum Terminated"]],
    ["standard", ["Error", "minimum Success", "minimum Warning", "minimum Terminated", "standard"]],
    ["verbose", ["Error", "minimum Success", "minimum Warning", "minimum Terminated", "standard", "verbose"]],
  ])("at the level %s", async (level, expected) => {
    const log = attach(null, { level });
    await withInterchangeId("flow", async () => {
      await log.write({ message: "Error", level: "verbose", status: "Error" });
      for (const status of ["Success", "Warning", "Terminated"]) {
        await log.write({ message: `minimum ${status}`, level: "minimum", status });
      }
      await log.write({ message: "standard" });
      await log.write({ message: "verbose", level: "verbose" });
    });
    expect((await log.all()).map(({ message }) => message)).toEqual(expected);
  });

  test("one id follows a message across the wire, and into what its handler logs and sends", async () => {
    const { hub, connect } = await startHub();
    const gd = connect("shop").handle("invoice", () => currentInterchangeId());
    const [near, far] = [attach(gd, { level: "verbose" }), attach(hub, { level: "standard" })];
    hub.on("peer", (peer) =>
      peer.handle("order", async (n) => {
        await sleep(10 - n);
        await far.write({ message: "Priced" });
        return peer.emitWithAck("invoice", n);
      }),
    );
    const ids = await Promise.all([1, 2].map((n) => gd.emitWithAck("order", n)));
    expect(new Set(ids).size).toBe(2);
    for (const id of ids) {
      const trail = async (log) =>
        (await log.all()).filter((each) => each.interchangeId === id).map(({ message }) => message);
      const steps = (...list) => list.map((step) => step.replace(/(\w+) (\w+)/, 'Message "$1" $2'));
      expect(await trail(near)).toEqual(
        steps("order accepted", "order sent", "invoice received", "invoice handled", "order acknowledged"),
      );
      expect(await trail(far)).toEqual(
        steps("order received", "Priced", "invoice accepted", "invoice acknowledged", "order handled"),
      );
    }
  });

  test("a resend is a Warning, a rejection an Error and an abort Terminated", async () => {
    const { hub, url, connect } = await startHub();
    hub.on("peer", (peer) => peer.handle("order", (n) => n === 0 || Promise.reject(new Error("no stock"))));
    const proxy = closing(await startProxy(Number(new URL(url).port)));
    const gd = connect("shop", {}, proxy.url);
    await gd.emitWithAck("order", 0);
    const log = attach(gd);
    proxy.blackhole();
    const sent = withInterchangeId("flow", () => gd.emitWithAck("order", 1)).catch(() => {});
    await until(() => gd.stats().sent === 2);
    proxy.cut();
    await sent;
    const stop = new AbortController();
    const aborted = withInterchangeId("flow", () => gd.emitWithAck("note", 1, { signal: stop.signal }));
    stop.abort();
    await aborted.catch(() => {});
    expect((await log.all()).map(brief)).toEqual([
      'Success: Message "order" accepted',
      'Warning: Message "order" sent again',
      'Error: Message "order" refused',
      'Success: Message "note" accepted',
      'Terminated: Message "note" withdrawn',
    ]);
    expect(log.records[2].secondaryContent).toContain("no stock");
  });

  test("each sink has its own settings, and a dead one holds up neither messages nor the others", async () => {
    const { hub, connect } = await startHub();
    hub.on("peer", (peer) => peer.handle("order", () => {}));
    const [archeo, dead, directory] = [await endpoint(), await endpoint(() => "hang"), tempDir()];
    const gd = connect("shop");
    const labels = { inboundMessageType: "In", outboundMessageType: "Out", outboundDescription: "Sent {file:no}" };
    const sinks = [
      { contract: "archeo", destination: { url: `${archeo.url}/{interchange}` }, tag: "#{file:no}", ...labels },
      { name: "file", destination: { directory, fileName: "{file:no}.jsonl" }, content: true },
      { name: "dead", destination: { url: dead.url }, limits: QUICK },
      { name: "off", destination: { url: archeo.url }, enabled: false },
    ];
    const log = attach(gd, {}, { sinks });
    await withInterchangeId("a/b", () => gd.emitWithAck("order", { no: "007" }));
    await until(async () => (await log.queue("file").stats()).delivered === 2 && archeo.requests.length === 2);
    expect(archeo.requests).toMatchObject([
      { url: "/a%2Fb", json: { messageType: "In", description: 'Message "order" accepted', transactionTag: "#007" } },
      { json: { messageType: "Out", description: "Sent 007", bodyContent: null, metadata: null } },
    ]);
    const lines = readFileSync(join(directory, "007.jsonl"), "utf8").trim().split("\n");
    expect(lines.map((line) => JSON.parse(line).logContent)).toEqual(['{"no":"007"}', '{"no":"007"}']);
    expect(await log.queue("dead").stats()).toMatchObject({ queued: 2 });
  });

  test("a secret payload is in no record, and records sent to a peer are not logged again", async () => {
    const { hub, connect } = await startHub();
    const arrived = [];
    hub.on("peer", (peer) => peer.handle("login", () => {}).handle("log", (record) => void arrived.push(record)));
    const gd = connect("shop");
    const log = attach(gd, {
      destination: { peer: gd, event: "log" },
      content: true,
      metadata: true,
      tag: "{file:pin}",
    });
    await gd.emitWithAck("login", { pin: "hunter2" }, { secret: true });
    await log.drained();
    expect(arrived).toHaveLength(2);
    expect(JSON.stringify(arrived)).not.toContain("hunter2");
  });

  test("a full queue is reported, and the message goes on", async () => {
    const { hub, connect } = await startHub();
    hub.on("peer", (peer) => peer.handle("order", () => "ok"));
    const gd = connect("shop");
    const log = attach(gd, { destination: () => new Promise(() => {}), limits: { ...QUICK, maxQueuedRecords: 1 } });
    expect(await gd.emitWithAck("order", 1)).toBe("ok");
    expect((await until(() => log.errors[0])).code).toBe("QUEUE_FULL");
    await expect(log.write({ message: "x", status: "Error" })).rejects.toMatchObject({ code: "QUEUE_FULL" });
  });

  test("a closed log adds nothing to messages", async () => {
    const gd = closing(new SocketGD());
    gd.events.on("undeliverable", () => {});
    await attach(gd).close();
    const seen = [];
    gd.observe({ accepted: ({ headers }) => seen.push(headers) });
    gd.emit("order", 1);
    expect(seen).toEqual([{}]);
  });

  test.each([
    [{ level: "debug" }, /level to one of/],
    [{ content: "false" }, /content to one of/],
    [{ logContent: true }, /not known/],
    [{ externalContent: { url: "http://127.0.0.1" } }, /needs content/],
    [{ contract: "synchive" }, /integrationKey/],
  ])("refuses the sink %j", (sink, message) => {
    expect(() => attach(null, sink)).toThrow(message);
  });
});

describe("contracts", () => {
  const parties = { transactionType: "Order", sender: "Shop", receiver: "Depot", environment: "test" };
  const time = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/);
  const failure = { content: { sku: "K-7" }, error: "No price for K-7" };

  test("Archeo", async () => {
    expect(await logOne({ contract: "archeo", tag: "eu", content: true }, { content: "<a/>" }, parties)).toEqual({
      transactionId: "flow-1",
      transactionType: "Order",
      messageType: "application",
      transactionTag: "eu",
      processed: time,
      sender: "Shop",
      receiver: "Depot",
      description: "Priced",
      fileName: "flow-1.xml",
      status: "Success",
      bodyContent: "<a/>",
      metadata: null,
    });
  });

  test("internal, with content off by default", async () => {
    expect(await logOne({ tag: "eu" }, { ...failure, fileName: "in.json" }, parties)).toEqual({
      interchangeId: "flow-1",
      secondaryContent: "No price for K-7",
      fileName: "in.json",
      logContentEncoding: "utf-8",
      status: "Error",
      message: "Priced",
      receiverId: "Depot",
      senderId: "Shop",
      eventFired: time,
      customTag: "eu",
      environment: "test",
      eventOrigin: "application",
      transactionType: "Order",
      order: 0,
      direction: "outbound",
      logLevel: "standard",
      metadata: null,
      useCustomDirectionalValues: false,
    });
  });

  const joined = 'Information:\nNo price for K-7\n\n-----------------------\n\nFileContent:\n{"sku":"K-7"}';
  const metadata = { ErrorMessage: "No price for K-7", InterchangeId: "flow-1", DataCollection: "{}" };
  test.each([
    [{ content: true }, { bodyContent: joined, metadata: null }],
    [
      { content: true, metadata: true },
      { bodyContent: '{"sku":"K-7"}', metadata },
    ],
    [{}, { bodyContent: "No price for K-7", metadata: null }],
    [{ metadata: true }, { bodyContent: null, metadata }],
  ])("secondary content with %j", async (switches, expected) => {
    expect(await logOne({ contract: "archeo", ...switches }, failure)).toMatchObject(expected);
  });

  test("binary, long and circular content, and a failing tag, all leave a record", async () => {
    const binary = await logOne({ content: true }, { content: Uint8Array.of(255, 0) });
    expect(binary).toMatchObject({ logContent: "/wA=", logContentEncoding: "base64" });
    expect((await logOne({ content: true, maxContentCharacters: 4 }, { content: "abcdef" })).logContent).toBe("abc…");
    const content = {};
    content.self = content;
    expect((await logOne({ content: true }, { content })).logContent).toMatch(/^\(not shown/);
    expect((await logOne({ tag: "{file:none | error: terminate}" })).customTag).toBe("");
  });
});

describe("external content", () => {
  const sinkFor = ({ url }, more) => ({ contract: "archeo", content: true, externalContent: { url, ...more } });

  test("is uploaded once, and the record carries its URI", async () => {
    const host = await endpoint(({ number }) => (number === 1 ? 503 : [200, '{"uri":"https://files.example/1"}']));
    const archeo = await endpoint(({ number }) => (number < 3 ? 500 : 200));
    const sink = sinkFor(host, { method: "PUT", headers: { "X-Flow": "{interchange}" } });
    await logOne({ ...sink, destination: { url: archeo.url } }, { content: "order 7" });
    const upload = { method: "PUT", text: "order 7", headers: { "x-flow": "flow-1" } };
    expect(host.requests).toMatchObject([upload, upload]);
    expect(archeo.requests[2].json.bodyContent).toBe("https://files.example/1");
  });

  test.each([
    [500, true, "order 7"],
    [500, false, null],
    [[200, "{}"], undefined, null],
  ])("after the answer %j, with the fallback %s, the content is %j", async (answer, sendContentOnFailure, expected) => {
    const sink = sinkFor(await endpoint(() => answer), { sendContentOnFailure });
    expect((await logOne(sink, { content: "order 7" })).bodyContent).toBe(expected);
  });

  test("an error is still logged when its content is left out", async () => {
    const sink = sinkFor(await endpoint(() => 403));
    expect((await logOne(sink, { content: "order 7", error: "no price" })).bodyContent).toBe("no price");
  });
});
