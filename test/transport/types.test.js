import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { runProgram } from "../support/child.js";

test("event maps type payloads and replies", async () => {
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
  const program = fileURLToPath(new URL("programs/typed.ts", import.meta.url));
  const flags = "--noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node".split(" ");
  expect(await runProgram(process.execPath, [tsc, ...flags, program])).toMatchObject({ stdout: "", code: 0 });
}, 180_000);
