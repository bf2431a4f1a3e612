// One peer's trouble, data and async context stay away from another's receipts.
import { AsyncLocalStorage } from "node:async_hooks";
import { MemoryStore } from "socketgd";
import { createReceipts, requestReceipts } from "socketgd/receipts";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { closing, faulty, QUICK } from "./delivery-helpers.js";

const headers = requestReceipts("application");
const limits = { ...QUICK, concurrency: 2 };
const soon = (condition) => until(condition, { timeoutMs: 10_000 });

/** Stands in for a hub, so that a test says what happened to a message and what a send does. */
function mockHub(enqueue) {
  const observers = [];
  const hub = {
    events: {},
    peers: () => [],
    on: () => hub,
    off: () => hub,
    observe: (observer) => (observers.push(observer), () => {}),
    to: (name) => ({ enqueue: async (_, body, options) => enqueue(name, body, options) }),
    tell(hook, name, key, ending) {
      for (const observer of observers) observer[hook]?.({ event: "order", name, key, headers }, ending);
    },
  };
  return hub;
}

const REJECTION = { error: { code: "REJECTED", cause: "busy" } };

test.each([
  ["receipts", "answered", {}],
  ["resends", "settled", REJECTION],
])("a peer whose mailbox is full holds up no other's %s", async (_, hook, ending) => {
  const sentTo = [];
  const hub = mockHub((name) => (sentTo.push(name), name === "full" && new Promise(() => {})));
  closing(createReceipts(hub, { limits, resend: { maxResends: 1, delayMs: 0 }, onError() {} }));
  for (const key of ["a", "b", "c"]) hub.tell(hook, "full", key, ending);
  await soon(() => sentTo.length === limits.concurrency);
  hub.tell(hook, "ann", "d", ending);
  await soon(() => sentTo.includes("ann"));
  expect(sentTo).toEqual(["full", "full", "ann"]);
});

test("a resend that timed out is withdrawn before the next try", async () => {
  const signals = [];
  const hub = mockHub((_name, _body, { signal }) => signals.push(signal) === 1 && new Promise(() => {}));
  const resend = { maxResends: 1, delayMs: 0 };
  const receipts = closing(createReceipts(hub, { limits: { ...QUICK, attemptTimeoutMs: 200 }, resend }));
  hub.tell("settled", "ann", "a", REJECTION);
  await receipts.drained();
  expect(signals[0]?.aborted).toBe(true);
});

test("two peers that bring the same key each get their own result", async () => {
  const sent = [];
  const hub = mockHub((name, { result }) => sent.push([name, result]));
  const receipts = closing(createReceipts(hub, { limits }));
  hub.tell("received", "ann", "same");
  hub.tell("answered", "bob", "same", { reply: "for bob" });
  hub.tell("answered", "ann", "same", { reply: "for ann" });
  await receipts.drained();
  expect(sent.sort()).toEqual([
    ["ann", "for ann"],
    ["bob", "for bob"],
  ]);
});

test("a receipt that is replayed during another user's call does not run in that user's async context", async () => {
  const user = new AsyncLocalStorage();
  const [store, seen] = [new MemoryStore(), []];
  const receipts = closing(
    createReceipts(
      mockHub(() => {}),
      { store, limits, map: () => seen.push(user.getStore()) },
    ),
  );
  await receipts.drained();
  const stuckHub = mockHub(() => {});
  let unstick;
  // This node cannot say that it is alive, so its receipt counts as abandoned.
  const mute = faulty(store, (_, [table]) => table.startsWith("receipts-writers") && "before");
  const map = () => new Promise((go) => (unstick = go));
  const stuck = closing(createReceipts(stuckHub, { store: mute, limits, map, onError() {} }));
  stuckHub.tell("answered", "ann", "a", {});
  await soon(() => unstick);

  await expect(user.run("bob", () => receipts.confirm("unknown"))).rejects.toMatchObject({ code: "UNKNOWN_MESSAGE" });
  await soon(() => seen.length);
  unstick();
  await stuck.drained();
  expect(seen).toEqual([undefined]);
});
