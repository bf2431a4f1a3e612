import { ConnectorBackend, ConnectorController } from "socketgd/connector";
import { createEventLog, withInterchangeId } from "socketgd/event-log";
import { createReceipts, requestReceipts } from "socketgd/receipts";
import { expect, onTestFinished, test } from "vitest";
import { until } from "../support/wait.js";
import { closing, startHub } from "./delivery-helpers.js";

const nothing = () => {};

async function setUp(tasks) {
  const { hub, connect } = await startHub();
  const backend = closing(new ConnectorBackend(hub));
  const connector = { init: nothing, stop: nothing, getApproval: nothing, approve: nothing, reject: nothing, ...tasks };
  const controller = new ConnectorController({
    connector,
    channel: connect("erp"),
    config: { blConfig: {}, controllerConfig: { maxConcurrentTasks: 1 } },
    logger: { debug: nothing, info: nothing, warn: nothing, error: nothing },
  });
  const records = [];
  const sinks = [{ level: "standard", destination: (record) => records.push(record) }];
  const log = closing(createEventLog(controller, { sinks }));
  closing(createEventLog(backend, { sinks: [] }));
  await controller.start();
  onTestFinished(() => controller.stop());
  const trail = (id) =>
    records
      .filter(({ interchangeId, eventOrigin }) => interchangeId === id && eventOrigin !== "transport")
      .map(({ status, message }) => `${status}: ${message}`);
  return { backend, controller, log, trail };
}

test("a task's events, and what its BL logs, have the caller's id, even after waiting for another task", async () => {
  const { backend, log, trail } = await setUp({
    fetch: () =>
      log.write({ message: "Fetching" }).then(() => [{ private: { id: "1", approver: "ann" } }, "no record"]),
    downloadAttachment: () => log.write({ message: "Looking" }).then(() => Promise.reject(new Error("no file"))),
  });
  await Promise.allSettled([
    withInterchangeId("flow-1", () => backend.sync("erp", { onBulk: nothing })),
    withInterchangeId("flow-2", () => backend.downloadAttachment("erp", {})),
  ]);
  await until(() => ["flow-1", "flow-2"].every((id) => /(succeeded|failed)$/.test(trail(id).at(-1))));
  await log.drained();
  expect(trail("controller")).toEqual(["Success: Controller started"]);
  expect(trail("flow-1")).toEqual([
    'Success: Task "sync" started',
    "Success: Fetching",
    "Warning: Record skipped",
    'Success: Task "sync" succeeded',
  ]);
  expect(trail("flow-2")).toEqual([
    'Success: Task "downloadAttachment" started',
    "Success: Looking",
    'Error: Task "downloadAttachment" failed',
  ]);
});

test("receipts attach to a controller and a backend", async () => {
  const { backend, controller } = await setUp({ fetch: () => [], downloadAttachment: nothing });
  closing(createReceipts(backend));
  const receipts = closing(createReceipts(controller));
  (await until(() => backend.hub.peers()[0])).handle("order", () => {});
  const id = await controller.channel.enqueue("order", 1, { headers: requestReceipts() });
  await until(async () => (await receipts.status(id)).state === "processed");
  expect((await receipts.status(id)).receipts).toHaveLength(2);
});
