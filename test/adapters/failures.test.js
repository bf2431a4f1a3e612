// A failure shows as one in the log, in receipts and to onError, and health causes no repeat.
import { inspect } from "node:util";
import { MemoryStore } from "socketgd";
import { createEventLog } from "socketgd/event-log";
import { buildIri, publishRecords, receiveRecords } from "socketgd/identities";
import { createReceipts, requestReceipts } from "socketgd/receipts";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { DeliveryQueue } from "../../src/adapters/delivery/index.js";
import { until } from "../support/wait.js";
import { closing, faulty, QUICK, startHub } from "./delivery-helpers.js";

const quiet = { limits: QUICK, onError() {} };

describe("a record", () => {
  const iri = buildIri("Order", "1");

  async function setUp(create) {
    const { hub, connect } = await startHub();
    const erp = connect("erp");
    const sides = [hub, erp].map((target) => {
      const [records, receipts] = [[], []];
      const sinks = [{ destination: (record) => records.push(record), limits: QUICK }];
      const destination = (receipt) => receipts.push(receipt);
      const options = { events: { record: ["application"] }, destination, resend: { maxResends: 1 }, ...quiet };
      const adapters = [closing(createEventLog(target, { sinks })), closing(createReceipts(target, options))];
      return { records, receipts, adapters };
    });
    const receiver = closing(receiveRecords(erp, { integrationKey: "erp", create, update() {} }));
    const publisher = closing(publishRecords(hub, { to: "erp", integrationKey: "erp", ...quiet }));
    const publish = () => publisher.publish({ dataId: { iri } });
    async function drained() {
      for (const part of [publisher, ...sides.flatMap(({ adapters }) => adapters)]) await part.drained();
    }
    return { sides, receiver, publish, drained };
  }

  test("whose create threw has an Error and a negative receipt on both sides, and is not resent", async () => {
    const { sides, publish, drained } = await setUp(() => Promise.reject(new Error("No such ledger")));
    await publish();
    await drained();
    for (const { records, receipts } of sides) {
      expect(records.map(({ status }) => status)).toEqual(["Success", "Error"]);
      expect(records[1].secondaryContent).toContain("No such ledger");
      expect(receipts).toMatchObject([{ kind: "application", success: false, reason: "No such ledger" }]);
    }
  });

  test("that waits for its id is a Warning, since it is tried again", async () => {
    const { sides, receiver, publish, drained } = await setUp(() => undefined);
    await Promise.all([publish(), publish()]);
    await until(() => sides.every(({ records }) => records.some(({ status }) => status === "Warning")));
    await receiver.link(iri, "E-1");
    await drained();
    expect(sides.flatMap(({ records }) => records.filter(({ status }) => status === "Error"))).toEqual([]);
  });
});

describe("a plain object that a handler throws", () => {
  /** Returns the receiver's last record, and all that the sender was told. */
  async function rejectWith(thrown, options) {
    const { hub, connect } = await startHub();
    const [records, receipts] = [[], []];
    const log = closing(createEventLog(hub, { sinks: [{ destination: (record) => records.push(record) }] }));
    closing(createReceipts(hub));
    hub.on("peer", (peer) => peer.handle("order", () => Promise.reject(thrown)));
    const shop = connect("shop").handle("$receipt", (receipt) => void receipts.push(receipt));
    const headers = requestReceipts("application");
    const error = await shop.emitWithAck("order", 1, { headers, ...options }).catch((failure) => failure);
    await until(() => receipts.length > 0);
    await log.drained();
    return { logged: records.at(-1).secondaryContent, error, told: inspect([error, receipts], { depth: 9 }) };
  }

  test.each([
    [{ status: 409, reason: "Period closed" }, "an object with no message"],
    [{ message: "Refused", reason: "Period closed" }, "Refused"],
    [{ message: { reason: "Period closed" } }, "an object with no message"],
    [[{ reason: "Period closed" }], "an object with no message"],
  ])("has its fields in the receiver's log, and they stay there: %j", async (thrown, message) => {
    const { logged, error, told } = await rejectWith(thrown);
    expect(logged).toBe(`REJECTED: The receiver rejected "order": ${message}\n${JSON.stringify(thrown)}`);
    expect(error.cause.message).toBe(message);
    expect(told).not.toMatch(/Period closed|object Object/);
  });

  test("keeps its code, and not its credentials", async () => {
    const { logged, error } = await rejectWith({ code: 401, headers: { authorization: "Bearer hunter2" } });
    expect(error.cause.code).toBe(401);
    expect(logged).toContain('{"code":401,"headers":{"authorization":"[redacted]"}}');
  });

  test("is not logged for a secret message", async () => {
    expect((await rejectWith({ pin: "4242" }, { secret: true })).logged).not.toContain("4242");
  });
});

describe("a destination that keeps failing", () => {
  function open(destination) {
    const errors = [];
    const limits = { ...QUICK, maxAttempts: Infinity };
    const queue = closing(new DeliveryQueue({ name: "q", destination, limits, onError: (e) => errors.push(e) }));
    return { queue, errors };
  }

  test.each([1, 200])("with %i records is reported once for each outage, with its cause", async (count) => {
    let failuresLeft;
    const { queue, errors } = open(() => failuresLeft-- > 0 && Promise.reject(new Error("certificate has expired")));
    for (const outages of [1, 2]) {
      failuresLeft = 40;
      await Promise.all(Array.from({ length: count }, (_, n) => queue.push({ key: `k${n}`, body: n })));
      await queue.drained();
      expect(errors).toHaveLength(outages);
    }
    expect(errors[0]).toMatchObject({ code: "DESTINATION_FAILED", message: expect.stringContaining("has expired") });
  });

  test("is not one that fails once", async () => {
    const { queue, errors } = open((_, { attempt }) => attempt === 1 && Promise.reject(new Error("busy")));
    await Promise.all(["a", "b", "c", "d"].map((key) => queue.push({ key, body: 1 })));
    await queue.drained();
    expect(errors).toEqual([]);
  });
});

describe("a receipt that waits on one node", () => {
  async function setUp() {
    const disk = new MemoryStore();
    const state = { isCutOff: false, scans: 0, mappedBy: [], delivered: [] };
    const limits = { ...QUICK, leaseMs: 600 };
    const destination = (body) => state.delivered.push(body);
    const { hub, connect } = await startHub();
    const slowMap = () => new Promise((resolve) => (state.finishMap = () => resolve("first")));
    // Time moves only when the second node reads the journal, so a pause of this process cannot end a lease.
    vi.useFakeTimers({ toFake: ["Date"] });
    onTestFinished(() => vi.useRealTimers());
    const store = faulty(disk, () => state.isCutOff && "before");
    const first = closing(createReceipts(hub, { ...quiet, store, limits, destination, map: slowMap }));
    hub.on("peer", (peer) => peer.handle("sale", () => {}));
    const key = await connect("till").enqueue("sale", 1, { headers: requestReceipts("application") });
    await until(() => state.finishMap);

    const watched = faulty(disk, (method, [table]) => {
      if (method !== "scanRows" || table !== "receipts-journal:hub") return;
      state.scans++;
      vi.setSystemTime(Date.now() + limits.leaseMs / 4);
    });
    const map = () => (state.mappedBy.push("second"), "second");
    const second = closing(
      createReceipts((await startHub()).hub, { ...quiet, store: watched, limits, destination, map }),
    );
    return { state, first, second, key };
  }

  test("is not repeated by a node that starts, looks for a message or just runs beside it", async () => {
    const { state, first, second, key } = await setUp();
    await expect(second.confirm("unknown")).rejects.toMatchObject({ code: "UNKNOWN_MESSAGE" });
    await until(() => state.scans > 6);
    expect(await second.status(key)).toMatchObject({ state: "processed" });
    state.finishMap();
    await first.drained();
    expect([state.mappedBy, state.delivered]).toEqual([[], ["first"]]);
  });

  test("is sent by another once that node is gone, and drained() waits for it", async () => {
    const { state, second } = await setUp();
    state.isCutOff = true;
    await second.drained();
    expect(state.delivered).toEqual(["second"]);
    state.finishMap();
  });
});
