// A store wrapper that forwards every method seems to have the optional ones too.
import { MemoryStore } from "socketgd";
import { expect, test } from "vitest";
import { until } from "../support/wait.js";
import { connected, startNode } from "./rig.js";

function forwarding(answer) {
  const store = new MemoryStore();
  const forward = (method) =>
    method === "watch" ? store.watch.bind(store) : answer((...args) => store[method](...args));
  return new Proxy(
    {},
    { get: (_, method) => (method === "warnings" || method === "then" ? undefined : forward(method)) },
  );
}

test.for([
  ["at once", (call) => call],
  [
    "with promises",
    (call) =>
      async (...args) =>
        call(...args),
  ],
])("a wrapper that answers %s serves a hub and a client", async ([, answer]) => {
  const node = await startNode({ store: forwarding(answer) });
  const { gd, seen } = await connected(node, "ann", { store: forwarding(answer) });
  await node.hub
    .to("absent")
    .enqueue("note", "x".repeat(1000), { ttlMs: 500 })
    .catch(() => {});
  const [error, { data }] = await until(() => node.seen.undeliverable[0]);
  await Promise.all([gd.close(), node.hub.close()]);
  expect([error.code, data.length, node.seen.error, seen.error]).toEqual(["EXPIRED", 1000, [], []]);
});
