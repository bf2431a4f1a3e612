import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { runProgram } from "../support/child.js";
import { hasRedis } from "../support/needs.js";
import { audit } from "./verdict.js";

async function expectToPass(...args) {
  const program = fileURLToPath(new URL("run.js", import.meta.url));
  const { code, stdout, stderr } = await runProgram(process.execPath, [program, "--short", ...args]);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toMatch(/^([1-9]\d*) of \1 passed with a heap of 256 MB$/m);
}

it("counts as lost what was neither handled nor reported, acked or not", () => {
  const hub = { accepted: [0, 1, 2], reported: [1], handled: 2 };
  const crowd = { accepted: 5, acked: 3, failures: { MESSAGE_TOO_LARGE: 1 }, handled: [0] };
  expect(audit(hub, crowd)).toMatchObject({ accepted: 8, reported: 2, lost: 3 });
});

it("survives the short overload run", { timeout: 240_000 }, () => expectToPass());

it.skipIf(!hasRedis)("survives clients that never ack, on Redis", { timeout: 240_000 }, () =>
  expectToPass("--store", "redis", "--kind", "never-acking"),
);
