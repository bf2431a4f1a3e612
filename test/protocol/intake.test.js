import { expect, test } from "vitest";
import { Intake } from "../../src/protocol/intake.js";

test("a message that was weighed has its weight reserved, and never less than the bytes that it now has", () => {
  const host = { inbox: { pass() {} }, allowance: { admits: () => false }, incomingCost: 0 };
  const intake = new Intake(host, { signal() {} });
  intake.take({ id: 7, stream: { highestSeen: 6 }, size: 1000, cost: 5000 }, 1000);
  expect([intake.reserveFor(7, 1000), intake.reserveFor(8, 1000)]).toEqual([5000, 1000]);
  expect(intake.reserveFor(7, 16_000_000)).toBe(16_000_000);
});
