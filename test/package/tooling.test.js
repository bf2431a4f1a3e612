import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { root } from "../../scripts/entries.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";

it.each([
  ["", 0],
  ["1", 1],
])("with FAIL_ON_SKIP=%j, a skipped test is named and the run ends with %i", async (FAIL_ON_SKIP, expectedCode) => {
  const project = tempDir("skips");
  mkdirSync(join(project, "test"));
  writeFileSync(join(project, "test/some.test.js"), `it("runs", () => {}); it.skip("does not", () => {});`);
  const args = ["run", "--globals", "--root", project, "--config", join(root, "vitest.config.js")];
  const { code, stdout } = await runProgram(join(root, "node_modules/.bin/vitest"), args, { env: { FAIL_ON_SKIP } });
  expect(stdout).toContain("1 in test/some.test.js");
  expect(stdout).toContain("1 passed, 0 failed, 1 skipped");
  expect(code).toBe(expectedCode);
});
