import { expect, it } from "vitest";
import { Tally } from "../../examples/demo/tally.js";
import { root } from "../../scripts/entries.js";
import { runProgram } from "../support/child.js";

function countsOf(output, name) {
  const rows = output.split("\n").filter((line) => line.startsWith(`${name} `));
  return rows.map((row) => {
    const [sent, delivered, lost, duplicated, outOfOrder] = row.replaceAll(",", "").match(/\d+/g).map(Number);
    return { sent, delivered, lost, duplicated, outOfOrder };
  });
}

it("npm start shows plain socket.io losing messages and socketgd losing none", async () => {
  const { code, stdout, stderr } = await runProgram("npm", ["start", "--silent"], { cwd: root });
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toContain("cut 20 times");
  const flawless = { sent: 10_000, delivered: 10_000, lost: 0, duplicated: 0, outOfOrder: 0 };
  expect(countsOf(stdout, "socketgd")).toEqual([flawless, flawless]);
  expect(countsOf(stdout, "socket.io").map(({ lost }) => lost > 0)).toEqual([true, true]);
}, 120_000);

it.each([
  [[0, 1, 2], { lost: 0, duplicated: 0, outOfOrder: 0, flawless: true }],
  [[0, 2], { lost: 1, duplicated: 0, outOfOrder: 0, flawless: false }],
  [[0, 1, 0, 2], { lost: 0, duplicated: 1, outOfOrder: 0, flawless: false }],
  [[0, 2, 1], { lost: 0, duplicated: 0, outOfOrder: 1, flawless: false }],
])("the demo counts the arrivals %j of three messages", (arrivals, expected) => {
  const tally = new Tally();
  for (let count = 0; count < 3; count++) tally.nextNumber();
  for (const number of arrivals) tally.receive(number);
  expect(tally).toMatchObject(expected);
});
