import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { httpSender } from "../../src/adapters/delivery/index.js";
import { endpoint } from "./delivery-helpers.js";
import { HELD_MS, holdTimers } from "./held-timers.js";

const HTML = { "content-type": "text/html" };
const LOGIN_FORM = '<!DOCTYPE html><form><input name="pw" type="password"></form>';

/** Makes one attempt, and returns the response or the error as `outcome`. */
async function attemptOn(answer, options, { attempt = 1, id = "r-1", body = { n: 1 }, path = "/in" } = {}) {
  const { url, requests } = await endpoint(answer);
  const send = httpSender({ url: url + path, ...options });
  const { signal } = new AbortController();
  const outcome = await send({ key: "k", body }, { id, key: "k", attempt, signal }).catch((error) => error);
  return { outcome, requests, methods: requests.map(({ method }) => method) };
}

function redirect(status, location, then, headers) {
  return (request, response) =>
    request.number === 1 ? [status, "", { location, ...headers }] : then(request, response);
}

describe("redirects", () => {
  test.each([301, 302, 307, 308])("a %i keeps the method, the body, the key and the credentials", async (status) => {
    const answer = redirect(status, "/v2", () => [200, "ok", HTML]);
    const { outcome, requests } = await attemptOn(answer, { auth: { type: "bearer", token: "t" } });
    expect(outcome.status).toBe(200);
    const headers = { authorization: "Bearer t", "idempotency-key": "r-1" };
    expect(requests[1]).toMatchObject({ method: "POST", json: { n: 1 }, headers });
  });

  test.each([301, 302, 303, 307, 308])("a %i to a login page is no delivery", async (status) => {
    for (const [location, page] of [
      ["/Account/Login.aspx?back=in", [200, "Who are you?"]],
      ["/users/sign_in", [503]],
      ["/gate", [200, LOGIN_FORM, HTML]],
      ["/gate", [200, "<html><title>Sign in to Acme</title></html>"]],
      ["/gate", [403, gzipSync(LOGIN_FORM), { ...HTML, "content-encoding": "gzip" }]],
    ]) {
      const { outcome } = await attemptOn(redirect(status, location, () => page));
      expect(outcome).toMatchObject({
        code: "REDIRECT_REFUSED",
        retry: false,
        message: expect.stringContaining("login page"),
      });
    }
  });

  test.each([
    [302, { code: "REDIRECT_REFUSED" }],
    [307, { code: "REDIRECT_REFUSED" }],
    [303, { status: 200 }],
    [308, { status: 200 }],
  ])("a %i to some other web page gives %j", async (status, expected) => {
    const { outcome } = await attemptOn(redirect(status, "/page", () => [200, "<h1>Velkommen</h1>", HTML]));
    expect(outcome).toMatchObject(expected);
  });

  test("a destination whose own path says login may redirect", async () => {
    const answer = redirect(308, "/audit/login/", () => 204);
    expect((await attemptOn(answer, {}, { path: "/audit/login" })).outcome.status).toBe(204);
  });

  test.each([301, 302, 303, 307, 308])("a %i takes nothing to another origin", async (status) => {
    const other = await endpoint();
    const { outcome } = await attemptOn(redirect(status, other.url), { auth: { type: "api-key", key: "k" } });
    expect([outcome.code, other.requests]).toEqual(["REDIRECT_REFUSED", []]);
  });

  test("a redirect's Retry-After is waited for, within a tenth of the timeout", async () => {
    const answer = redirect(307, "/v2", () => 200, { "retry-after": "3600" });
    const { requests } = await attemptOn(answer, { timeoutMs: 3000 });
    expect(requests[1].at - requests[0].at).toBeGreaterThan(250);
  });
});

describe("after a 303", () => {
  test("the GET has none of the headers that describe the record", async () => {
    const headers = { "Content-Language": "nb", "If-Match": '"7"', "X-Shop": "7" };
    const answer = redirect(303, "/made", () => 200);
    const { requests } = await attemptOn(answer, { headers });
    expect(Object.keys(requests[1].headers).filter((name) => /^(content-|if-|idem|x-)/.test(name))).toEqual(["x-shop"]);
  });

  test("only the GET is repeated", async () => {
    const answer = redirect(303, "/made", ({ number }) => (number === 2 ? 503 : [200, "made"]));
    const { outcome, methods } = await attemptOn(answer);
    expect([String(outcome.body), methods]).toEqual(["made", ["POST", "GET", "GET"]]);
  });

  test.each([
    ["keeps failing", () => 500, "HTTP_STATUS"],
    ["finds nothing", () => 404, "HTTP_STATUS"],
    ["is cut", (_, response) => (response.destroy(), "hang"), "UNREACHABLE"],
    ["hangs", (_request, _response, timeOut) => timeOut().then(() => "hang"), "UNREACHABLE"],
  ])("the record is delivered although the GET %s", async (_, answer, code) => {
    const timeOut = holdTimers();
    const get = (request, response) => answer(request, response, timeOut);
    const { outcome, methods } = await attemptOn(redirect(303, "/made", get), { timeoutMs: HELD_MS });
    expect(outcome).toMatchObject({ status: 303, unread: { code } });
    expect(methods.lastIndexOf("POST")).toBe(0);
  });

  test("a 401 shows that the credentials were not taken", async () => {
    expect((await attemptOn(redirect(303, "/gate", () => 401))).outcome.code).toBe("REDIRECT_REFUSED");
  });

  test("a destination that only reads has delivered nothing", async () => {
    const answer = redirect(303, "/made", () => 503);
    expect((await attemptOn(answer, { method: "GET" })).outcome).toMatchObject({ code: "HTTP_STATUS", retry: true });
  });
});

describe("statuses", () => {
  test.each([
    ["a 409 to a repeat", 2, [409], true],
    ["a 409 with Retry-After", 1, [409, "", { "retry-after": "0" }], true],
    ["a 409 that names the key", 1, [409, '{"title":"This Idempotency-Key is busy"}'], true],
    ["a plain 409 to a first attempt", 1, [409, "The customer exists."], false],
    ["a 422 for a reused key", 2, [422, "Idempotency-Key"], false],
    ["a 413 with Retry-After", 1, [413, "", { "retry-after": "5" }], true],
    ["a plain 413", 1, [413], false],
    ["a 421", 1, [421], true],
    ["a 425", 1, [425], true],
    ["a 304", 1, [304], false],
  ])("%s", async (_, attempt, answer, retry) => {
    expect((await attemptOn(() => answer, {}, { attempt })).outcome).toMatchObject({ code: "HTTP_STATUS", retry });
  });

  test("interim answers that nobody asked for are skipped", async () => {
    const { outcome } = await attemptOn((_, response) => (response.writeContinue(), response.writeProcessing(), 201));
    expect(outcome.status).toBe(201);
  });

  test.each([
    ["Tue, 03 Mar 2020 10:01:30 GMT", 90_000],
    ["Tuesday, 03-Mar-20 10:01:30 GMT", 90_000],
    ["Tue Mar  3 10:01:30 2020", 90_000],
    ["Tue, 03 Mar 2020 09:00:00 GMT", undefined],
    ["2999.5", undefined],
  ])("Retry-After: %s counts by the server's clock, in GMT", async (header, waitMs) => {
    vi.stubEnv("TZ", "Asia/Tokyo");
    onTestFinished(() => vi.unstubAllEnvs());
    const { outcome } = await attemptOn(() => [
      503,
      "",
      { date: "Tue, 03 Mar 2020 10:00:00 GMT", "retry-after": header },
    ]);
    expect(outcome.retryAfterMs).toBe(waitMs);
  });
});

describe("request headers", () => {
  test("the key can be a structured string", async () => {
    const { requests } = await attemptOn(undefined, { quoteIdempotencyKey: true }, { id: 'a"b\\c' });
    expect(requests[0].headers["idempotency-key"]).toBe('"a\\"b\\\\c"');
  });

  test("the client names itself and its codings, and leaves out a null and the type of no body", async () => {
    const { requests } = await attemptOn(undefined, { method: "GET", headers: { "X-Shop": null } });
    expect(requests[0].headers).toMatchObject({ "user-agent": "socketgd", "accept-encoding": "gzip, deflate, br" });
    expect(Object.keys(requests[0].headers).filter((name) => /^(x-|content-)/.test(name))).toEqual([]);
  });

  test("text is not sent under a charset that it is not in", async () => {
    const headers = { "Content-Type": "text/xml; charset=ISO-8859-1" };
    const { outcome, requests } = await attemptOn(undefined, { headers }, { body: "<by>Tromsø</by>" });
    expect([outcome.retry, outcome.message, requests]).toEqual([false, expect.stringContaining("iso-8859-1"), []]);
    expect((await attemptOn(undefined, { headers }, { body: "<by>Oslo</by>" })).outcome.status).toBe(200);
  });
});

describe("content codings", () => {
  const coded = (coding, body, status = 200) =>
    attemptOn(() => [status, body, { "content-encoding": coding }], { maxResponseBytes: 1000 });

  test.each([
    ["gzip", gzipSync],
    ["X-GZIP", gzipSync],
    ["deflate", deflateSync],
    ["deflate", deflateRawSync],
    ["br", brotliCompressSync],
    ["gzip, br", (text) => brotliCompressSync(gzipSync(text))],
    ["identity", String],
  ])("%s is read, up to the limit on the decoded size", async (coding, encode) => {
    expect(String((await coded(coding, encode("å".repeat(500)))).outcome.body)).toBe("å".repeat(500));
    const { outcome } = await coded(coding, encode("a".repeat(1001)));
    expect(outcome).toMatchObject({ code: "RESPONSE_TOO_LARGE", retry: false });
  });

  test.each([
    ["compress", "xx"],
    ["gzip", gzipSync("a receipt").subarray(0, 14)],
    ["gzip, gzip, gzip, gzip", gzipSync(gzipSync(gzipSync(gzipSync("a"))))],
  ])("a 2xx in %s that cannot be decoded is a delivery, and says so", async (coding, body) => {
    const { outcome } = await coded(coding, body);
    expect(outcome).toMatchObject({ status: 200, unread: { code: "CONTENT_INVALID" } });
    expect(outcome.unread.message).toContain(coding);
  });

  test("an empty body needs no decoding, and a broken one does not hide the status", async () => {
    expect((await coded("gzip", "", 204)).outcome.unread).toBeUndefined();
    expect((await coded("gzip", "plain", 503)).outcome).toMatchObject({ code: "HTTP_STATUS", retry: true });
  });
});
