import { cpSync, mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { context, metrics, propagation, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base";
import { MemoryStore, SocketGD } from "socketgd";
import { instrument } from "socketgd/opentelemetry";
import { afterEach, beforeEach, expect, onTestFinished, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { connected, failureOf, gate, range, startClient, startNode, startWorker } from "../hub/rig.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function newSdk() {
  const reader = new Reader();
  const exporter = new InMemorySpanExporter();
  const points = async (name) => {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    return all.find(({ descriptor }) => descriptor.name === `socketgd.${name}`)?.dataPoints ?? [];
  };
  return {
    meterProvider: new MeterProvider({ readers: [reader] }),
    tracerProvider: new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
    points,
    total: async (name) => (await points(name)).reduce((sum, { value }) => sum + value, 0),
    spans: (name) => exporter.getFinishedSpans().filter((span) => name === undefined || span.name === name),
  };
}

let sdk;

beforeEach(() => {
  sdk = newSdk();
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  metrics.setGlobalMeterProvider(sdk.meterProvider);
  trace.setGlobalTracerProvider(sdk.tracerProvider);
});

afterEach(() => [context, propagation, metrics, trace].forEach((api) => api.disable()));

const spanNamed = (name) => until(() => sdk.spans(name)[0]);
const idOf = (span) => span.spanContext().spanId;
const inRequest = (work) => trace.getTracer("app").startActiveSpan("request", (span) => [span, work()]);

async function pair(hubOptions, clientOptions) {
  const node = await startNode(hubOptions);
  const client = await connected(node, "ann", clientOptions);
  return { node, client, hub: node.hub, gd: client.gd, peer: await node.peer("ann") };
}

test("a trace runs from emit through an async handler, and on to what the handler sends", async () => {
  const { hub, gd, peer } = await pair();
  instrument(hub);
  instrument(gd);
  let active;
  peer.handle("order", async () => {
    await nextTurn();
    active = trace.getActiveSpan();
    await peer.emitWithAck("note", 1);
  });
  const [request] = inRequest(() => gd.emit("order", "a private payload"));

  const [create, send, process] = await Promise.all(
    ["create", "send", "process"].map((op) => spanNamed(`${op} order`)),
  );
  expect([create.kind, send.kind, process.kind]).toEqual([SpanKind.PRODUCER, SpanKind.CLIENT, SpanKind.CONSUMER]);
  expect(create.parentSpanContext.spanId).toBe(idOf(request));
  expect(send.parentSpanContext.spanId).toBe(idOf(create));
  expect(process.parentSpanContext.spanId).toBe(idOf(create));
  expect(idOf(active)).toBe(idOf(process));
  expect((await spanNamed("create note")).parentSpanContext.spanId).toBe(idOf(process));
  expect((await spanNamed("process note")).spanContext().traceId).toBe(request.spanContext().traceId);
  expect(process.attributes).toMatchObject({
    "messaging.message.id": send.attributes["messaging.message.id"],
    "socketgd.name": "ann",
    "socketgd.redelivered": false,
  });
  expect(JSON.stringify(sdk.spans().map((span) => span.attributes))).not.toContain("private");
});

test("a worker's trace waits in the mailbox, and reaches each member's handler after the worker has gone", async () => {
  const store = new MemoryStore();
  const worker = startWorker({ store }).hub;
  instrument(worker);
  await Promise.all(["ann", "bob"].map((name) => worker.in("all").add(name)));
  const [direct, stored] = inRequest(() => worker.to("ann").enqueue("note", 1));
  const [toRoom, storedForAll] = inRequest(() => worker.in("all").enqueue("note", 2));
  await Promise.all([stored, storedForAll]);
  await worker.close();

  const node = await startNode({ store });
  instrument(node.hub);
  const seen = [];
  for (const name of ["ann", "bob"]) {
    const { gd } = startClient(node, name);
    instrument(gd);
    gd.handle("note", (data) => void seen.push(`${name} ${data} ${trace.getActiveSpan().spanContext().traceId}`));
  }
  await until(() => sdk.spans("send note").length === 3);
  const [first, second] = [direct, toRoom].map((span) => span.spanContext().traceId);
  expect(seen.sort()).toEqual([`ann 1 ${first}`, `ann 2 ${second}`, `bob 2 ${second}`]);
  expect((await sdk.points("ack.duration"))[0].value.count).toBe(3);
});

test("a message with no usable context starts a trace of its own, and a call's own traceparent is kept", async () => {
  const node = await startNode();
  const [opener, { gd }] = inRequest(() => startClient(node, "ann"));
  instrument(gd);
  await node.hub.to("ann").emitWithAck("note", 1, { headers: { traceparent: "nonsense" } });
  const process = await spanNamed("process note");
  expect(process.parentSpanContext).toBeUndefined();
  expect(process.spanContext().traceId).not.toBe(opener.spanContext().traceId);

  instrument(node.hub);
  await gd.emitWithAck("echo", 1, { headers: { traceparent: `00-${"a".repeat(32)}-${"b".repeat(16)}-01` } });
  expect((await spanNamed("process echo")).parentSpanContext.spanId).toBe("b".repeat(16));
  expect(sdk.spans("create echo")).toEqual([]);
});

test("a reply that says a record failed marks its spans", async () => {
  const { hub, gd } = await pair();
  instrument(hub);
  instrument(gd);
  gd.handle("record", () => ({ publishStatus: "FAILURE", error: { code: "HANDLER_FAILED" } }));
  await hub.to("ann").emitWithAck("record");
  for (const name of ["process record", "send record"]) {
    const { status, attributes } = await spanNamed(name);
    expect([status.code, attributes["error.type"]]).toEqual([SpanStatusCode.ERROR, "HANDLER_FAILED"]);
  }
});

test("failures are counted by code and mark their spans, without the handler's text", async () => {
  const { hub, gd } = await pair();
  instrument(hub);
  instrument(gd);
  gd.handle("pay", (card) => Promise.reject(new Error(`${card} was declined`)));
  await failureOf(hub.to("ann").emitWithAck("pay", "card-4242"));
  await failureOf(hub.to("nobody").emitWithAck("pay", "card-4242", { ttlMs: 1 }));

  await until(async () => (await sdk.total("messages.undeliverable")) === 2);
  expect((await sdk.points("messages.undeliverable")).map(({ attributes }) => attributes)).toEqual([
    { "socketgd.event": "pay", "error.type": "REJECTED" },
    { "socketgd.event": "pay", "error.type": "EXPIRED" },
  ]);
  expect(await sdk.points("ack.duration")).toEqual([]);
  const failed = [...sdk.spans("process pay"), ...sdk.spans("send pay")];
  expect(failed.map((span) => span.status.code)).toEqual(range(3).map(() => SpanStatusCode.ERROR));
  expect(JSON.stringify(failed.map((span) => [span.attributes, span.status, span.events]))).not.toContain("4242");
});

test("pending, ack latency and commit latency follow a slow handler and a slow store", async () => {
  const store = new MemoryStore();
  const commit = store.commit.bind(store);
  store.commit = (...args) => new Promise((resolve) => setTimeout(() => resolve(commit(...args)), 20));
  const { hub, gd, peer } = await pair({ store });
  instrument(hub, { attributes: { side: "hub" } });
  const { open, opened } = gate();
  gd.handle("slow", () => opened);
  const startedAt = performance.now();
  const calls = range(3).map(() => peer.emitWithAck("slow"));
  await until(() => gd.stats().delivered === 3);
  await until(async () => (await sdk.total("messages.sent")) === 3);
  const heldFrom = performance.now();
  expect(await sdk.points("messages.pending")).toMatchObject([{ value: 3, attributes: { side: "hub" } }]);
  expect([await sdk.total("peers"), await sdk.total("connections")]).toEqual([1, 1]);
  const heldSeconds = (performance.now() - heldFrom) / 1000;
  open();
  await Promise.all(calls);

  expect(await sdk.total("messages.pending")).toBe(0);
  const [acks] = await sdk.points("ack.duration");
  expect(acks).toMatchObject({ attributes: { side: "hub", "socketgd.event": "slow" }, value: { count: 3 } });
  expect(acks.value.min).toBeGreaterThan(heldSeconds);
  expect(acks.value.max).toBeLessThan((performance.now() - startedAt) / 1000);
  const [commits] = await sdk.points("store.commit.duration");
  expect(commits.value.max).toBeGreaterThan(0.015);
  expect(commits.value.max).toBeLessThan(15);
});

test("resends and dropped duplicates agree with stats() after a cut", async () => {
  const node = await startNode();
  const proxy = await startProxy(node.port);
  onTestFinished(() => proxy.close());
  const { gd } = await connected(proxy, "ann");
  const peer = await node.peer("ann");
  instrument(node.hub);
  instrument(gd);
  const { open, opened } = gate();
  peer.handle("slow", () => opened);
  const calls = range(5).map(() => gd.emitWithAck("slow"));
  await until(() => sdk.total("messages.delivered").then((total) => total === 5));
  proxy.cut();
  await until(() => peer.stats().duplicates === 5);
  open();
  await Promise.all(calls);

  expect(gd.stats().resent).toBeGreaterThanOrEqual(5);
  expect(await sdk.total("messages.resent")).toBe(gd.stats().resent);
  expect(await sdk.total("messages.duplicates")).toBe(peer.stats().duplicates);
  expect([await sdk.total("messages.sent"), await sdk.total("messages.delivered")]).toEqual([5, 5]);
  expect(sdk.spans("process slow")).toHaveLength(5);
});

test("event names make a bounded number of series, and those with no listener make none", async () => {
  const { hub, gd, peer } = await pair({}, { ackMode: "auto" });
  instrument(hub);
  for (const index of range(200)) gd.emit(`unheard ${index}`);
  await gd.emitWithAck("echo");
  const events = ["x".repeat(101), ...range(300).map((index) => `order ${index}`)];
  for (const event of events) gd.on(event, () => {});
  await Promise.all(events.map((event) => peer.emitWithAck(event)));

  const points = await sdk.points("messages.sent");
  expect(points).toHaveLength(100);
  expect(points.find(({ attributes }) => attributes["socketgd.event"] === "_OTHER").value).toBe(202);
  expect(new Set(sdk.spans().map((span) => span.name.replace(/^\w+ /, ""))).size).toBe(101);
});

test("a listener that never acks leaves a bounded number of spans open, and stopping ends those", async () => {
  const { gd, peer } = await pair({}, { windowMessages: 20_000 });
  const stop = instrument(gd);
  gd.on("tick", () => {});
  for (const index of range(10_005)) peer.emit("tick", index);
  await until(() => gd.stats().delivered === 10_005);
  expect(sdk.spans()).toHaveLength(5);
  stop();
  expect(sdk.spans().filter((span) => span.attributes["socketgd.unanswered"])).toHaveLength(10_005);
});

test("targets are summed, and one that is stopped, closed or dropped no longer counts", async () => {
  const withPending = (count) => {
    const gd = new SocketGD();
    range(count).forEach(() => gd.emit("note"));
    return gd;
  };
  const [first, second] = [withPending(1), withPending(2)];
  const [stopFirst, stopSecond] = [instrument(first), instrument(second)];
  instrument(withPending(4));
  expect(await sdk.total("messages.pending")).toBe(7);
  setFlagsFromString("--expose-gc");
  const collectGarbage = runInNewContext("gc");
  await until(async () => (collectGarbage(), (await sdk.total("messages.pending")) === 3));
  stopFirst();
  stopFirst();
  expect(await sdk.total("messages.pending")).toBe(2);
  stopSecond();
  expect(await sdk.points("messages.pending")).toMatchObject([{ value: 0 }]);
  second.emit("note");
  expect(sdk.spans()).toEqual([]);

  const { hub, gd, peer } = await pair();
  instrument(hub);
  peer.on("ignored", () => {});
  gd.emit("ignored");
  await until(() => sdk.total("messages.delivered"));
  await hub.close();
  expect(sdk.spans("process ignored")).toHaveLength(1);
});

test("providers can be passed in, and traces: false adds no header", async () => {
  const { hub, gd, client } = await pair();
  const own = newSdk();
  const { meterProvider, tracerProvider } = own;
  propagation.disable();
  const stop = instrument(hub, { meterProvider, tracerProvider, propagator: new W3CTraceContextPropagator() });
  await hub.to("ann").emitWithAck("note", 1);
  expect(client.infos[0].headers.traceparent).toContain(idOf(own.spans("create note")[0]));
  stop();
  instrument(hub, { meterProvider, traces: false });
  await hub.to("ann").emitWithAck("note", 2);
  await gd.emitWithAck("echo");
  expect(client.infos[1].headers).toBeUndefined();
  expect([await own.total("messages.sent"), await sdk.total("messages.sent"), sdk.spans()]).toEqual([2, 0, []]);
});

test("with no SDK, messages flow unchanged", async () => {
  [context, propagation, metrics, trace].forEach((api) => api.disable());
  const { hub, gd, client, node } = await pair();
  instrument(hub);
  instrument(gd);
  expect(await hub.to("ann").emitWithAck("note", 1)).toBe("ann got 1");
  expect([client.infos[0].headers, client.seen.error, node.seen.error]).toEqual([undefined, [], []]);
});

test("wrong arguments are refused", () => {
  const gd = new SocketGD();
  const refused = expect.objectContaining({ code: "INVALID_ARGUMENT" });
  for (const target of [undefined, null, {}, "hub"]) expect(() => instrument(target)).toThrow(refused);
  for (const options of [null, [], { meter: {} }, { meterProvider: {} }, { traces: 0 }, { attributes: "a" }]) {
    expect(() => instrument(gd, options)).toThrow(refused);
  }
  instrument(gd);
  expect(() => instrument(gd)).toThrow(refused);
});

test.each([
  ["module", 'import { SocketGD } from "socketgd"; import { instrument } from "socketgd/opentelemetry";'],
  ["commonjs", 'const { SocketGD } = require("socketgd"), { instrument } = require("socketgd/opentelemetry");'],
])("without @opentelemetry/api, the built %s entry says what to install", async (type, imports) => {
  const cwd = tempDir();
  for (const path of ["dist", "package.json"]) cpSync(join(root, path), join(cwd, path), { recursive: true });
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(join(root, "node_modules/msgpackr"), join(cwd, "node_modules/msgpackr"), "junction");
  const program = `${imports} try { instrument(new SocketGD()); } catch (error) { console.log(error.code, error.message); }`;
  const options = { cwd, env: { NODE_PATH: "" } };
  const { stdout, stderr } = await runProgram(process.execPath, [`--input-type=${type}`, "-e", program], options);
  expect(stdout + stderr).toMatch(/^MISSING_DEPENDENCY .*npm install @opentelemetry\/api\n$/);
});

test("a hub reports its memory budget, and the peers that wait for memory or for the rate limit", async () => {
  const node = await startNode({ maxMemoryBytes: 12_000_000, maxMessagesPerSecond: 1 });
  instrument(node.hub);
  const { gd } = await connected(node, "ann");
  for (const n of range(100)) gd.emit("echo", String(n).padEnd(100_000));
  await until(async () => (await sdk.total("peers.slowed")) === 1);
  await until(async () => (await sdk.total("peers.rate_limited")) === 1);
  expect(await sdk.total("memory.usage")).toBeGreaterThan(200_000);
  expect(await sdk.total("memory.limit")).toBe(12_000_000);
});
