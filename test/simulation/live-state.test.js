// A hub's default store asks a channel for all its records at once. They have to say what its commits would have said.
import { expect, test } from "vitest";
import { LiveState } from "../../src/transport/persistence/live-state.js";
import { Persistence } from "../../src/transport/persistence/persistence.js";
import { inIdOrder, readRecords } from "../../src/transport/persistence/records.js";
import { play, scheduleFor } from "./pair.js";
import { patch } from "./time.js";

function meaningOf(records) {
  const state = readRecords(records);
  const messages = inIdOrder(state).flat();
  return {
    ids: [state.identity[0], state.identity[1], state.identity[3], state.outbox, state.lineage],
    messages: messages.map(({ id, key, body, expiresAt, exposed }) => [id, key, [...body], expiresAt, exposed]),
    streams: [...state.streams.values()].map(({ id, settled, replies }) => ({
      id,
      settled: settled.ranges,
      replies: Object.fromEntries(replies.values().map((reply) => [reply.id, [...reply.body]])),
    })),
  };
}

/** Writing them all clears the journal's notes, which a channel with a `LiveState` does not have. */
function liveRecordsOf(persistence) {
  const { outbox, inbox } = persistence.endpoint;
  const items = [outbox.messages, ...[...inbox.streams.values()].map(({ replies }) => replies)].flatMap((map) =>
    map.values(),
  );
  const chunks = items.map(({ chunk }) => chunk);
  const records = new LiveState(persistence.host, persistence).records();
  items.forEach((item, index) => (item.chunk = chunks[index]));
  return records;
}

test.for(["network faults", "restarts", "backlogs"])("a live state matches the commits, with %s", async (mix) => {
  const stored = new WeakMap();
  const compared = [];
  const undos = [
    patch(
      Persistence.prototype,
      "load",
      (load) =>
        function (claim) {
          stored.set(this, new Map(claim.records));
          load.call(this, claim);
        },
    ),
    patch(
      Persistence.prototype,
      "committed",
      (committed) =>
        function (changes) {
          const records = stored.get(this);
          for (const [key, bytes] of changes.records) void (bytes ? records.set(key, bytes) : records.delete(key));
          committed.call(this, changes);
          if (!this.hasChanges) compared.push([meaningOf(liveRecordsOf(this)), meaningOf(records)]);
        },
    ),
  ];
  try {
    for (let seed = 1; seed <= 60; seed++) await play(scheduleFor(mix, seed));
  } finally {
    for (const undo of undos) undo();
  }
  for (const [live, committed] of compared) expect(live).toEqual(committed);
  const streams = compared.flatMap(([live]) => live.streams);
  expect(compared.some(([live]) => live.messages.length > 0)).toBe(true);
  expect(streams.some(({ replies }) => Object.keys(replies).length > 0)).toBe(true);
  expect(streams.some(({ settled }) => settled.length > 2)).toBe(true);
});
