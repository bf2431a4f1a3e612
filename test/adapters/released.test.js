// The released adapters and these share one store during a rolling upgrade.
import { MemoryStore } from "socketgd";
import * as eventLog from "socketgd/event-log";
import * as receipts from "socketgd/receipts";
import { expect, test } from "vitest";
import { describeWithReleased } from "../released/suite.js";
import { importReleased } from "../support/released.js";
import { until } from "../support/wait.js";
import { closing, endpoint, QUICK, startHub } from "./delivery-helpers.js";

const present = async () => ({ ...eventLog, ...receipts });
const released = async () => ({
  ...(await importReleased("socketgd/event-log")),
  ...(await importReleased("socketgd/receipts")),
});
const quiet = { onError() {} };

function handOver(loadFirst, loadSecond) {
  test("a callout's status and dead letter", async () => {
    const { url, requests } = await endpoint(({ number }) => (number === 1 ? 400 : 200));
    const options = { name: "c", url, store: new MemoryStore(), limits: QUICK, ...quiet };
    const first = (await loadFirst()).createCallout(options);
    await first.enqueue({ n: 1 }, { id: "a" });
    await first.drained();
    await first.close();

    const second = closing((await loadSecond()).createCallout(options));
    expect(await second.status("a")).toMatchObject({ state: "failed" });
    await second.queue.retryDeadLetters();
    await second.drained();
    expect([(await second.status("a")).state, requests.length]).toEqual(["succeeded", 2]);
  });

  test("a receipt that is only in the journal", async () => {
    const options = { store: new MemoryStore(), events: { order: ["application"] }, limits: QUICK, ...quiet };
    const { hub, connect } = await startHub();
    let isMapping = false;
    const map = () => new Promise(() => (isMapping = true));
    const first = (await loadFirst()).createReceipts(hub, { ...options, map, destination() {} });
    hub.on("peer", (peer) => peer.handle("order", () => "packed"));
    const id = await connect("shop").enqueue("order", 1);
    await until(() => isMapping);
    await first.close();

    const results = [];
    const destination = ({ result }) => results.push(result);
    const second = closing((await loadSecond()).createReceipts(hub, { ...options, destination }));
    await second.drained();
    expect([results, (await second.status(id)).state]).toEqual([["packed"], "processed"]);
  });

  test("a record whose content is still to be hosted", async () => {
    const { url, requests } = await endpoint(() => [200, '{"uri":"https://files.example/1"}']);
    const [store, logged] = [new MemoryStore(), []];
    const open = async (load, destination) =>
      (await load()).createEventLog(null, {
        store,
        sinks: [{ contract: "archeo", content: true, externalContent: { url }, destination, limits: QUICK }],
        ...quiet,
      });
    const first = await open(loadFirst, () => new Promise(() => {}));
    await first.write({ message: "Scanned", level: "minimum", content: "page 1" });
    await first.close();
    await closing(await open(loadSecond, ({ bodyContent }) => logged.push(bodyContent))).drained();
    expect([requests.at(-1).text, logged]).toEqual(["page 1", ["https://files.example/1"]]);
  });

  test("a queued SyncHive error, and its bar on later events", async () => {
    const iri = "https://schema.limbergraph.com/limber/Kettle#1";
    const dataId = { "@type": "DataReference", schemaName: "limber", shapeName: "Kettle", iri };
    const event = { lifeCycleStage: "OUTBOUND_4", correlationId: "flow", dataId };
    const options = { store: new MemoryStore(), synchive: { integrationKey: "Depot", mode: "LIVE" }, ...quiet };
    const open = async (load, destination) =>
      (await load()).createEventLog(null, {
        ...options,
        sinks: [{ contract: "synchive", destination, limits: QUICK }],
      });
    const first = await open(loadFirst, () => new Promise(() => {}));
    await first.synchive({ ...event, eventCode: "4003E", outcome: "FAILED" });
    await first.close();

    const logged = [];
    const second = closing(await open(loadSecond, ({ eventCode }) => logged.push(eventCode)));
    const later = second.synchive({ ...event, eventCode: "1000N", outcome: "MESSAGE_DELIVERED" });
    await expect(later).rejects.toMatchObject({ code: "ALREADY_FAILED" });
    await second.drained();
    expect(logged).toEqual(["4003E"]);
  });
}

describeWithReleased("released code takes over from this code", () => handOver(present, released));
describeWithReleased("this code takes over from released code", () => handOver(released, present));
