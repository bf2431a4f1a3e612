// Runs two real SocketGDs in virtual time, and checks the promise between them.
import { ACTIONS } from "./actions.js";
import { playWith } from "./world.js";

export { MIXES, scheduleFor } from "./schedules.js";

/** Throws on a breach, with the name of the rule first. Returns the ledger. */
export const play = (schedule) => playWith(schedule, ACTIONS);
