import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { root } from "../../scripts/entries.js";
import { init } from "../../src/cli/connector/init.js";
import { tempDir } from "../support/cleanup.js";

function newModule() {
  const log = vi.spyOn(console, "log").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const directory = tempDir();
  init(directory);
  return createRequire(join(directory, "index.js"));
}

test("a new module depends on the socketgd that made it", () => {
  expect(newModule()("./package.json").dependencies.socketgd).toBe(`file:${resolve(root)}`);
});

test("a new module answers the download that the manual shows", async () => {
  const data = { approval: { private: { id: "E-1" } }, name: "receipt.pdf" };
  const bytes = await newModule()("./index.js").downloadAttachment(data);
  expect(new TextDecoder().decode(bytes)).toBe("Receipt for E-1");
});
