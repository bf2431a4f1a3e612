import { createServer } from "node:http";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { MemoryStore, SocketGD } from "socketgd";
import { ConnectorBackend, ConnectorController } from "socketgd/connector";
import { createHub } from "socketgd/server";
import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { cutEverywhere } from "../adapters/cuts.js";
import { faulty } from "../adapters/delivery-helpers.js";
import { listen } from "../support/ports.js";
import { gate, ID, makeBl, record, startBackend, startController, startPair } from "./rig.js";

const ignore = () => {};
const logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };
const approval = record("E-0");
const taskId = "t1";
const approvals = (bl) => bl.calls.filter((name) => name === "approve").length;

// The backend warns of each outage, and every cut is one.
beforeAll(() => {
  const warnings = vi.spyOn(process, "emitWarning").mockImplementation(ignore);
  return () => warnings.mockRestore();
});

/** A node with no sockets. */
function openCaller(cut) {
  const hub = cut.owns(createHub(null, { store: cut.store }).on("error", ignore));
  return cut.owns(new ConnectorBackend(hub));
}

test("an action whose caller is cut runs once, and no failure is reported for it", () =>
  cutEverywhere(async (cut) => {
    const bl = makeBl(1);
    const { backend, port } = await startBackend({ hub: { store: cut.disk } });
    await startController(port, bl);
    const caller = openCaller(cut);
    const { error } = await cut.during(() => caller.approve(ID, { approval, taskId }));
    expect(error).toBeUndefined();
    expect(await backend.approve(ID, { approval, taskId })).toMatchObject({ approval: { deleted: true } });
    expect(approvals(bl)).toBe(1);
  }));

test("a sync whose caller is cut hands over every record", () =>
  cutEverywhere(async (cut) => {
    const { backend, port } = await startBackend({ hub: { store: cut.disk } });
    await startController(port, makeBl(2), { settings: { bulkSize: 1 } });
    const saved = new Set();
    const onBulk = (bulk) => bulk.forEach((each) => saved.add(each.private.id));
    const caller = openCaller(cut);
    const { error } = await cut.during(() => caller.sync(ID, { taskId, onBulk: cut.outside(onBulk) }));
    expect(error).toBeUndefined();
    expect(await backend.sync(ID, { taskId, onBulk })).toMatchObject({ added: 2 });
    expect([...saved]).toEqual(["E-0", "E-1"]);
  }));

test("the config that was set last is the one that the BL gets", () =>
  cutEverywhere(async (cut) => {
    const versions = [];
    const { backend, port } = await startBackend({ hub: { store: cut.disk } });
    await startController(port, makeBl(1, { init: ({ config }) => void versions.push(config.version) }));
    const caller = openCaller(cut);
    const set = (node) => Promise.all([1, 2].map((version) => node.setBlConfig(ID, { version })));
    const { killed, error } = await cut.during(() => set(caller));
    expect(error).toBeUndefined();
    if (killed) await set(backend);
    await backend.hub.to(ID).emitWithAck("connector:refresh");
    await backend.downloadAttachment(ID, {});
    expect(versions.at(-1)).toBe(2);
  }));

test.each([
  ["an action", (backend) => backend.approve(ID, { approval }), { approval: { deleted: true } }, 1],
  ["a download", (backend) => backend.downloadAttachment(ID, {}), Uint8Array.of(1, 2, 3), 0],
])("%s ends well when the node with the connector's socket is cut", (_, call, result, runs) =>
  cutEverywhere(async (cut) => {
    const http = createServer();
    const server = new Server(http);
    const hub = cut.owns(createHub(server, { store: cut.store, identify: () => ID }).on("error", ignore));
    cut.owns(new ConnectorBackend(hub));
    onTestFinished(() => void server.close());
    const bl = makeBl(1);
    const { channel, socket } = await startController(await listen(http), bl);
    channel.events.on("reset", ignore);
    await channel.drained();

    const { backend, port } = await startBackend({ hub: { store: cut.disk } });
    const called = call(backend);
    await cut.during(() => called);
    socket.io.uri = `http://127.0.0.1:${port}`;
    socket.io.engine.close();
    expect(await called).toMatchObject(result);
    expect(approvals(bl)).toBe(runs);
  }),
);

test("an action whose connector is cut runs at most once, and is never denied if it ran", () =>
  cutEverywhere(async (cut) => {
    const bl = makeBl(1);
    const { backend, port } = await startBackend();
    const socket = io(`http://127.0.0.1:${port}`, { auth: { connectorId: ID }, forceNew: true, reconnection: false });
    const channel = cut.owns(new SocketGD(socket, { store: cut.store }));
    for (const event of ["error", "superseded", "warning"]) channel.events.on(event, ignore);
    const connector = { ...bl, approve: cut.outside(bl.approve) };
    await new ConnectorController({ connector, channel, logger }).start();
    await channel.drained();

    const ending = backend.approve(ID, { approval }).then(
      () => "done",
      ({ code }) => code,
    );
    await cut.during(() => ending);
    socket.disconnect();
    await startController(port, bl, { store: cut.disk });
    const result = await ending;
    expect(["done", "OUTCOME_UNKNOWN", "STORE_UNAVAILABLE"]).toContain(result);
    expect(approvals(bl)).toBe(result === "done" ? 1 : 0);
  }));

test("an action that was done before a restart is not denied when the journal cannot be read", async () => {
  const store = new MemoryStore();
  const bl = makeBl(1);
  const first = await startPair(bl, { store });
  await first.backend.approve(ID, { approval, taskId });
  await first.controller.stop();
  await first.channel.close();

  // This backend never heard the result.
  let isDown = false;
  const isJournalRead = (method, [table]) => method === "getRows" && table === "connector-journal";
  const second = await startPair(bl, {
    store: faulty(store, (...call) => isDown && isJournalRead(...call) && "before"),
  });
  isDown = true;
  await expect(second.backend.approve(ID, { approval, taskId })).rejects.toMatchObject({ code: "OUTCOME_UNKNOWN" });
  expect(approvals(bl)).toBe(1);
});

test("a call that is aborted while its task may be stored says so", async () => {
  const abort = new AbortController();
  const store = faulty(new MemoryStore(), (method) => method === "writeRows" && (abort.abort(), "after"));
  const { backend } = await startBackend({ hub: { store } });
  const called = backend.approve(ID, { approval, taskId, signal: abort.signal });
  await expect(called).rejects.toMatchObject({ code: "OUTCOME_UNKNOWN", taskId });
});

test("a late file is not reported as failed because one read of it fails", async () => {
  let reads = 0;
  const isPartRead = (method, [, keys]) => method === "getRows" && keys[0].startsWith("part:");
  const store = faulty(new MemoryStore(), (...call) => isPartRead(...call) && ++reads === 1 && "before");
  const [file, late] = [gate(), gate()];
  const { backend } = await startPair(makeBl(1, { downloadAttachment: () => file }), {
    backend: { hub: { store }, onLateResult: late.open },
    settings: { taskTimeout: 20 },
  });
  await expect(backend.downloadAttachment(ID, {})).rejects.toMatchObject({ code: "TASK_TIMEOUT" });
  file.open(Uint8Array.of(7));
  expect(await late).toMatchObject({ value: Uint8Array.of(7) });
});
