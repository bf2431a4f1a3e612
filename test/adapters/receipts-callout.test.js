import { MemoryStore } from "socketgd";
import { withInterchangeId } from "socketgd/event-log";
import { createCallout } from "socketgd/receipts";
import { parseXml } from "socketgd/templates";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { closing, endpoint, faulty, QUICK } from "./delivery-helpers.js";

const CUSTOMER = { City: "São Paulo", Country: "Brazil", LastName: "Lima", FirstName: "Rui" };
const PLACEHOLDERS = {
  query: "?pCity={!City}&pCountry={!Country}",
  headers: "Content-Type:Application/xml|{!LastName}:{!FirstName}",
};
const envelope = (body) =>
  `<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/"><e:Body>${body}</e:Body></e:Envelope>`;
const FAULT = envelope(
  "<e:Fault><faultcode>e:Client</faultcode><faultstring>No city &amp; no map</faultstring></e:Fault>",
);

async function setUp(options, answer) {
  const { url, requests } = await endpoint(answer);
  const settings = { name: "crm", url: `${url}/xml`, limits: QUICK, onError() {}, ...options };
  return { callout: closing(createCallout(settings)), requests, settings };
}

test("placeholders are filled from the message, or from the call", async () => {
  const auth = { type: "basic", username: "clerk", password: "pw" };
  const { callout, requests } = await setUp({ ...PLACEHOLDERS, auth, format: "xml", root: "Customer" });
  await callout.call(CUSTOMER);
  await callout.call(CUSTOMER, { query: { City: "Oslo" }, headers: { LastName: "Berg", FirstName: "Liv" } });
  const headers = { "content-type": "Application/xml", authorization: "Basic Y2xlcms6cHc=" };
  expect(requests).toMatchObject([
    { method: "POST", url: "/xml?pCity=S%C3%A3o%20Paulo&pCountry=Brazil", headers: { ...headers, lima: "Rui" } },
    { url: "/xml?pCity=Oslo&pCountry=Brazil", headers: { berg: "Liv" } },
  ]);
  expect(parseXml(requests[0].text)).toEqual({ Customer: CUSTOMER });
});

test("a value stays text in the query and in XML", async () => {
  const { callout, requests } = await setUp({ query: "q={!a.b}", format: "xml", root: "r" });
  const b = "</b><x/>&admin=1#{!c}{guid}";
  await callout.call({ a: { b, "@id": '"007' }, c: ["1", "2"] });
  expect([...new URL(requests[0].url, "http://127.0.0.1").searchParams]).toEqual([["q", b]]);
  expect(parseXml(requests[0].text)).toEqual({ r: { a: { b, "@id": '"007' }, c: ["1", "2"] } });
});

test.each([
  [{ City: undefined }, "PLACEHOLDER_MISSING"],
  [{ City: {} }, "PLACEHOLDER_MISSING"],
  [{ FirstName: "a\r\nX-Admin: 1" }, "INVALID_ARGUMENT"],
  [{ LastName: "Authorization" }, "INVALID_ARGUMENT"],
  [{ LastName: "content-length" }, "INVALID_ARGUMENT"],
  [{ LastName: "van Dam" }, "INVALID_ARGUMENT"],
  [{ "a><b": 1 }, "INVALID_ARGUMENT"],
])("refuses a message with %j before queueing it", async (change, code) => {
  const { callout } = await setUp({ ...PLACEHOLDERS, format: "xml", root: "r" });
  await expect(callout.enqueue({ ...CUSTOMER, ...change })).rejects.toMatchObject({ code });
  expect(await callout.queue.stats()).toMatchObject({ queued: 0, delivered: 0 });
});

test("a JSON response and its request are linked both ways, and an id is sent once", async () => {
  const { callout, requests } = await setUp({ body: ({ City }) => ({ town: City }) }, () => [201, '{"id":"007"}']);
  const status = await withInterchangeId("flow", () => callout.call(CUSTOMER, { id: "req-1" }));
  expect(status).toMatchObject({
    state: "succeeded",
    interchangeId: "flow",
    request: { responseId: status.response.id },
  });
  expect(status.response).toMatchObject({ requestId: "req-1", status: 201, body: { id: "007" } });
  expect(await callout.status(status.response.id)).toEqual(status);
  expect(await callout.call(CUSTOMER, { id: "req-1" })).toEqual(status);
  expect(requests).toMatchObject([{ json: { town: "São Paulo" }, headers: { "interchange-id": "flow" } }]);
});

test("SOAP 1.1 goes out in an envelope, is retried on a plain 500, and gives back the Body", async () => {
  const { callout, requests } = await setUp(
    {
      format: "soap",
      root: "Find",
      namespace: "urn:crm",
      soapAction: "urn:crm#Find",
      soapHeader: () => ({ Tenant: 4 }),
    },
    ({ number }) => (number === 1 ? [500, "<html>oops"] : [200, envelope("<Account><No>007</No></Account>")]),
  );
  expect((await callout.call({ City: "Oslo" })).response.body).toEqual({ Account: { No: "007" } });
  expect(requests[1].headers).toMatchObject({
    soapaction: '"urn:crm#Find"',
    "content-type": "text/xml; charset=utf-8",
  });
  expect(parseXml(requests[1].text)).toEqual({
    "soap:Envelope": {
      "@xmlns:soap": "http://schemas.xmlsoap.org/soap/envelope/",
      "soap:Header": { Tenant: "4" },
      "soap:Body": { Find: { "@xmlns": "urn:crm", City: "Oslo" } },
    },
  });
});

test.each([
  ["a fault with 500", 500, FAULT, "No city & no map"],
  ["a fault with 200", 200, FAULT, "No city & no map"],
  ["a fault in UTF-16", 500, Buffer.from(`\ufeff${FAULT}`, "utf16le"), "No city & no map"],
  ["a login page", 200, "<html>Sign in</html>", "The answer is not a SOAP envelope."],
  ["a 403", 403, "", expect.stringContaining("answered 403")],
])("%s fails the request, with no retry", async (_, code, body, comment) => {
  const results = [];
  const { callout, requests } = await setUp({ format: "soap", onResult: (each) => results.push(each) }, () => [
    code,
    body,
  ]);
  const status = await callout.call({ Find: {} });
  expect(status).toMatchObject({ state: "failed", request: { comment }, response: { status: code } });
  expect(await until(() => results[0])).toMatchObject({ state: "failed" });
  expect(requests).toHaveLength(1);
});

test("a queued request is sent by the next process on the store", async () => {
  let up = false;
  const { callout, settings } = await setUp({ store: new MemoryStore() }, () => (up ? [200, "done"] : "hang"));
  const id = await callout.enqueue(CUSTOMER);
  await callout.close();
  expect((await callout.status(id)).state).toBe("pending");
  up = true;
  const next = closing(createCallout(settings));
  await next.drained();
  expect((await next.status(id)).response.body).toBe("done");
});

test("a call that waits through a store outage is reported, and ends at close", async () => {
  let isDown = false;
  const errors = [];
  const store = faulty(new MemoryStore(), (method) => isDown && method === "getRows" && "before");
  const { callout, requests } = await setUp({ store, onError: (error) => errors.push(error) }, () => "hang");
  const ending = callout.call(CUSTOMER).catch((error) => error);
  await until(() => requests.length > 0);
  isDown = true;
  expect(await until(() => errors[0])).toMatchObject({ code: "STORE_UNAVAILABLE" });
  await callout.close();
  expect(await ending).toMatchObject({ code: "STORE_UNAVAILABLE" });
});
