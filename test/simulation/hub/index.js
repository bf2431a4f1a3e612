// Runs real hubs and clients in virtual time, through the public API only, and checks the promise.
import { setImmediate } from "node:timers/promises";
import { pinGlobals, Time } from "../time.js";
import { ACTIONS } from "./actions.js";
import { end } from "./ending.js";
import { World } from "./world.js";

export { MIXES, scheduleFor } from "./schedules.js";

/** Throws on a breach, with the name of the rule first. Returns the ledger, and counts of what happened. */
export async function play({ steps, ...setting }) {
  const time = new Time();
  const unpin = pinGlobals(time);
  let world;
  const onUnhandled = (error) => world.require(false, "unhandled rejection", error?.stack);
  process.on("unhandledRejection", onUnhandled);
  try {
    // From here on this is a microtask, so a `nextTick` comes after all the others.
    await Promise.resolve();
    world = new World(time, setting);
    for (const step of steps) {
      const waiting = ACTIONS[step.do](world, step);
      if (waiting) await waiting;
      if (world.breach) break;
    }
    await end(world);
  } finally {
    unpin();
    // Node reports unhandled rejections only when the event loop gets a turn.
    await setImmediate();
    process.off("unhandledRejection", onUnhandled);
  }
  if (world.breach) throw new Error(world.breach);
  return { counts: world.counts, messages: world.ledger.messages };
}
