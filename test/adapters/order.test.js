// Calls that are not awaited one by one still take effect in the order they were made.
import { MemoryStore } from "socketgd";
import { withInterchangeId } from "socketgd/event-log";
import { buildIri, linkRequest, publishRecords, receiveRecords } from "socketgd/identities";
import { createCallout } from "socketgd/receipts";
import { expect, test } from "vitest";
import { closing, endpoint, faulty, QUICK, startHub } from "./delivery-helpers.js";

const iri = buildIri("Order", "1");
const link = (extra) => linkRequest("erp", [{ iri, externalId: "E-1", ...extra }]);

test("a callout with no id does not overtake one with an id", async () => {
  const { url, requests } = await endpoint();
  const callout = closing(createCallout({ name: "c", url, limits: QUICK }));
  await withInterchangeId("flow", () =>
    Promise.all([callout.enqueue({ n: 1 }, { id: "a" }), callout.enqueue({ n: 2 })]),
  );
  await callout.drained();
  expect(requests.map(({ json }) => json.n)).toEqual([1, 2]);
});

test("a publisher's link, publish and unlink", async () => {
  const { hub } = await startHub();
  const publisher = closing(publishRecords(hub, { to: "erp", integrationKey: "erp", limits: QUICK, onError() {} }));
  const dataId = { shapeName: "Order", externalIdentities: [{ integrationKey: "erp", externalId: "E-1" }] };
  const [, published] = await Promise.all([
    publisher.link(link()),
    publisher.publish({ dataId }),
    publisher.link(link({ deleteLink: true })),
  ]);
  expect([published, await publisher.links.identitiesOf(iri)]).toEqual([iri, []]);
});

test("a receiver's links, when the first has to be written again", async () => {
  let writes = 0;
  const store = faulty(new MemoryStore(), (method) => method === "writeRows" && ++writes === 1 && "before");
  const { hub } = await startHub();
  const receiver = closing(
    receiveRecords(hub, { integrationKey: "erp", store, create() {}, update() {}, onError() {} }),
  );
  await Promise.all([receiver.link(iri, "E-1"), receiver.link(iri, "E-2")]);
  expect(await receiver.externalIdOf(iri)).toBe("E-2");
});
