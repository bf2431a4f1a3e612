import { mkdirSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ESLint } from "eslint";
import { describe, expect, it } from "vitest";
import { root } from "../../scripts/entries.js";
import { tempDir } from "../support/cleanup.js";

describe("the layer rule", () => {
  const eslint = new ESLint({ cwd: root, overrideConfig: { rules: { "socketgd/no-import-circle": "off" } } });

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
    ["src/server/mail/a.ts", "../../transport/hosting.js", true],
    ["src/server/a.ts", "../stores/memory.js", true],
    ["src/server/a.ts", "../transport/socketgd.js", false],
    ["src/server/mail/a.ts", "../../protocol/errors.js", false],
    ["src/transport/socketgd.ts", "./channel.js", true],
    ["src/transport/hosting.ts", "./channel.js", true],
    ["src/transport/a.ts", "./channel.js", false],
    ["src/transport/sending/hosting.ts", "../channel.js", false],
  ])("lets %s import %s: %s", async (filePath, specifier, allowed) => {
    const code = `import "${specifier}";\nexport * from "${specifier}";\nawait import("${specifier}");\n`;
    const [{ messages }] = await eslint.lintText(code, { filePath });
    expect(messages.map(({ ruleId }) => ruleId)).toEqual(allowed ? [] : Array(3).fill("socketgd/layers"));
  });
});

describe("the rule against import circles", () => {
  function projectOf(files) {
    const cwd = tempDir("circles");
    mkdirSync(join(cwd, "src"));
    for (const [name, code] of Object.entries(files)) writeFileSync(join(cwd, "src", name), code);
    return cwd;
  }

  async function circlesIn(cwd) {
    const results = await new ESLint({ cwd, overrideConfigFile: join(root, "eslint.config.js") }).lintFiles("src");
    const messages = results.flatMap((result) => result.messages);
    expect(messages.filter(({ ruleId, severity }) => ruleId !== "socketgd/no-import-circle" || severity < 2)).toEqual(
      [],
    );
    return messages.map(({ message }) => /^Import circle: (.+?)\. /.exec(message)[1]);
  }

  it.each([
    'import "./a.js";',
    'import type { A } from "./a.js"; export type C = A;',
    'export * from "./a.js";',
    'export type * as a from "./a.js";',
    'export type { A } from "./a.js";',
    'export type C = import("./a.js").A;',
    'export const load = () => import("./a.js");',
  ])("names, in each of its files, a circle that is closed by %s", async (closing) => {
    const files = { "a.ts": 'import "./b.js";', "b.ts": 'import "./c.js";', "c.ts": closing };
    expect(await circlesIn(projectOf({ ...files, "outside.ts": 'import "./a.js";' }))).toEqual([
      "src/a.ts -> src/b.ts -> src/c.ts -> src/a.ts",
      "src/b.ts -> src/c.ts -> src/a.ts -> src/b.ts",
      "src/c.ts -> src/a.ts -> src/b.ts -> src/c.ts",
    ]);
  });

  it("allows two ways to one file, and notices when an edit makes a circle of them", async () => {
    const cwd = projectOf({
      "a.ts": 'import "./b.js"; import "./c.js";',
      "b.ts": 'import "./c.js"; import "node:fs";',
      "c.ts": '// import "./a.js";',
    });
    expect(await circlesIn(cwd)).toEqual([]);
    writeFileSync(join(cwd, "src/c.ts"), 'import "./a.js";');
    utimesSync(join(cwd, "src/c.ts"), 1, 1);
    expect(await circlesIn(cwd)).toContain("src/a.ts -> src/c.ts -> src/a.ts");
  });
});
