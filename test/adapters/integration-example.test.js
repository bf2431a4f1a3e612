import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { runProgram } from "../support/child.js";

test("the integration example follows one order under one id", async () => {
  const program = fileURLToPath(new URL("../../examples/integration/run.js", import.meta.url));
  const { code, stdout, stderr } = await runProgram(process.execPath, [program]);
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout.split("\n").map((line) => line.replace(/\s+/g, " ").trim())).toEqual(
    expect.arrayContaining([
      "status received, while the credit check runs",
      'receipt application: {"success":true,"result":{"credit":"good"},"interchangeId":"order-0042"}',
      "link shop 0042 = books B-7001",
      'connector Success Task "sync" started',
      'connector Success Message "order" acknowledged',
      'connector Success Positive application receipt for "order"',
      "backend Success Booked 2 x kettle as B-7001",
    ]),
  );
});
