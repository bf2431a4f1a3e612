import { MemoryStore } from "socketgd";
import { expect, test } from "vitest";
import { failureOf, startWorker } from "../hub/rig.js";
import { until } from "../support/wait.js";
import { codeOf, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

describeWithReleased("a current worker beside a released node", () => {
  test("sees, disconnects and removes that node's peer", async () => {
    const store = new MemoryStore();
    const code = await codeOf("released");
    const node = await startNodeOf(code, { store });
    const peers = [];
    node.hub.on("peer", (peer) => peers.push(peer));
    const { hub } = startWorker({ store });
    const client = startClientOf(code, node, "ann");
    await until(() => peers.length === 1);
    expect(await hub.all().online().members()).toEqual(["ann"]);

    await hub.to("ann").disconnect();
    await until(() => peers.length === 2);
    await peers[1].join("room");
    const call = failureOf(node.hub.to("ann").emitWithAck("nobody listens"));
    await until(() => store.describe("ann").outbox.messages === 1);
    expect(await hub.to("ann").remove()).toBe(1);
    expect((await call).code).toBe("PEER_REMOVED");
    expect(await hub.in("room").members()).toEqual([]);

    await until(() => peers.length === 3);
    await client.gd.close();
    await until(() => node.hub.stats().connected === 0);
    expect(await hub.to("ann").isOnline()).toBe(false);
  });
});
