import { MemoryStore } from "socketgd";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { faulty } from "../adapters/delivery-helpers.js";
import { until } from "../support/wait.js";
import { failureOf, ID, makeBl, record, startBackend, startController } from "./rig.js";

const approval = record("E-0");

describe("while its connector's mailbox is full", () => {
  async function startCall(options) {
    const near = await startBackend({ hub: { maxPendingMessages: 1 } });
    const tickets = [];
    near.hub.on("undeliverable", () => {});
    await near.hub.to(ID).enqueue("connector:refresh");
    near.hub.observe({ accepted: ({ event }) => void tickets.push(event) });
    const ending = failureOf(near.backend.approve(ID, { approval, taskId: "task", ...options }));
    await until(() => tickets.length > 0);
    return { ...near, tickets, ending };
  }

  test("a call ends at its signal, and its action never runs", async () => {
    const abort = new AbortController();
    const { backend, port, ending } = await startCall({ signal: abort.signal });
    abort.abort();
    expect(await ending).toMatchObject({ code: "ABORTED", taskId: "task" });

    const bl = makeBl(1);
    await startController(port, bl);
    await backend.downloadAttachment(ID, {});
    expect(bl.calls).toEqual(["init", "downloadAttachment"]);
  });

  test("a call ends at its ttlMs", async () => {
    const { ending } = await startCall({ ttlMs: 50 });
    expect(await ending).toMatchObject({ code: "EXPIRED" });
  });

  test("a call ends when the backend closes", async () => {
    const { backend, ending } = await startCall();
    backend.close();
    expect(await ending).toMatchObject({ code: "CLOSED" });
  });

  test("result ends at its signal", async () => {
    const abort = new AbortController();
    const { backend, tickets } = await startCall();
    const ending = failureOf(backend.result("task", { signal: abort.signal }));
    await until(() => tickets.length > 1);
    abort.abort();
    expect(await ending).toMatchObject({ code: "ABORTED" });
  });
});

describe("while the store fails", () => {
  async function startOutage(fails = () => true) {
    const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const store = faulty(new MemoryStore(), (method, [, rows]) => method === "writeRows" && fails(rows[0]) && "before");
    return { ...(await startBackend({ hub: { store } })), warnings: warn.mock.calls };
  }

  test("a call ends at its ttlMs, and the outage is reported once", async () => {
    const { backend, warnings } = await startOutage();
    await expect(backend.approve(ID, { approval, ttlMs: 300 })).rejects.toMatchObject({ code: "OUTCOME_UNKNOWN" });
    expect(warnings).toMatchObject([[{ code: "STORE_UNAVAILABLE" }]]);
  });

  test("a call and setBlConfig end when the backend closes", async () => {
    const { backend, warnings } = await startOutage();
    const endings = [backend.approve(ID, { approval }), backend.setBlConfig(ID, {})].map(failureOf);
    await until(() => warnings.length > 0);
    backend.close();
    expect(await Promise.all(endings)).toMatchObject([{ code: "CLOSED" }, { code: "STORE_UNAVAILABLE" }]);
  });

  test("a stored call ends at its signal behind one that is not stored", async () => {
    const abort = new AbortController();
    const { backend, warnings } = await startOutage(({ key }) => key === "task:first");
    void failureOf(backend.approve(ID, { approval, taskId: "first" }));
    const second = failureOf(backend.reject(ID, { approval, signal: abort.signal }));
    await until(() => warnings.length > 0);
    abort.abort();
    expect(await second).toMatchObject({ code: "ABORTED" });
  });
});
