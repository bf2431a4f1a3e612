// Bad input from the other side is a rejection with a code, and never looks like a bug in a handler.
import { inspect } from "node:util";
import { buildIri, receiveRecords } from "socketgd/identities";
import { createReceipts } from "socketgd/receipts";
import { expect, test } from "vitest";
import { ID, makeBl, startBackend, startPair } from "../connector/rig.js";
import { connected, record, startNode } from "../hub/rig.js";
import { closing } from "./delivery-helpers.js";
import { until } from "../support/wait.js";

const ODD = [undefined, null, 7, "text", [], [null], {}, { toString: 1 }];

/** Each odd value as the whole payload, and in place of each field. */
const variantsOf = (good) => [
  ...ODD,
  ...Object.keys(good).flatMap((field) => ODD.map((value) => ({ ...good, [field]: value }))),
];

async function codelessRejections(gd, event, good) {
  const found = [];
  for (const data of variantsOf(good)) {
    const error = await gd.emitWithAck(event, data).then(
      () => undefined,
      (failure) => failure,
    );
    if (error && !/^(?!ERR_)[A-Z_]+$/.test(error.cause?.code ?? "")) found.push(`${event}: ${error.message}`);
  }
  return [...new Set(found)];
}

test("records and receipts", async () => {
  const node = await startNode();
  const { gd, seen } = await connected(node, "ann");
  closing(receiveRecords(gd, { integrationKey: "erp", create: () => "1", update() {} }));
  closing(createReceipts(gd, { onError() {} }));
  const peer = await node.peer("ann");
  const receipt = { version: 1, messageId: "a:1", kind: "system", success: true, reason: "", resends: 0 };
  const message = { dataId: { iri: buildIri("Order", "1") }, mode: "LIVE", operation: "UPDATE" };
  expect(await codelessRejections(peer, "record", message)).toEqual([]);
  expect(await codelessRejections(peer, "$receipt", receipt)).toEqual([]);
  expect(seen.warning).toEqual([]);
});

test("a connector's calls, and its tickets", async () => {
  const { backend, hub, port } = await startBackend();
  const seen = record(hub);
  hub.on("peer", (peer) => peer.handle("echo", () => {}));
  const { gd } = await connected({ url: `http://127.0.0.1:${port}` }, ID, {
    socketOptions: { auth: { connectorId: ID } },
  });
  const tickets = [];
  gd.handle("connector:task", (ticket) => void tickets.push(ticket));
  const known = [{ id: "1", private: { id: "E-1" } }];
  backend.sync(ID, { known, onBulk() {} }).catch(() => {});
  const { taskId } = await until(() => tickets[0]);
  const calls = {
    hello: { version: 1 },
    pull: { taskId, journalId: "j", key: new Uint8Array(32) },
    begin: { taskId, journalId: "j" },
    known: { taskId, page: 0, sourceIdPath: "private.id" },
    knownRecords: { taskId, page: 0, indexes: [0] },
    bulk: { taskId: "over", bulkId: "b", sourceIdPath: "private.id", approvals: [] },
    part: { taskId, index: 0, totalBytes: 1, bytes: new Uint8Array(1) },
    progress: { taskId },
    result: { taskId: "over", outcome: { value: {} }, late: false },
  };
  const found = [];
  for (const [name, good] of Object.entries(calls))
    found.push(...(await codelessRejections(gd, `connector:${name}`, good)));

  const pair = await startPair(makeBl(0));
  found.push(...(await codelessRejections(pair.hub.to(ID), "connector:task", { taskId: "a", task: "sync" })));
  expect([found, seen.warning]).toEqual([[], []]);
});

test("the warning of a failed blConfig hook holds none of its error's text", async () => {
  const blConfig = () => Promise.reject(new Error("cannot reach\npostgres://admin:hunter2@db:5432"));
  const { hub, port } = await startBackend({ blConfig });
  const seen = record(hub);
  hub.on("peer", (peer) => peer.handle("echo", () => {}));
  const { gd } = await connected({ url: `http://127.0.0.1:${port}` }, ID, {
    socketOptions: { auth: { connectorId: ID } },
  });
  await gd.emitWithAck("connector:hello", { version: 1 }, { secret: true }).catch(() => {});
  expect(seen.warning).toMatchObject([[{ code: "HANDLER_FAILED" }, ID]]);
  expect(inspect(seen.warning, { depth: 5 })).not.toContain("hunter2");
});
