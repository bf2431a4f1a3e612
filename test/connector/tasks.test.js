import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { MemoryStore, SocketGD } from "socketgd";
import { checkCredentials, ConnectorBackend, ConnectorController } from "socketgd/connector";
import { describe, expect, test } from "vitest";
import { HELD_MS, holdTimers } from "../adapters/held-timers.js";
import { tempDir } from "../support/cleanup.js";
import { until } from "../support/wait.js";
import { failureOf, gate, ID, makeBl, record, startBackend, startController, startPair, stored } from "./rig.js";

async function synced(bl, options) {
  const pair = await startPair(bl, options);
  const approvals = stored((await pair.sync()).approvals);
  bl.calls.length = 0;
  return { ...pair, approvals, approval: approvals[0] };
}

describe("actions", () => {
  test("are validated before and mini-synced after", async () => {
    let given;
    const bl = makeBl(2, { reject: (data) => void ((given = data), bl.source.set("E-1", record("E-1", 11))) });
    const { backend, approvals } = await synced(bl);
    expect((await backend.approve(ID, { approval: approvals[0] })).approval).toEqual({
      ...approvals[0],
      deleted: true,
    });
    expect(bl.calls).toEqual(["getApproval", "approve", "getApproval"]);
    const data = { approval: approvals[1], credentials: { user: "manager" }, rejectionReason: "No receipt" };
    expect((await backend.reject(ID, data)).approval).toMatchObject({
      id: "uuid-1",
      syncver: 7,
      public: { amount: 11 },
    });
    expect(given).toEqual(data);
  });

  test("are refused only for a change that the action template covers", async () => {
    const bl = makeBl(3);
    const { backend, approvals } = await synced(bl, { settings: { actionTemplate: { a: "{{public.amount}}" } } });
    bl.source.get("E-0").public.amount = 9999;
    bl.source.delete("E-1");
    bl.source.get("E-2").public.title = "Renamed";
    const errors = await Promise.all([0, 1].map((n) => failureOf(backend.approve(ID, { approval: approvals[n] }))));
    expect(errors.map(({ error }) => error)).toEqual(["APPROVAL_DATA_MISMATCH", "APPROVAL_DATA_MISMATCH"]);
    expect([errors[0].approval.public.amount, errors[1].approval.deleted]).toEqual([9999, true]);
    expect(bl.calls).not.toContain("approve");
    await backend.approve(ID, { approval: approvals[2] });
    expect(bl.source.has("E-2")).toBe(false);
  });

  test.each([
    [{ selfValidation: true }, ["approve", "getApproval"], undefined],
    [{ disableMiniSync: true }, ["getApproval", "approve"], true],
  ])("follow the settings %o", async (settings, calls, deleted) => {
    const bl = makeBl(1, { settings, approve() {} });
    const { backend, approval } = await synced(bl);
    expect((await backend.approve(ID, { approval })).approval.deleted).toBe(deleted);
    expect(bl.calls).toEqual(calls);
  });

  test("succeed though the mini-sync fails", async () => {
    const bl = makeBl(1, { settings: { selfValidation: true }, getApproval: () => Promise.reject(new Error("down")) });
    const { backend, approval } = await synced(bl);
    expect((await backend.approve(ID, { approval })).miniSyncError.message).toBe("down");
  });

  test("on one approval do not overlap, even past a timeout, and the late result is reported", async () => {
    const release = gate();
    const late = [];
    const timeOut = holdTimers();
    let signal;
    const bl = makeBl(1, { approve: (_, options) => ((signal = options.signal), release) });
    const { approval } = await synced(bl);
    const { backend } = await startPair(bl, {
      settings: { taskTimeout: HELD_MS },
      backend: { onLateResult: (r) => late.push(r) },
    });
    const call = backend.approve(ID, { approval });
    await until(() => signal);
    await timeOut();
    expect((await failureOf(call)).error).toBe("TASK_TIMEOUT");
    expect(signal.aborted).toBe(true);
    const next = failureOf(backend.reject(ID, { approval }));
    await timeOut();
    expect((await next).error).toBe("TASK_TIMEOUT");
    bl.source.clear();
    release.open();
    await until(() => late.length);
    expect(late[0]).toMatchObject({ taskId: call.taskId, task: "approve", value: { approval: { deleted: true } } });
    expect((await backend.result(call.taskId)).approval.deleted).toBe(true);
    expect(bl.calls).not.toContain("reject");
  });

  test("can be cancelled until they begin, and afterwards only the wait ends", async () => {
    const release = gate();
    const bl = makeBl(1, { approve: () => release });
    const { backend, approval, events, controller } = await synced(bl);
    const abort = new AbortController();
    const calls = ["approve", "reject"].map((name) => backend[name](ID, { approval, signal: abort.signal }));
    await until(() => bl.calls.includes("approve") && events.some(({ task }) => task === "reject"));
    abort.abort();
    expect((await Promise.all(calls.map(failureOf))).map(({ error }) => error)).toEqual(["OUTCOME_UNKNOWN", "ABORTED"]);
    release.open();
    expect(await backend.result(calls[0].taskId)).toHaveProperty("approval");
    await controller.stop();
    expect(bl.calls).not.toContain("reject");
  });

  test("with one task id run once", async () => {
    const bl = makeBl(1);
    const { backend, approval } = await synced(bl);
    const call = () => backend.approve(ID, { approval }, { taskId: "click:1" });
    const results = [...(await Promise.all([call(), call()])), await call(), await backend.result("click:1")];
    expect(results).toEqual(Array(4).fill(results[0]));
    expect(bl.calls.filter((name) => name === "approve")).toHaveLength(1);
    expect((await failureOf(backend.reject(ID, { approval, taskId: "click:1" }))).error).toBe("INVALID_ARGUMENT");
  });

  test.each([
    ["kept", true],
    ["lost", true],
    ["kept", false],
    ["lost", false],
  ])("are not run again by a new connector (journal %s, applied: %s)", async (journal, applied) => {
    const store = journal === "kept" ? new MemoryStore() : undefined;
    const stuck = gate();
    const first = makeBl(1, { approve: () => stuck });
    const { backend, approval, channel, port, events } = await synced(first, { store });
    const outcome = backend.approve(ID, { approval }).catch((error) => error);
    const inLine = backend.reject(ID, { approval }).catch((error) => error);
    await until(() => first.calls.includes("approve") && events.some(({ task }) => task === "reject"));
    await channel.close();
    const second = makeBl(applied ? 0 : 1);
    await startController(port, second, { store });
    expect(await outcome).toMatchObject(applied ? { recovered: true } : { error: "OUTCOME_UNKNOWN" });
    expect(second.calls).not.toContain("approve");
    // The reject had not begun, so it is in no doubt.
    expect(await inLine).toMatchObject(applied ? { error: "APPROVAL_DATA_MISMATCH" } : { approval: { deleted: true } });
    stuck.open();
  });
});

describe("tasks", () => {
  test.each(["SYSTEM_UNAVAILABLE", "ATTACHMENT_NOT_FOUND", "APPROVAL_DATA_MISMATCH"])("carry %s", async (error) => {
    const bl = makeBl(0, { downloadAttachment: () => Promise.reject(Object.assign(new Error("no"), { error })) });
    const failure = await failureOf((await startPair(bl)).backend.downloadAttachment(ID, {}));
    expect(failure).toBeInstanceOf(Error);
    expect(failure).toMatchObject({ error, code: error, message: "no" });
  });

  test("carry files from empty to larger than a message, up to maxAttachmentBytes", async () => {
    const file = randomBytes(18_000_001);
    const bl = makeBl(0, { downloadAttachment: (length) => file.subarray(0, length) });
    const { backend } = await startPair(bl, { backend: { maxAttachmentBytes: 18_000_000 } });
    expect(await backend.downloadAttachment(ID, 0)).toEqual(new Uint8Array());
    expect(file.subarray(0, -1).equals(await backend.downloadAttachment(ID, 18_000_000))).toBe(true);
    expect((await failureOf(backend.downloadAttachment(ID, 18_000_001))).error).toBe("ATTACHMENT_TOO_LARGE");
  });

  test("wait for an offline connector, unless they expire or are cancelled", async () => {
    const { backend, port } = await startBackend();
    const waiting = backend.downloadAttachment(ID, "wanted");
    const expired = failureOf(backend.downloadAttachment(ID, "expired", { ttlMs: 10 }));
    const cancelled = failureOf(backend.downloadAttachment(ID, "cancelled", { signal: AbortSignal.timeout(10) }));
    expect([(await expired).error, (await cancelled).error]).toEqual(["EXPIRED", "ABORTED"]);
    const bl = makeBl(0);
    const { controller } = await startController(port, bl);
    expect(await waiting).toEqual(Uint8Array.of(1, 2, 3));
    await controller.stop();
    expect(bl.calls).toEqual(["init", "downloadAttachment", "stop"]);
  });

  test("are pulled only when there is room, and leave no message in a handler", async () => {
    const release = gate();
    const bl = makeBl(0, { downloadAttachment: () => release.then(() => Uint8Array.of(1)) });
    const { backend, hub, channel } = await startPair(bl, { settings: { maxConcurrentTasks: 2 } });
    let pulls = 0;
    hub.observe({ received: ({ event }) => void (pulls += event === "connector:pull") });
    const all = Promise.all(Array.from({ length: 9 }, () => backend.downloadAttachment(ID, {})));
    await until(() => channel.stats().delivered >= 9 && bl.calls.length === 3 && channel.stats().unanswered === 0);
    expect(pulls).toBe(2);
    release.open();
    expect(await all).toHaveLength(9);
  });

  test("pass their headers to the BL, to observers and to every message back", async () => {
    let seen;
    const { hub, sync, events } = await startPair(
      makeBl(0, { fetch: ({ headers }) => ((seen = headers), [record("A")]) }),
    );
    const back = new Map();
    hub.observe({ sending: () => ({ trace: "t" }), received: ({ event, headers }) => back.set(event, headers) });
    await sync([], { headers: { "interchange-id": "i-1" } });
    const headers = { "interchange-id": "i-1", trace: "t" };
    expect(seen).toEqual(headers);
    expect([...back.values()]).toEqual(Array(3).fill(expect.objectContaining(headers)));
    expect(events.slice(1)).toMatchObject(
      ["task-started", "task-succeeded"].map((type) => ({ type, task: "sync", headers })),
    );
  });

  test("are out of reach of another connector", async () => {
    const { backend, port } = await startBackend();
    const call = backend.downloadAttachment(ID, {});
    const { taskId } = call;
    const { channel } = await startController(port, makeBl(0), { id: "other" });
    expect(await channel.emitWithAck("connector:pull", { taskId, journalId: "j", key: randomBytes(32) })).toBe(null);
    await channel.emitWithAck("connector:result", { taskId, outcome: { value: { totalBytes: 0 } } });
    await startController(port, makeBl(0));
    expect(await call).toEqual(Uint8Array.of(1, 2, 3));
  });

  test("reach a connector that was there before the backend", async () => {
    const { backend, hub, port } = await startBackend();
    backend.close();
    await startController(port, makeBl(0), { config: { blConfig: {} } });
    await until(() => hub.peers().length);
    expect(await new ConnectorBackend(hub).downloadAttachment(ID, {})).toHaveLength(3);
  });

  test("that still wait when the hub closes are told so", async () => {
    const { backend, hub } = await startBackend({ hub: { store: new MemoryStore() } });
    const failure = failureOf(backend.downloadAttachment(ID, {}));
    await until(async () => (await hub.store.describe(ID))?.mailbox.messages);
    await hub.close();
    expect((await failure).error).toBe("CLOSED");
  });

  test("with bad arguments are refused", async () => {
    const { backend } = await startBackend();
    const calls = [
      backend.sync(ID, {}),
      backend.sync(ID, { known: [1], onBulk() {} }),
      backend.approve(ID, {}),
      backend.downloadAttachment("", {}),
      backend.downloadAttachment(ID, {}, { ttlMs: -1 }),
    ];
    expect(await Promise.all(calls.map(async (call) => (await failureOf(call)).code))).toEqual(
      Array(5).fill("INVALID_ARGUMENT"),
    );
    expect((await failureOf(backend.result("nothing"))).error).toBe("TASK_NOT_FOUND");
  });
});

describe("secrets", () => {
  test("appear in no log, error, event or dead letter, and leave the store", async () => {
    const password = "hunter2 & more";
    const bl = makeBl(1, {
      approve(data, { logger, config }) {
        logger.info(data, `Trying ${data.credentials.password}`);
        const text = `${config.systemConfig.url}?p=${encodeURIComponent(password)} refused ${password}`;
        throw Object.assign(new Error(text), { request: { body: password } });
      },
    });
    const systemConfig = { url: "https://erp.internal.example" };
    const { backend, hub, approval, logs, events } = await synced(bl, { config: { systemConfig } });
    const error = await failureOf(backend.approve(ID, { approval, credentials: { password } }));
    expect(error.message).toBe("[redacted]?p=[redacted] refused [redacted]");
    const rows = await hub.store.scanRows("connector-tasks", { limit: 100 });
    const { records } = await hub.store.peek(ID);
    const kept = Buffer.concat([...rows.map(({ value }) => value), ...records.values()]).toString();
    const everything = inspect([error, logs, events, await hub.deadLetters.list()], { depth: 20 }) + kept;
    expect(everything).toContain("Trying [redacted]");
    expect(everything).not.toContain("hunter2");
    expect(kept).not.toContain("erp.internal");
  });

  test("checkCredentials needs both key and secret", () => {
    const right = { apiKey: "key", apiSecret: "secret" };
    expect(checkCredentials({ ...right }, right)).toBe(true);
    const wrong = [
      { ...right, apiKey: "kez" },
      { ...right, apiSecret: "secret " },
      { ...right, apiSecret: ["secret"] },
      null,
    ];
    expect(wrong.filter((given) => checkCredentials(given, right))).toEqual([]);
    expect([checkCredentials({}, undefined), checkCredentials({}, {})]).toEqual([false, false]);
  });
});

describe("the controller", () => {
  test("takes blConfig from the backend, and restarts the BL for a new one", async () => {
    const configs = [];
    const bl = makeBl(0, { init: ({ config }) => void configs.push(config) });
    const options = {
      backend: { blConfig: (id) => ({ id }) },
      config: { systemConfig: { url: "u" } },
      blConfigWaitMs: Infinity,
    };
    const { backend, sync } = await startPair(bl, options);
    expect(configs).toMatchObject([{ blConfig: { id: ID }, systemConfig: { url: "u" } }]);
    await backend.setBlConfig(ID, { kind: "po" });
    await sync();
    expect(bl.calls).toEqual(["init", "stop", "init", "fetch"]);
    expect([configs[1].blConfig, configs[1].kind, configs[1].url]).toEqual([{ kind: "po" }, "po", "u"]);
  });

  test("drains on stop, and leaves waiting tasks for the next start", async () => {
    const release = gate();
    const bl = makeBl(0, { downloadAttachment: () => release.then(() => Uint8Array.of(1)) });
    const { backend, controller } = await startPair(bl, { settings: { maxConcurrentTasks: 1 } });
    const [first, second] = [backend.downloadAttachment(ID, {}), backend.downloadAttachment(ID, {})];
    await until(() => bl.calls.length === 2);
    const stopped = controller.stop();
    release.open();
    await Promise.all([stopped, first]);
    expect(bl.calls).toEqual(["init", "downloadAttachment", "stop"]);
    await controller.start();
    expect(await second).toHaveLength(1);
  });

  test.each([
    [{ memoryMaxLowerLimit: 1 }, 3, ["started", "draining", "stopped"]],
    [{ memoryMaxUpperLimit: 1 }, 4, ["started"]],
  ])("exits at %o", async (limit, code, types) => {
    const exited = gate();
    const { events } = await startPair(makeBl(0), {
      settings: { monitorMemoryInterval: 10, ...limit },
      exit: exited.open,
    });
    expect([await exited, events.map(({ type }) => type)]).toEqual([code, types]);
  });

  test("writes the BL's log to bl.log with separateBlLog", async () => {
    const logDirectory = tempDir();
    const bl = makeBl(0, { init: ({ logger }) => logger.info("from the BL") });
    const { logs } = await startPair(bl, { settings: { separateBlLog: true }, logDirectory });
    expect(readFileSync(join(logDirectory, "bl.log"), "utf8")).toContain("from the BL");
    expect(inspect(logs)).not.toContain("from the BL");
  });

  test("refuses a BL that lacks a method, and a misspelt setting", async () => {
    const channel = new SocketGD();
    const connector = makeBl(0, { reject: undefined });
    await expect(new ConnectorController({ connector, channel }).start()).rejects.toThrow("lacks reject.");
    const config = { controllerConfig: { bulksize: 5 } };
    expect(() => new ConnectorController({ connector, channel, config })).toThrow('Did you mean "bulkSize"?');
  });
});
