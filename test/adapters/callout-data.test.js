import { gzipSync } from "node:zlib";
import { createCallout, createReceipts } from "socketgd/receipts";
import { createServer } from "node:http";
import { describe, expect, onTestFinished, test } from "vitest";
import { listen } from "../support/ports.js";
import { until } from "../support/wait.js";
import { closing, endpoint, QUICK, startHub } from "./delivery-helpers.js";

const SOAP_12 = "http://www.w3.org/2003/05/soap-envelope";
const envelope = (body) => `<s:Envelope xmlns:s="${SOAP_12}"><s:Body>${body}</s:Body></s:Envelope>`;
const latin1 = (text) => Buffer.from(text, "latin1");
const utf16 = (text) => Buffer.from(text, "utf16le");
const typed = (type) => (type ? { "content-type": type } : {});
const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
const open = (url, options) => closing(createCallout({ name: "erp", url, limits: QUICK, onError() {}, ...options }));

async function statusAfter(answer, options) {
  const { url } = await endpoint(typeof answer === "function" ? answer : () => answer);
  return open(url, options).call({});
}

const responseTo = async (body, type, options) => (await statusAfter([200, body, typed(type)], options)).response;

async function byteSink() {
  const requests = [];
  const server = createServer(async (request, response) => {
    requests.push({ headers: request.headers, bytes: Buffer.concat(await request.toArray()) });
    response.end();
  });
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${await listen(server)}`, requests };
}

describe("an answer", () => {
  test("keeps as text each number that a double would change", async () => {
    const changed = [
      "9007199254740993",
      "-72057594037927940",
      "0.1234567890123456789",
      "99999999999999.99",
      "1e400",
      "1e-400",
    ];
    const kept = "9007199254740991, 19.90, -0.000120, 1E3, 2.5e-7, 1e21, 0.0";
    const text = `{"changed":[${changed}],"kept":[${kept}],"a\\"9007199254740993":"\\\\"}`;
    expect((await responseTo(text, "application/json")).body).toEqual({ ...JSON.parse(text), changed });
  });

  test.each([
    ["text/plain; charset=windows-1252", Buffer.of(0x80, 0x35), "€5"],
    ['application/json; Charset="ISO-8859-1"', latin1('{"by":"Bodø"}'), { by: "Bodø" }],
    ["text/plain; charset=shift_jis", Buffer.of(0x93, 0xfa, 0x96, 0x7b), "日本"],
    ["text/plain; charset=koi8-r", Buffer.of(0xc4, 0xc1), "да"],
    ["text/plain; charset=utf-16", utf16("\ufeff Ål ").swap16(), " Ål "],
    ["application/json", utf16('{"by":"Ål"}'), { by: "Ål" }],
    ["application/json; charset=iso-8859-1", Buffer.from('\ufeff["Ål"]'), ["Ål"]],
    ["text/xml", latin1('<?xml version="1.0" encoding="ISO-8859-1"?><by>Ål</by>'), { by: "Ål" }],
    ["text/xml; charset=utf-8", Buffer.from('<?xml version="1.0" encoding="ISO-8859-1"?><by>Ål</by>'), { by: "Ål" }],
    ["text/xml", Buffer.from('<?xml version="1.0" encoding="utf-16"?><by>Ål</by>'), { by: "Ål" }],
    ["application/octet-stream", Buffer.from('{"n":1}'), { n: 1 }],
    ["application/yaml", Buffer.from("by: Ål\n"), "by: Ål\n"],
    ["application/json", Buffer.from("{12345678901234567890:1}"), "{12345678901234567890:1}"],
  ])("in %s is read (%#)", async (type, bytes, body) => {
    expect(await responseTo(bytes, type)).toMatchObject({ body, contentType: type });
  });

  test.each([
    ["image/png", EVERY_BYTE],
    ["application/pdf; charset=iso-8859-1", Buffer.from("%PDF-1.7")],
    ["application/vnd.ms-excel; charset=iso-8859-1", EVERY_BYTE],
    [undefined, EVERY_BYTE.subarray(0, 20)],
    [undefined, Buffer.of(0xff, 0xfe, 0x41, 0x42)],
    ["text/plain", latin1("Bodø"), "utf-8"],
    ["text/plain; charset=ibm037", Buffer.of(0xc8, 0x85), "ibm037"],
  ])("in %s stays bytes (%#)", async (type, bytes, charset) => {
    const { body, comment } = await responseTo(bytes, type);
    expect(body).toEqual(bytes);
    expect(comment).toEqual(charset && expect.stringContaining(charset));
  });

  test.each(['{"__proto__":1}', '["\\ud83d"]', "[".repeat(20_000) + "]".repeat(20_000)])(
    "that the store would change stays text (%#)",
    async (text) => {
      expect(await responseTo(text)).toMatchObject({ body: text, comment: expect.stringContaining("as text") });
    },
  );

  test("can be had unparsed", async () => {
    expect((await responseTo("[1.50]", "application/json", { responseAs: "text" })).body).toBe("[1.50]");
    expect((await responseTo("[1.50]", "application/json", { responseAs: "bytes" })).body).toEqual(
      Buffer.from("[1.50]"),
    );
  });

  test("is decompressed, or refused with the name of its coding", async () => {
    const answer = (coding) => [200, gzipSync(envelope("<No>007</No>")), { "content-encoding": coding }];
    expect((await statusAfter(answer("gzip"), { format: "soap" })).response.body).toEqual({ No: "007" });
    expect(await statusAfter(answer("zstd"))).toMatchObject({
      state: "failed",
      request: { comment: expect.stringContaining("zstd") },
    });
  });

  test("that is lost after a 303 leaves a success that says so, unless it is a fault", async () => {
    const seeOther = (then) => (request) => (request.method === "POST" ? [303, "", { location: "/made" }] : then);
    const response = { status: 303, comment: expect.stringContaining("answered 404") };
    expect(await statusAfter(seeOther(404), { format: "soap" })).toMatchObject({ state: "succeeded", response });
    const fault = envelope("<s:Fault><s:Reason><s:Text>No stock</s:Text></s:Reason></s:Fault>");
    expect(await statusAfter(seeOther([400, fault]))).toMatchObject({
      state: "failed",
      request: { comment: "No stock" },
    });
  });

  test.each([
    ['<s:Reason><s:Text xml:lang="nb">Tomt lager</s:Text></s:Reason>', "Tomt lager"],
    ['<s:Reason><s:Text xml:lang="nb">Tomt</s:Text><s:Text xml:lang="en-GB">No stock</s:Text></s:Reason>', "No stock"],
    ["", "s:Receiver"],
  ])("with a SOAP 1.2 fault gives its reason (%#)", async (reason, comment) => {
    const fault = envelope(`<s:Fault><s:Code><s:Value>s:Receiver</s:Value></s:Code>${reason}</s:Fault>`);
    const status = await statusAfter([500, fault, typed("application/soap+xml")], {
      format: "soap",
      responseAs: "text",
    });
    expect(status).toMatchObject({ state: "failed", request: { comment }, response: { body: fault } });
  });
});

describe("a request", () => {
  test("leaves a null out of XML and of its headers", async () => {
    const { url, requests } = await byteSink();
    const callout = open(url, { format: "xml", root: "r", headers: { "X-Shop": null } });
    await callout.call({ a: { "@unit": null, "@n": 0, "#text": null }, b: null });
    expect(String(requests[0].bytes)).toContain('<r><a n="0"></a><b></b></r>');
    expect(requests[0].headers).not.toHaveProperty("x-shop");
  });

  test("empties no value that JSON lacks", async () => {
    const { url, requests } = await byteSink();
    await open(url).call([new Map([["a", 1n]]), new Set([2]), Uint8Array.of(1).buffer, NaN, null]);
    expect(String(requests[0].bytes)).toBe('[{"a":"1"},[2],"AQ==","NaN",null]');
  });

  test.each([
    [{ format: "xml", root: "r" }, { note: "a\u0000b" }, /"note".*character/],
    [{ format: "xml", root: "r" }, { a: { "@unit": { si: "kg" } } }, /"@unit"/],
    [{ format: "xml", root: "r" }, { grid: [[1], [2]] }, /"grid"/],
    [{ format: "soap" }, { "@id": 1, Find: {} }, /root/],
    [{ format: "xml" }, { a: 1 }, /root/],
    [{ format: "xml" }, "<a>", /XML/],
    [{ format: "soap" }, "<Find/>", /envelope/],
    [{ format: "raw" }, { a: 1 }, /text or bytes/],
    [{ format: "raw" }, "\ud83d", /surrogate/],
  ])("with %j refuses %j by name", async (options, message, text) => {
    const refused = open((await byteSink()).url, options).enqueue(message);
    await expect(refused).rejects.toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringMatching(text) });
  });

  test.each([
    [
      { format: "raw", headers: typed("application/json") },
      '{"id": 9007199254740993, "sum": 1.50}',
      "application/json",
    ],
    [{ format: "raw" }, EVERY_BYTE, "application/octet-stream"],
    [{ format: "xml" }, "<p>Til <b>Ål</b> i dag</p>\n", "application/xml; charset=utf-8"],
    [{ format: "xml" }, latin1('<?xml version="1.0" encoding="ISO-8859-1"?><by>Ål</by>'), "application/xml"],
    [{ format: "soap", headers: typed("application/soap+xml") }, envelope("<Find/>"), "application/soap+xml"],
  ])("with %j sends a ready-made body as it is", async (options, content, type) => {
    const { url, requests } = await byteSink();
    const { request } = await open(url, { ...options, body: (message) => message.content }).call({ content });
    expect(requests).toMatchObject([{ bytes: Buffer.from(content), headers: typed(type) }]);
    expect(Buffer.from(request.body, request.encoding)).toEqual(Buffer.from(content));
  });
});

test.each([
  ["application/xml", "<Ack>Ål</Ack>"],
  ["application/json", '{"id":9007199254740993}'],
  ["application/pdf", EVERY_BYTE],
])("a receipt sends ready-made %s as it is", async (type, content) => {
  const { url, requests } = await byteSink();
  const { hub, connect } = await startHub();
  hub.on("peer", (peer) => peer.handle("order", () => {}));
  const gd = connect("ann");
  closing(
    createReceipts(gd, {
      events: { order: ["system"] },
      destination: { url, headers: typed(type) },
      map: () => content,
    }),
  );
  await gd.enqueue("order", {});
  expect(await until(() => requests[0])).toMatchObject({ bytes: Buffer.from(content), headers: typed(type) });
});
