import { MemoryStore, SocketGD } from "socketgd";
import { expect, onTestFinished, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { importReleased, loadReleased } from "../support/released.js";
import { describeWithReleased } from "./suite.js";

describeWithReleased("the loader of the release", () => {
  test("gives the release's own classes, not the current ones", async () => {
    const released = await loadReleased();
    expect(released.SocketGD).toBeTypeOf("function");
    expect(released.SocketGD).not.toBe(SocketGD);
    expect(released.MemoryStore).not.toBe(MemoryStore);
    expect(released.createHub).toBe((await importReleased("socketgd/server")).createHub);
  });

  test("gives code that finds its optional dependencies", async () => {
    const { FileStore } = await loadReleased();
    const store = new FileStore(tempDir("released"));
    onTestFinished(() => store.close());
    expect(await store.countRows("empty")).toBe(0);
  });
});
