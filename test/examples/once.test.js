import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, it } from "vitest";
import { openLedger } from "../../examples/once/ledger.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";

it("books a deposit once though the server dies before its ack", async () => {
  const program = fileURLToPath(new URL("../../examples/once/run.js", import.meta.url));
  const { code, stdout, stderr } = await runProgram(process.execPath, [program]);
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout.trim().split("\n")).toEqual([
    "client: deposited 10, balance 10",
    "The server died of SIGKILL. Starting it again.",
    "server: 20 is booked already (redelivered: true)",
    "client: deposited 20, balance 30",
    "client: deposited 40, balance 70",
    "The ledger has 3 entries.",
  ]);
});

it("drops a ledger line that a crash cut short", () => {
  const path = join(tempDir(), "ledger.jsonl");
  openLedger(path).add("a", 1);
  appendFileSync(path, '{"key":"b","amo');
  openLedger(path).add("b", 2);
  expect(openLedger(path).find("b")).toEqual({ key: "b", amount: 2, balance: 3 });
});
