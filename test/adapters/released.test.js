// The released adapters and these share one store during a rolling upgrade.
import { MemoryStore } from "socketgd";
import * as eventLog from "socketgd/event-log";
import * as receipts from "socketgd/receipts";
import { expect, test } from "vitest";
import { describeWithReleased } from "../released/suite.js";
import { importReleased } from "../support/released.js";
import { closing, endpoint, QUICK } from "./delivery-helpers.js";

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
