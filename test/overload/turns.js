// Measures turns of the event loop in processor time, which other programs on the machine do not add to.
import { existsSync, readFileSync } from "node:fs";

const SCHEDSTAT = "/proc/thread-self/schedstat";

const threadMs = () => parseInt(readFileSync(SCHEDSTAT, "latin1")) / 1e6;

/** This includes the garbage collector's own threads, so it can only be too high. */
function processMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Returns the function that stops, and gives the longest turn in milliseconds. */
export function watchTurns() {
  const cpuMs = existsSync(SCHEDSTAT) && threadMs() > 0 ? threadMs : processMs;
  let last = cpuMs();
  let longest = 0;
  const sample = () => {
    const now = cpuMs();
    longest = Math.max(longest, now - last);
    last = now;
  };
  const timer = setInterval(sample, 1);
  return () => (clearInterval(timer), sample(), longest);
}
