import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { runProgram } from "../support/child.js";
import { hasRedis } from "../support/needs.js";
import { audit } from "./log.js";

it("counts each kind of fault in a log", () => {
  const log = `delivered a 1 k1 false
delivered a 0 k0 false
delivered a 0 k0 true
delivered a 0 k0 false
delivered a 0 other true
acked a 1
delivered a 1 k1 true`;
  const counts = { lost: 4, outOfOrder: 1, repeatsAfterAck: 1, flaggedRepeats: 1, unflaggedRepeats: 2 };
  expect(audit(log, ["a", "b"], 3)).toEqual(counts);
});

it.skipIf(!hasRedis)("survives the short chaos run", { timeout: 240_000 }, async () => {
  const program = fileURLToPath(new URL("run.js", import.meta.url));
  const { code, stdout, stderr } = await runProgram(process.execPath, [program, "--short"]);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toMatch(/^0 lost\n0 first deliveries out of order\n0 repeats .*\n.* 0 not\n0 messages left/m);
});
