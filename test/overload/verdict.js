// Judges what one trial measured.
import { KINDS, MIB } from "./kinds.js";

const MAX_P99_MS = 250;
const MAX_TURN_MS = 100;
/** Compiled code, the pools of buffers, and the application's own record of each message. */
const MAX_KEPT_BYTES = 16 * MIB;
const MAX_KEPT_BUDGET_BYTES = MIB;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const mib = (bytes) => `${Math.round(bytes / MIB)} MiB`;

/** Compares the two sides' ledgers. An ack counts only if the receiver's handler ran. */
export function audit(hub, crowd) {
  const ended = new Set([...crowd.handled, ...hub.reported]);
  const failed = sum(Object.values(crowd.failures));
  const lostDown = hub.accepted.filter((n) => !ended.has(n)).length;
  const lostUp = crowd.accepted - failed - Math.min(crowd.acked, hub.handled);
  return {
    accepted: hub.accepted.length + crowd.accepted,
    reported: hub.reported.length + failed,
    refused: hub.refused,
    lost: lostDown + lostUp,
    open: hub.open,
    failures: crowd.failures,
    errors: crowd.errors,
  };
}

export function cameBack({ usedBytes, budgetBytes }) {
  return usedBytes <= MAX_KEPT_BYTES && budgetBytes <= MAX_KEPT_BUDGET_BYTES;
}

/** Each check as `[passed, text]`. `isHeapSmall` is false if the heap could hold what is meant to be too large. */
export function checksOf(kindName, { messages, p99Ms, longestTurnMs, kept, peakBytes, errors }, options) {
  const { tooLarge } = KINDS[kindName];
  const { accepted, reported, refused, lost, open, failures } = messages;
  const needless = Object.keys(failures).filter((code) => !(tooLarge && code === "MESSAGE_TOO_LARGE"));
  const mustAllFail = tooLarge === "must" && options.isHeapSmall;
  const checks = [
    [true, "no crash"],
    [accepted > 0 && lost === 0, `${lost} lost of ${accepted} (${reported} reported, ${refused} not accepted)`],
    [!options.judgesTimings || p99Ms < MAX_P99_MS, `p99 ${Math.round(p99Ms)} ms`],
    [!options.judgesTimings || longestTurnMs < MAX_TURN_MS, `longest turn ${Math.round(longestTurnMs)} ms`],
    [cameBack(kept), `${mib(kept.usedBytes)} kept (peak ${mib(peakBytes)}, budget ${mib(kept.budgetBytes)})`],
  ];
  if (open > 0) checks.push([false, `${open} unsettled on the hub`]);
  if (needless.length > 0) checks.push([false, `messages failed with ${needless.join(", ")}`]);
  if (mustAllFail && reported < accepted) checks.push([false, "not all were rejected"]);
  return [...checks, ...[...errors, ...messages.errors].map((error) => [false, error])];
}
