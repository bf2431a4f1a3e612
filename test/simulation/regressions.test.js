import { expect, test } from "vitest";
import { play } from "./pair.js";

const message = { event: "listened", call: "emit", bytes: 0, replyBytes: 0, rejects: false };

/** Plays steps of `[action, pick]`, all on the client, which has a slow store. `play` throws on any breach. */
async function deliveriesAfter(serverStore, steps) {
  const schedule = {
    sides: ["slow", serverStore].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, pick = 0]) => ({ action, side: 0, pick, message })),
  };
  return (await play(schedule)).messages[0].deliveries;
}

test("taken mail that a rollback brings back is flagged, even by the next owner", async () => {
  const steps = [["mail"], ["flow", 4], ["rollBack"], ["flow", 1], ["crash"]];
  const [first, ...repeats] = await deliveriesAfter("none", steps);
  expect(first.redelivered).toBe(false);
  for (const repeat of repeats) expect(repeat).toMatchObject({ key: first.key, redelivered: true });
});

test("a late ack for an id that the sender has no record of is not a bad frame", async () => {
  const lateClaim = [["flow"], ["failStore"], ["repeatCommit"], ["rival"], ["mail"], ["connect"], ["flow", 5]];
  expect(await deliveriesAfter("slow", [...lateClaim, ["connectToOldOwner"], ["flow"]])).not.toEqual([]);
});

test("a message that was aborted just before a crash does not come back behind a later one", async () => {
  const abortable = { ...message, call: "enqueue", abortable: true };
  const sentAndLost = [["flow", 7], ["send"], ["send"], ["cut"], ["flow", 7]];
  const steps = [...sentAndLost, ["connect"], ["abort", 1], ["failStore"]];
  const handshake = [0, 1, 0, 1, 0, 0].map((side) => ({ action: "carry", side }));
  const schedule = {
    sides: ["slow", "none"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: [
      ...steps.map(([action, pick = 0]) => ({ action, side: 0, pick, message: abortable })),
      ...handshake,
      { action: "crash", side: 0, pick: 1 },
    ],
  };
  const { messages } = await play(schedule);
  expect(messages.map(({ deliveries }) => deliveries.length)).toEqual([1, 1]);
});

test("an owner that is replaced does not say that a message was never delivered when it was", async () => {
  const rivalry = [["send"], ["flow", 162], ["failStore"], ["rival", 67], ["flow", 4], ["carry"]];
  expect(await deliveriesAfter("slow", [...rivalry, ["connectToOldOwner"]])).not.toEqual([]);
});

test("a replaced owner does not confirm a reply that its successor is waiting for", async () => {
  const asked = { ...message, replyBytes: 1500 };
  const steps = [
    ["flow", 0, 0],
    ["store"],
    ["rival", 183],
    ["failStore"],
    ["send"],
    ["flow", 53, 0],
    ["connectToOldOwner"],
  ];
  const schedule = {
    sides: ["slow", "slow"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, pick = 0, side = 1]) => ({ action, side, pick, message: asked })),
  };
  expect((await play(schedule)).messages[0].deliveries).toHaveLength(1);
});

test("a sender that was heard only in its parting frame counts as the last peer", async () => {
  const stored = { ...message, event: "handled", call: "enqueue" };
  // prettier-ignore
  const steps = [
    ["send", 1, 7, true, stored], ["leave", 1, 3], ["flow", 1, 255], ["crash", 1, 1], ["send", 1, 166, false, stored],
  ];
  const { messages } = await play({
    sides: ["slow", "none"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, side, pick, sameTick, message]) => ({ action, side, pick, sameTick, message })),
  });
  expect(messages[1].deliveries[0].life.resets).toContain("peer-restarted");
});

test("a parting frame leaves room for the next session's window", async () => {
  const sends = ["listened", "handled", "listened", "handled", "handled"].map((event) => ({
    action: "send",
    side: 0,
    message: { ...message, event },
  }));
  const rest = [
    ["leave", 0, 197],
    ["flow", 0, 192],
    ["connect", 1, 216],
    ["flow", 0, 133],
  ];
  const { messages } = await play({
    sides: [{}, { windowMessages: 2, maxHeldMessages: 1 }].map((limits) => ({ store: "none", limits })),
    maxHttpBufferSize: 1_000_000,
    steps: [...sends, ...rest.map(([action, side, pick]) => ({ action, side, pick }))],
  });
  expect(messages.filter(({ ackSeen }) => ackSeen)).toHaveLength(5);
});

test("an id that a newer owner skipped after a rollback does not pass for acked at the older one", async () => {
  const instant = { ...message, event: "instant" };
  // prettier-ignore
  const steps = [
    ["flow", 0, 1], ["send", 0, 0, message], ["send", 0, 0, instant], ["flow", 0, 2], ["send", 0, 0, instant],
    ["flow", 0, 57], ["flow", 0, 0], ["rollBack", 0, 60], ["failStore", 0, 0], ["rival", 0, 0], ["close", 1, 0],
    ["rollBack", 1, 0], ["flow", 0, 29], ["connectToOldOwner", 0, 0],
  ];
  const { messages } = await play({
    sides: ["slow", "instant"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, side, pick, message]) => ({ action, side, pick, message })),
  });
  expect([messages[0].deliveries.length, messages[0].answers, messages[0].ackSeen]).toEqual([1, [], undefined]);
});

test("a side that has stopped knocking knocks again when the answer to a late hello is lost", async () => {
  // prettier-ignore
  const steps = [["wait", 1, 131, true], ["flow", 1, 210], ["drop", 0, 103], ["mail", 1, 182]];
  const { messages } = await play({
    sides: ["slow", "instant"].map((store) => ({ store, limits: { protocol: 2 } })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, side, pick, sameTick]) => ({ action, side, pick, sameTick, message })),
  });
  expect(messages[0].deliveries).toHaveLength(1);
});

test("a message that was given up can run late only at another of two live owners", async () => {
  // prettier-ignore
  const steps = [
    ["send", 0, 162, true], ["rival", 1, 251], ["failStore", 1, 146, true], ["flow", 1, 216], ["clearPending", 0],
    ["send", 0], ["connectToOldOwner", 1], ["wait", 1, 249, true],
  ];
  const { messages } = await play({
    sides: ["none", "slow"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, side, pick, sameTick]) => ({ action, side, pick, sameTick, message })),
  });
  expect(messages[0].failures.map(({ code }) => code)).toEqual(["CLEARED"]);
  expect(messages.map(({ deliveries }) => deliveries[0].life.number)).toEqual([0, 1]);
});

test("an earlier parting frame that comes late does not deliver what a later one has passed over", async () => {
  const expiring = { ...message, event: "handled", call: "emitWithAck", ttlMs: 1000 };
  // prettier-ignore
  const steps = [
    ["send", 173, false, expiring], ["cut", 102, true], ["wait", 75], ["send", 37, false, message], ["connect", 48],
    ["leave", 151, true], ["flow", 73], ["replay", 239, true],
  ];
  const { messages } = await play({
    sides: [{}, { protocol: 2 }].map((limits) => ({ store: "none", limits })),
    maxHttpBufferSize: 1_000_000,
    steps: steps.map(([action, pick, sameTick, message]) => ({ action, side: 1, pick, sameTick, message })),
  });
  expect(messages[0].failures.map(({ code }) => code)).toEqual(["EXPIRED"]);
  expect([messages[0].deliveries.length, messages[1].deliveries.length > 0]).toEqual([0, true]);
});

test("a parting frame from an earlier connection does not deliver what has been given up since", async () => {
  const expiring = { ...message, ttlMs: 20, abortable: true };
  const later = { ...message, event: "instant", bytes: 700, replyBytes: 8 };
  // prettier-ignore
  const steps = [
    ["send", 0, 91, false, expiring], ["close", 1, 14, true], ["clearPending", 0, 234, true], ["send", 0, 45, false, later],
    ["wait", 1, 9], ["flow", 0, 188], ["flow", 1, 77, true], ["rollBack", 1, 226, true], ["crash", 1, 238], ["replay", 0, 168],
  ];
  const { messages } = await play({
    sides: ["none", "slow"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 2000,
    steps: steps.map(([action, side, pick, sameTick, message]) => ({ action, side, pick, sameTick, message })),
  });
  expect(messages[0].failures.map(({ code }) => code)).toEqual(["CLEARED"]);
  expect([messages[0].deliveries.length, messages[1].deliveries.length > 0]).toEqual([0, true]);
});

test("mail that comes while erase() is under way is reported as cleared", async () => {
  const steps = Object.entries({ erase: 0, failStore: 93, store: 128, mail: 96 });
  const { messages } = await play({
    sides: ["slow", "instant"].map((store) => ({ store, limits: {} })),
    maxHttpBufferSize: 2000,
    steps: steps.map(([action, pick]) => ({ action, side: 0, pick, message })),
  });
  expect(messages[0].failures.map(({ code }) => code)).toEqual(["CLEARED"]);
  expect(messages[0].deliveries).toEqual([]);
});
