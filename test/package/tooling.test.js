import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ESLint } from "eslint";
import { describe, expect, it } from "vitest";
import { root } from "../../scripts/entries.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";

describe("the layer rule", () => {
  const eslint = new ESLint({ cwd: root });

  it.each([
    ["src/transport/a.ts", "../protocol/errors.js", true],
    ["src/protocol/a.ts", "../transport/store.js", false],
    ["src/stores/redis/a.ts", "../../server/index.js", false],
    ["src/transport/a.ts", "../index.js", false],
    ["src/adapters/receipts/a.ts", "../../index.js", true],
    ["src/adapters/receipts/a.ts", "../../stores/file/index.js", true],
    ["src/adapters/receipts/a.ts", "../templates/render.js", true],
    ["src/adapters/receipts/a.ts", "../../protocol/errors.js", false],
    ["src/adapters/receipts/a.ts", "../../cli/main.js", false],
    ["src/cli/a.ts", "../../test/support/wait.js", false],
    ["src/cli/a.ts", "socketgd", false],
  ])("lets %s import %s: %s", async (filePath, specifier, allowed) => {
    const code = `import "${specifier}";\nexport * from "${specifier}";\nawait import("${specifier}");\n`;
    const [{ messages }] = await eslint.lintText(code, { filePath });
    expect(messages.map(({ ruleId }) => ruleId)).toEqual(allowed ? [] : Array(3).fill("socketgd/layers"));
  });
});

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
