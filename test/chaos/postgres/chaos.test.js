import { fileURLToPath } from "node:url";
import { describe, expect, it } from "vitest";
import { runProgram } from "../../support/child.js";
import { hasPostgres } from "../../support/needs.js";
import { audit, coverage } from "./audit.js";
import { OPENING_BALANCE } from "./bank.js";

function cleanRun() {
  const order = { source: 0, target: 1, amount: 5 };
  return {
    calls: [
      { ...order, ref: "made", notify: "b", reply: 7 },
      { ...order, ref: "declined", notify: "b", declined: true, refusal: "DECLINED" },
      { ...order, ref: "short", notify: "b", refusal: "INSUFFICIENT_FUNDS" },
    ],
    rows: [{ ...order, ref: "made", id: 7 }],
    accounts: [-5, 5].map((change, id) => ({ id, balance: OPENING_BALANCE + change })),
    notices: [{ ref: "made", id: 7, heardBy: "b" }],
  };
}

describe("the audit of transfers", () => {
  it.each([
    ["a clean run", () => {}, {}],
    ["a lost row", ({ rows }) => rows.pop(), { missing: 1, wrongIds: 1, strayNotices: 1 }],
    ["a second row", ({ rows }) => rows.push({ ...rows[0], id: 8 }), { duplicated: 1, lostNotices: 1 }],
    ["a refused row", ({ rows }) => rows.push({ ...rows[0], ref: "short" }), { strayRows: 1, lostNotices: 1 }],
    ["another row's id", ({ calls }) => calls[0].reply++, { wrongIds: 1 }],
    ["a wrong refusal", ({ calls }) => (calls[2].refusal = "DECLINED"), { wrongOutcomes: 1 }],
    ["a wrong balance", ({ accounts }) => accounts[1].balance++, { wrongBalances: 1 }],
    ["a repeated notice", ({ notices }) => notices.push(notices[0]), { repeatedNotices: 1 }],
    ["a misdirected notice", ({ notices }) => (notices[0].heardBy = "c"), { lostNotices: 1, strayNotices: 1 }],
    ["a rolled-back notice", ({ notices }) => notices.push({ ...notices[0], id: 6 }), { strayNotices: 1 }],
  ])("counts the faults in %s", (_, spoil, faults) => {
    const run = cleanRun();
    spoil(run);
    expect(Object.fromEntries(Object.entries(audit(run)).filter(([, count]) => count !== 0))).toEqual(faults);
  });

  it("counts second runs, deadlocks and repeats in a log", () => {
    const log = "ran a\ndeadlocked a\nran a\nran a\nran b\nrepeated b\nrepeated b\n";
    expect(coverage(log)).toEqual({ ranAgain: 1, deadlocks: 1, repeats: 2 });
  });
});

describe.skipIf(!hasPostgres)("on PostgreSQL", () => {
  it("makes each transfer once through the short chaos run", { timeout: 240_000 }, async () => {
    const program = fileURLToPath(new URL("../run.js", import.meta.url));
    const { code, stdout, stderr } = await runProgram(process.execPath, [program, "--postgres", "--short"]);
    expect(code, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/^[1-9]\d* rows, [^]*^0 resolved transfers missing, 0 made more than once/m);
  });
});
