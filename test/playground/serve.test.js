import { once } from "node:events";
import { readdirSync } from "node:fs";
import { request } from "node:http";
import { afterAll, beforeAll, expect, it } from "vitest";
import { WebSocket } from "ws";
import { freePort } from "../support/ports.js";
import { isRunning, launch, startPlayground } from "./rig.js";

let playground, port;
beforeAll(async () => (playground = await startPlayground(String((port = await freePort())))));
afterAll(() => playground.child.kill("SIGINT"));

async function statusOf(method, path, headers = {}) {
  const [response] = await once(request({ host: "127.0.0.1", port, method, path, headers }).end(), "response");
  return response.resume().statusCode;
}

async function openSocket(url, origin) {
  const socket = new WebSocket(`${url}/socket.io/?EIO=4&transport=websocket`, { origin });
  await once(socket, "open");
  return socket;
}

it("listens on PORT, and serves only the page's files", async () => {
  expect(playground.url).toBe(`http://127.0.0.1:${port}`);
  const policy = (await fetch(playground.url)).headers.get("content-security-policy");
  expect(policy).toMatch(/default-src 'none'.*frame-ancestors 'none'/);
  expect(policy).not.toMatch(/unsafe|\*/);
  expect(await statusOf("GET", "/socketgd.js", { host: `localhost:${port}` })).toBe(200);
  for (const path of ["/serve.js", "/../serve.js", "//", "/%"]) expect(await statusOf("GET", path)).toBe(404);
});

it("takes controls from its own page only", async () => {
  const before = await playground.state();
  const rebound = { host: `other.test:${port}`, origin: `http://other.test:${port}` };
  for (const path of ["/api/cut", "/api/flaky", "/api/kill"]) {
    for (const headers of [{}, { origin: "null" }, { origin: "http://127.0.0.1:1" }, rebound]) {
      expect(await statusOf("POST", path, headers)).toBe(403);
    }
    expect(await statusOf("GET", path)).toBe(405);
  }
  expect(await statusOf("GET", "/api/state", { host: rebound.host })).toBe(403);
  await expect(openSocket(before.link.url, rebound.origin)).rejects.toThrow(/Unexpected server response/);
  expect(await playground.state()).toEqual(before);

  const socket = await openSocket(before.link.url, playground.url);
  const closed = once(socket, "close");
  expect(await statusOf("POST", "/api/cut", { origin: playground.url })).toBe(204);
  await closed;
});

it("says what is wrong with PORT", async () => {
  for (const [value, message] of [
    ["eighty", /PORT must be a number/],
    [String(port), /EADDRINUSE.*Set PORT/],
  ]) {
    const child = launch(value);
    expect((await child.exited).code).toBe(1);
    expect(child.stderr).toMatch(message);
  }
});

it("leaves no process and no folder after Ctrl-C", async () => {
  const { child, folder, state } = await startPlayground();
  const { pid } = await state();
  expect([isRunning(pid), readdirSync(folder).length]).toEqual([true, 1]);
  expect(await child.kill("SIGINT")).toEqual({ code: 0, signal: null });
  expect([isRunning(pid), readdirSync(folder), child.stderr]).toEqual([false, [], ""]);
});

it("takes the server with it when it is killed", async () => {
  const { child } = await startPlayground();
  // The server shares the output pipes, and this waits for them to close.
  expect(await child.kill("SIGKILL")).toEqual({ code: null, signal: "SIGKILL" });
});
