import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { Inbox } from "../../src/protocol/inbox.js";
import { Outbox } from "../../src/protocol/outbox.js";
import { RangeSet } from "../../src/protocol/ranges.js";
import { SendQueue } from "../../src/protocol/send-queue.js";
import { Keeper } from "../../src/transport/keeper.js";
import { ACTIONS, MIXES, schedules } from "./schedules.js";
import { patch } from "./time.js";
import { play } from "./world.js";

const { SIMULATION_RUNS, SIMULATION_SEED, SIMULATION_PATH } = process.env;
const numRuns = Number(SIMULATION_RUNS ?? 500);
// A long run explores; the short one must not fail by chance on an unrelated change.
const seed = Number(SIMULATION_SEED ?? (SIMULATION_RUNS ? Date.now() % 2 ** 31 : 1));

function search(mix, parameters, inspect = () => {}) {
  const property = fc.asyncProperty(schedules(MIXES[mix]), async (schedule) => {
    inspect(await play(schedule, ACTIONS));
  });
  return fc.check(property, parameters);
}

function report(mix, { seed, counterexample, counterexamplePath, errorInstance }) {
  const [{ steps, ...setting }] = counterexample;
  return [
    errorInstance.message,
    `Replay: SIMULATION_SEED=${seed} SIMULATION_PATH=${counterexamplePath} npx vitest run test/simulation -t "${mix}"`,
    ...[setting, ...steps].map((line) => JSON.stringify(line)),
  ].join("\n");
}

describe("the promise holds", () => {
  test.each(Object.keys(MIXES))("through %s", { timeout: 60_000 + numRuns * 200 }, async (mix) => {
    const replay = SIMULATION_PATH && { path: SIMULATION_PATH, numRuns: 1, endOnFailure: true };
    let acked = 0;
    const result = await search(mix, { seed, numRuns, ...replay }, ({ messages }) => {
      acked += messages.filter((message) => message.ackSeen).length;
    });
    if (result.failed) throw new Error(report(mix, result), { cause: result.errorInstance });
    if (!replay) expect(acked).toBeGreaterThan(numRuns);
  });
});

test("a schedule plays the same every time", async () => {
  const story = ({ messages }) => messages.map(({ key, deliveries }) => [key, deliveries.map(({ id }) => id)]);
  for (const schedule of fc.sample(schedules(MIXES["every fault"]), { seed: 1, numRuns: 20 })) {
    expect(story(await play(schedule, ACTIONS))).toEqual(story(await play(schedule, ACTIONS)));
  }
});

describe("the simulation catches", () => {
  async function expectCaught(mix, breach, undo) {
    onTestFinished(undo);
    const result = await search(mix, { seed: 1, numRuns: 2000, endOnFailure: true });
    expect(result.errorInstance?.message).toMatch(breach);
    expect(report(mix, result)).toContain(`SIMULATION_SEED=1 SIMULATION_PATH=${result.counterexamplePath} `);
    const replay = { seed: 1, path: result.counterexamplePath, numRuns: 1, endOnFailure: true };
    expect((await search(mix, replay)).errorInstance.message).toBe(result.errorInstance.message);
    undo();
    expect((await search(mix, replay)).failed).toBe(false);
  }

  test("a receiver that does not remove duplicates", () => {
    const forgetful = (receive) =>
      function (message) {
        const { settled } = message.stream;
        message.stream.settled = new RangeSet();
        const fresh = receive.call(this, message);
        message.stream.settled = settled;
        return fresh;
      };
    return expectCaught(
      "network faults",
      /^(delivered after ack|unflagged repeat)/,
      patch(Inbox.prototype, "receive", forgetful),
    );
  });

  test("a sender that does not resend", () => {
    const onlyOnce = (peek) =>
      function (end) {
        while (peek.call(this, end)?.sentTo) this.shift();
        return peek.call(this, end);
      };
    return expectCaught(
      "network faults",
      /^(lost|unsettled|out of order)/,
      patch(SendQueue.prototype, "peek", onlyOnce),
    );
  });

  test("an ack that leaves before the store has it", () => {
    const hasty = (send) =>
      function (draft) {
        const { session, inbox } = this.channel.endpoint;
        for (const batch of draft.batches) {
          if (batch.answers && batch.session === inbox.session) session?.writer.answer(batch.answers);
          batch.answers = undefined;
        }
        send.call(this, draft);
      };
    return expectCaught("store faults", /^ack before store/, patch(Keeper.prototype, "send", hasty));
  });

  test("an ack that is taken to cover lower ids", () => {
    const cumulative = (ack) =>
      function (ranges, settled) {
        ack.call(this, [0, Math.max(...ranges)], settled);
      };
    return expectCaught("network faults", /^(false ack|wrong reply)/, patch(Outbox.prototype, "ack", cumulative));
  });
});
