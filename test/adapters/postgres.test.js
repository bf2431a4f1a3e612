// The adapters that keep things in a store, on nodes that share nothing but PostgreSQL.
import { ConnectorBackend } from "socketgd/connector";
import { createEventLog, withInterchangeId } from "socketgd/event-log";
import { buildIri, publishRecords, receiveRecords } from "socketgd/identities";
import { createReceipts, requestReceipts } from "socketgd/receipts";
import { describe, expect, test } from "vitest";
import { ID, makeBl, startBackend, startController } from "../connector/rig.js";
import { backlogOf, connected, range, sharedPostgres, startNode, startWorker } from "../hub/rig.js";
import { hasPostgres } from "../support/needs.js";
import { until } from "../support/wait.js";
import { closing, QUICK } from "./delivery-helpers.js";

const iri = buildIri("Order", "7d1f0c52-93aa-4be1-8f06-2c5e1b7a90d4");
const order = (step) => ({ dataAction: "UPDATE", dataId: { iri }, data: { step } });

describe.skipIf(!hasPostgres)("on PostgreSQL", () => {
  const sharedStore = sharedPostgres();

  test("a connector's task outlives the worker that sent it, and another node gets the result", async () => {
    const open = sharedStore();
    const { hub: worker } = startWorker({ store: open() });
    const call = new ConnectorBackend(worker).downloadAttachment(ID, {});
    const refused = expect(call).rejects.toMatchObject({ error: "CLOSED" });
    await until(() => backlogOf(worker.store, ID));
    await worker.close();
    await refused;

    const { backend, port } = await startBackend({ hub: { store: open() } });
    const bl = makeBl(0);
    await startController(port, bl);
    await until(() => bl.calls.includes("downloadAttachment"));
    expect([...(await backend.result(call.taskId))]).toEqual([1, 2, 3]);
  });

  test("a worker gives the receipt for a message that a node deferred", async () => {
    const open = sharedStore();
    const [heard, errors] = [[], []];
    const attach = (target, more) =>
      closing(createReceipts(target, { limits: QUICK, onError: (error) => errors.push(error), ...more }));
    const node = await startNode({ store: open() });
    const near = attach(node.hub);
    const far = attach(startWorker({ store: open() }).hub);
    node.hub.on("peer", (peer) => peer.handle("order", (_, { key }) => near.defer(key)));
    const { gd } = await connected(node, "shop");
    attach(gd, { onReceipt: (receipt) => heard.push(receipt) });

    const id = await gd.enqueue("order", 1, { headers: requestReceipts() });
    await gd.drained();
    await until(() => heard.length === 1);
    await far.confirm(id, { invoice: 12 });
    await until(() => heard.length === 2);
    expect(heard).toMatchObject([
      { messageId: id, kind: "system", success: true },
      { messageId: id, kind: "application", success: true, result: { invoice: 12 } },
    ]);
    expect(await near.status(id)).toMatchObject({ side: "received", state: "processed", name: "shop" });
    await expect(near.fail(id, "too late")).rejects.toMatchObject({ code: "ALREADY_RECEIPTED" });
    expect(errors).toEqual([]);
  });

  test("another node sends, in order, the events that a closed log could not", async () => {
    const open = sharedStore();
    const attach = (destination, onError) => {
      const sinks = [{ destination, level: "standard", limits: QUICK }];
      return closing(createEventLog(startWorker({ store: open() }).hub, { sinks, onError }));
    };
    const [sent, errors] = [[], []];
    const onError = (error) => errors.push(error);
    const first = attach(() => new Promise(() => {}), onError);
    const messages = range(20).map((step) => `Step ${step}`);
    await withInterchangeId("flow", () => Promise.all(messages.map((message) => first.write({ message }))));
    await first.close();

    await attach(({ message }) => sent.push(message), onError).drained();
    expect([sent, errors]).toEqual([messages, []]);
  });

  test("a worker publishes records to a node's client, and the node sees the link", async () => {
    const open = sharedStore();
    const node = await startNode({ store: open() });
    const calls = [];
    const both = { integrationKey: "erp", limits: QUICK };
    const create = ({ data }) => (calls.push(`create ${data.step}`), "E-1");
    const update = ({ data }, id) => void calls.push(`update ${data.step} ${id}`);
    closing(receiveRecords((await connected(node, "erp")).gd, { ...both, create, update }));

    const far = closing(publishRecords(startWorker({ store: open() }).hub, { ...both, to: "erp" }));
    await Promise.all([far.publish(order(1)), far.publish(order(2))]);
    await far.drained();
    expect(calls).toEqual(["create 1", "update 2 E-1"]);
    const near = closing(publishRecords(node.hub, { ...both, to: "erp" }));
    expect(await near.links.identitiesOf(iri)).toEqual([{ integrationKey: "erp", externalId: "E-1" }]);
  });

  test("receivers on two nodes create a record once", async () => {
    const open = sharedStore();
    const calls = [];
    const create = () => (calls.push("create"), "E-1");
    const update = (_, id) => void calls.push(`update ${id}`);
    const receivers = range(2).map(() => {
      const { hub } = startWorker({ store: open() });
      return closing(receiveRecords(hub, { integrationKey: "erp", limits: QUICK, create, update }));
    });
    await Promise.all(range(4).map((step) => receivers[step % 2].process(order(step))));
    expect(calls).toEqual(["create", "update E-1", "update E-1", "update E-1"]);
  });
});
