import { AsyncLocalStorage } from "node:async_hooks";
import { MemoryStore } from "socketgd";
import { expect, test } from "vitest";
import { faulty } from "../adapters/delivery-helpers.js";
import { until } from "../support/wait.js";
import { gate, ID, makeBl, record, startPair } from "./rig.js";

const approval = record("E-0");

test.each([
  ["the write of its task", (method, [, writes]) => method === "writeRows" && writes[0].key === "task:first"],
  ["its pull", (method, [, keys]) => method === "getRows" && keys[0] === "input:first"],
])("an action is not overtaken by a later one when %s fails", async (_, isTheCall) => {
  let calls = 0;
  const store = faulty(new MemoryStore(), (...call) => isTheCall(...call) && ++calls === 1 && "before");
  const { backend } = await startPair(makeBl(1), { backend: { hub: { store } } });
  const endings = await Promise.allSettled([
    backend.approve(ID, { approval, taskId: "first" }),
    backend.reject(ID, { approval, taskId: "second" }),
  ]);
  expect(endings).toMatchObject([{ status: "fulfilled" }, { reason: { code: "APPROVAL_DATA_MISMATCH" } }]);
});

test("a task that waited runs in its own ticket's async context, and init in none", async () => {
  const user = new AsyncLocalStorage();
  const [seen, firstMayEnd] = [[], gate()];
  const bl = makeBl(1, {
    init: () => void seen.push(["init", user.getStore()]),
    downloadAttachment: (name) => (seen.push([name, user.getStore()]), firstMayEnd.then(() => Uint8Array.of(1))),
  });
  const { backend, channel } = await startPair(bl, { settings: { maxConcurrentTasks: 1 } });
  let tickets = 0;
  channel.observe({
    delivering: ({ headers }, deliver) => user.run(headers.user, deliver),
    answered: ({ event }) => void (event === "connector:task" && tickets++),
  });
  await backend.setBlConfig(ID, { version: 2 });
  await backend.hub.to(ID).emitWithAck("connector:refresh");
  await channel.drained();
  const calls = ["ann", "bob"].map((name) => backend.downloadAttachment(ID, name, { headers: { user: name } }));
  await until(() => tickets === 2);
  firstMayEnd.open();
  await Promise.all(calls);
  expect(seen).toEqual([
    ["init", undefined],
    ["init", undefined],
    ["ann", "ann"],
    ["bob", "bob"],
  ]);
});
