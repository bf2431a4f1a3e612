import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { createEventLog } from "socketgd/event-log";
import { buildIri, publishRecords, receiveRecords } from "socketgd/identities";
import { createCallout, createReceipts, requestReceipts } from "socketgd/receipts";
import { createHub } from "socketgd/server";
import { describe, expect, onTestFinished, test } from "vitest";
import { DeliveryQueue } from "../../src/adapters/delivery/index.js";
import { until } from "../support/wait.js";
import { cutEverywhere, LIMITS, withoutRepeats } from "./cuts.js";
import { closing, endpoint, startHub } from "./delivery-helpers.js";

// The cuts cause the errors that the adapters report.
const quiet = { limits: LIMITS, onError() {} };
const soon = (condition) => until(condition, { timeoutMs: 15_000, intervalMs: 20 });
const refuse = () => Promise.reject(Object.assign(new Error("refused"), { retry: false }));
const hasRecords = (cut, name) => cut.disk.scanRows(`delivery:${name}`, { prefix: "r/", limit: 1 }).length > 0;
const emptied = (cut, name, hasEnded) => soon(() => hasEnded?.() || !hasRecords(cut, name));

describe("the delivery queue", () => {
  const open = (store, destination) => new DeliveryQueue({ name: "q", store, destination, ...quiet });

  test("sends what was pushed in order, and counts it right", () =>
    cutEverywhere(async (cut) => {
      const [sent, pushed] = [[], []];
      const send = (body) => void sent.push(body);
      const first = cut.owns(open(cut.store, cut.outside(send)));
      const { error } = await cut.during(async (hasEnded) => {
        await Promise.all([1, 2].map((body) => first.push({ key: "k", body })));
        pushed.push(1, 2);
        await first.push({ key: "k", body: 3 });
        pushed.push(3);
        await emptied(cut, "q", hasEnded);
      });
      expect(error).toBeUndefined();

      let isUp = false;
      const second = closing(open(cut.disk, (body) => soon(() => isUp || body !== 4).then(() => send(body))));
      await second.push({ key: "k", body: 4 });
      await soon(() => cut.disk.scanRows("delivery:q", { prefix: "r/", limit: 2 }).length === 1);
      expect((await second.stats()).queued).toBe(1);
      isUp = true;
      await second.drained();
      const order = withoutRepeats(sent);
      expect(order).toEqual([...new Set(sent)].sort());
      expect(order).toEqual(expect.arrayContaining([...pushed, 4]));
    }));

  test("sends lists in order, and one bad record costs no other", () =>
    cutEverywhere(async (cut) => {
      const sent = [];
      const take = (list) => (list.includes(2) ? refuse() : void sent.push(...list));
      const openForLists = (store, each) =>
        new DeliveryQueue({
          name: "q",
          store,
          send: ({ body }) => each([body]),
          sendList: ({ body }) => each(body),
          ...quiet,
        });
      const first = cut.owns(openForLists(cut.store, cut.outside(take)));
      await Promise.all([1, 2, 3].map((body) => first.push({ key: "k", body })));
      await cut.during((hasEnded) => emptied(cut, "q", hasEnded));
      const second = closing(openForLists(cut.disk, take));
      await second.drained();
      expect(withoutRepeats(sent)).toEqual([1, 3]);
      expect(await second.deadLetters()).toMatchObject([{ record: { body: 2 } }]);
    }));

  test("appends once, even if another process appends before the retry", () =>
    cutEverywhere(async (cut) => {
      const destination = () => new Promise(() => {});
      const other = closing(open(cut.disk, destination));
      let hasFailed = false;
      const onError = () => hasFailed || (hasFailed = other.push({ key: "k", body: "theirs" }));
      const queue = cut.owns(new DeliveryQueue({ name: "q", store: cut.store, destination, limits: LIMITS, onError }));
      const { killed } = await cut.during(() => queue.push({ key: "k", body: "ours" }));
      const rows = cut.disk.scanRows("delivery:q", { prefix: "r/", limit: 10 });
      const copies = rows.filter(({ value }) => Buffer.from(value).includes("ours")).length;
      expect(killed ? [0, 1] : [1]).toContain(copies);
    }));

  test("does not send a record that has its dead letter", () =>
    cutEverywhere(async (cut) => {
      const first = cut.owns(open(cut.store, cut.outside(refuse)));
      await first.push({ key: "k", body: 1 });
      await cut.during((hasEnded) => emptied(cut, "q", hasEnded));
      const sent = [];
      const second = closing(open(cut.disk, (body) => sent.push(body)));
      await second.drained();
      expect([...sent, ...(await second.deadLetters()).map(({ record }) => record.body)]).toEqual([1]);
    }));

  test("loses no dead letter that is being retried", () =>
    cutEverywhere(async (cut) => {
      const failing = open(cut.disk, refuse);
      await Promise.all(["a", "b"].map((id) => failing.push({ id, key: "k", body: id })));
      await failing.drained();
      await failing.close();
      const sent = [];
      const send = (_, { id }) => void sent.push(id);
      const first = cut.owns(open(cut.store, cut.outside(send)));
      await cut.during(() => first.retryDeadLetters());
      const second = closing(open(cut.disk, send));
      await second.retryDeadLetters();
      await second.drained();
      expect(withoutRepeats(sent)).toEqual(["a", "b"]);
      expect(await second.deadLetters()).toEqual([]);
    }));
});

describe("a callout", () => {
  test.each([
    [200, "succeeded"],
    [400, "failed"],
  ])("that is answered with %i ends as %s, and is not sent once it has that outcome", async (answer, state) => {
    const scenarios = [];
    const { url } = await endpoint(() => answer);
    // A request counts when it leaves. One that was given up with its lease may arrive after the next one's answer.
    const leaving = ({ request }) => scenarios[request.getHeader("x-scenario")]?.(request.getHeader("x-api-key"));
    subscribe("http.client.request.start", leaving);
    onTestFinished(() => void unsubscribe("http.client.request.start", leaving));
    await cutEverywhere(async (cut) => {
      const [statesWhenSent, results] = [[], []];
      const onResult = (status) => results.push(status.state);
      const headers = { "x-scenario": String(scenarios.length) };
      const options = { name: "c", url, headers, onResult, ...quiet, limits: { ...LIMITS, maxAttempts: 1 } };
      let living;
      const open = (store, key) => createCallout({ ...options, store, auth: { type: "api-key", key: (living = key) } });
      const first = cut.owns(open(cut.store, "first"));
      // What a killed process had put on the network may arrive at any time.
      const scenario = scenarios.push((key) => statesWhenSent.push(key === living ? results.at(-1) : undefined)) - 1;
      const { killed, value, error } = await cut.during(async (hasEnded) => {
        await first.enqueue({ scenario }, { id: "r1" });
        await emptied(cut, "callout/c", hasEnded);
        return results.at(-1);
      });
      if (error) expect([hasRecords(cut, "callout/c"), statesWhenSent], error.message).toEqual([false, []]);
      else if (!killed) expect(value).toBe(state);

      // The message that caused the call is delivered again.
      const callout = closing(open(cut.disk, "second"));
      expect(await callout.call({ scenario }, { id: "r1" })).toMatchObject({ state });
      await callout.drained();
      expect(new Set(statesWhenSent)).toEqual(new Set([undefined]));
      expect(await callout.queue.deadLetters()).toHaveLength(state === "failed" ? 1 : 0);
    });
  });
});

describe("receipts", () => {
  const headers = requestReceipts("application");

  test("a verdict reaches the sender and the destination", () =>
    cutEverywhere(async (cut) => {
      const [posted, returned] = [[], []];
      const destination = ({ kind, result }) => void posted.push(`${kind} ${result}`);
      const { hub, connect } = await startHub({ store: cut.disk });
      const deferring = createReceipts(hub, { destination, ...quiet });
      hub.on("peer", (peer) => peer.handle("order", (_, { key }) => deferring.defer(key)));
      const shop = connect("shop").handle("$receipt", ({ result }) => void returned.push(result));
      const key = await shop.enqueue("order", 1, { headers });
      await shop.drained();
      await deferring.drained();
      await deferring.close();

      const worker = cut.owns(createHub(null, { store: cut.store }).on("error", quiet.onError));
      const first = cut.owns(createReceipts(worker, { destination: cut.outside(destination), ...quiet }));
      await first.status(key);
      let isConfirmed = false;
      const { error } = await cut.during(async (hasEnded) => {
        await first.confirm(key, "shipped");
        isConfirmed = true;
        await emptied(cut, "receipts/hub/sender", hasEnded);
        await emptied(cut, "receipts/hub/destination", hasEnded);
      });
      expect(error).toBeUndefined();

      const second = closing(createReceipts(hub, { destination, ...quiet }));
      if (!isConfirmed) await second.confirm(key, "shipped");
      await second.drained();
      await soon(() => returned.length);
      expect([withoutRepeats(posted), withoutRepeats(returned)]).toEqual([["application shipped"], ["shipped"]]);
      expect(await second.status(key)).toMatchObject({ state: "processed" });
    }));

  test("messages whose statuses share store calls each get their receipts", () =>
    cutEverywhere(async (cut) => {
      const posted = new Set();
      const destination = ({ messageId, kind }) => void posted.add(`${messageId} ${kind}`);
      const options = { events: { order: ["system", "application"] }, ...quiet };
      const { hub, connect } = await startHub();
      const first = cut.owns(
        createReceipts(hub, { ...options, store: cut.store, destination: cut.outside(destination) }),
      );
      hub.on("peer", (peer) => peer.handle("order", () => {}));
      const shop = connect("shop");
      await shop.emitWithAck("order", 0);
      await first.drained();
      posted.clear();
      // The facts are in the journal before the first cut, as they are before their acks.
      const keys = ["a", "b", "c"];
      const acked = new Promise((resolve) => hub.observe({ answered: ({ data }) => data === "c" && resolve() }));
      const ids = await Promise.all(keys.map((data) => shop.enqueue("order", data)));
      await acked;
      await cut.during(() => first.drained());

      const second = closing(createReceipts((await startHub()).hub, { ...options, store: cut.disk, destination }));
      await second.drained();
      expect([...posted].sort()).toEqual(ids.flatMap((id) => [`${id} application`, `${id} system`]).sort());
      for (const id of ids) expect((await second.status(id)).receipts).toHaveLength(2);
    }));

  test("a negative receipt leads to its resend", () =>
    cutEverywhere(async (cut) => {
      const options = { resend: { maxResends: 1, delayMs: 0 }, ...quiet };
      const { hub, connect } = await startHub();
      const first = cut.owns(createReceipts(hub, { store: cut.store, ...options }));
      const copies = [];
      const shop = connect("shop").handle("order", (_, { key }) => void copies.push(key));
      await hub.to("shop").emitWithAck("order", 1, { headers });
      await first.drained();
      const receipt = { version: 1, messageId: copies[0], kind: "application", success: false, resends: 0 };
      let isAcked = false;
      await cut.during(async (hasEnded) => {
        await shop.emitWithAck("$receipt", receipt);
        isAcked = true;
        await emptied(cut, "receipts/hub/resend", hasEnded);
      });

      const restarted = await startHub();
      const second = closing(createReceipts(restarted.hub, { store: cut.disk, ...options }));
      const again = restarted.connect("shop").handle("order", (_, { key }) => void copies.push(key));
      if (!isAcked) await again.emitWithAck("$receipt", receipt);
      await soon(() => copies.length > 1);
      expect(await second.status(copies[0])).toMatchObject({ resends: 1 });
    }));
});

test("a SyncHive error code that bars later events is itself logged", () =>
  cutEverywhere(async (cut) => {
    const dataId = {
      "@type": "DataReference",
      schemaName: "limber",
      shapeName: "Kettle",
      iri: buildIri("Kettle", "1"),
    };
    const event = { lifeCycleStage: "OUTBOUND_4", correlationId: "flow", dataId };
    const logged = [];
    const send = ({ eventCode }) => void logged.push(eventCode);
    const open = (store, destination) =>
      createEventLog(null, {
        store,
        synchive: { integrationKey: "Depot", mode: "LIVE" },
        sinks: [{ contract: "synchive", destination, limits: LIMITS }],
        onError: quiet.onError,
      });
    const first = cut.owns(open(cut.store, cut.outside(send)));
    const { killed, error } = await cut.during(() =>
      first.synchive({ ...event, eventCode: "4003E", outcome: "FAILED" }),
    );
    expect(error).toBeUndefined();

    const second = closing(open(cut.disk, send));
    const saved = second.synchive({ ...event, eventCode: "1000N", outcome: "MESSAGE_DELIVERED" });
    const refusal = await saved.catch(({ code }) => code);
    await second.drained();
    if (refusal || !killed) expect([refusal, ...withoutRepeats(logged)]).toEqual(["ALREADY_FAILED", "4003E"]);
    else expect(logged).toEqual(["1000N"]);
  }));

describe("identities", () => {
  const iri = buildIri("Order", "1");
  const record = (dataAction, step) => ({ dataAction, dataId: { iri }, data: { step } });

  /** Another system, with the handlers that change it. */
  function makeErp() {
    const erp = { rows: new Map(), created: 0 };
    erp.handlers = (each = (handler) => handler) => ({
      integrationKey: "erp",
      create: each(({ data }) => (erp.rows.set(`E-${++erp.created}`, data.step), `E-${erp.created}`)),
      update: each(({ data }, id) => void erp.rows.set(id, data.step)),
      remove: each((_, id) => void erp.rows.delete(id)),
      find: () => [...erp.rows.keys()][0],
    });
    return erp;
  }

  test("a publisher's records are created once, updated in order, and linked", () =>
    cutEverywhere(async (cut) => {
      const erp = makeErp();
      const { hub, connect } = await startHub();
      closing(receiveRecords(connect("erp"), erp.handlers()));
      const open = (store) => publishRecords(hub, { to: "erp", integrationKey: "erp", store, ...quiet });
      const first = cut.owns(open(cut.store));
      const { value: isPublished } = await cut.during(async (hasEnded) => {
        await first.publish(record("CREATE", 1));
        await soon(() => hasEnded() || erp.created);
        await first.drained();
        return true;
      });

      const second = closing(open(cut.disk));
      if (!isPublished) await second.publish(record("CREATE", 1));
      await second.publish(record("UPDATE", 2));
      await second.drained();
      expect([...erp.rows]).toEqual([["E-1", 2]]);
      expect(await second.links.identitiesOf(iri)).toEqual([{ integrationKey: "erp", externalId: "E-1" }]);
    }));

  test.each([
    ["creates a record once, and reports its link", [], "CREATE", [["E-1", 1]], ["link E-1"]],
    ["removes a record, and reports its unlink", ["CREATE"], "DELETE", [], ["link E-1", "unlink E-1"]],
  ])("a receiver %s", (_, earlierActions, action, rows, links) =>
    cutEverywhere(async (cut) => {
      const erp = makeErp();
      const reported = [];
      function linkApi({ linkIdentities }) {
        const [{ externalId, deleteLink }] = linkIdentities.linkIdentities;
        reported.push(`${deleteLink ? "unlink" : "link"} ${externalId}`);
      }
      const options = { linkApi, leaseMs: LIMITS.leaseMs, ...quiet };
      const worker = closing(createHub(null, { store: cut.disk }));
      const handlers = erp.handlers((handler) => cut.outside(handler));
      const first = cut.owns(receiveRecords(worker, { ...handlers, ...options, store: cut.store }));
      for (const earlier of earlierActions) await first.process(record(earlier, 0));
      await first.drained();
      const { killed, value } = await cut.during(() => first.process(record(action, 1)));

      const second = closing(receiveRecords(worker, { ...erp.handlers(), ...options }));
      expect(killed ? await second.process(record(action, 1)) : value).toEqual({ publishStatus: "SUCCESS" });
      await second.drained();
      expect([[...erp.rows], withoutRepeats(reported)]).toEqual([rows, links]);
    }),
  );
});
