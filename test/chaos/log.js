// One file that every process appends to. Each line is one write, so the file orders them and survives a SIGKILL.
import { openSync, writeSync } from "node:fs";

export function openLog(path) {
  const file = openSync(path, "a");
  return {
    delivered: (flow, n, { key, redelivered }) => writeSync(file, `delivered ${flow} ${n} ${key} ${redelivered}\n`),
    acked: (flow, n) => writeSync(file, `acked ${flow} ${n}\n`),
  };
}

/** A flow is one direction of one client. Its `perFlow` messages count from 0. */
export function audit(text, flows, perFlow) {
  const states = new Map(flows.map((flow) => [flow, { keys: new Map(), acked: new Set(), next: 0 }]));
  const counts = { lost: 0, outOfOrder: 0, repeatsAfterAck: 0, flaggedRepeats: 0, unflaggedRepeats: 0 };
  for (const line of text.split("\n").filter(Boolean)) {
    const [what, flow, number, key, redelivered] = line.split(" ");
    const [state, n] = [states.get(flow), Number(number)];
    if (what === "acked") state.acked.add(n);
    else if (!state.keys.has(n)) {
      state.keys.set(n, key);
      if (n < state.next) counts.outOfOrder++;
      state.next = Math.max(state.next, n + 1);
    } else if (state.acked.has(n)) counts.repeatsAfterAck++;
    else if (redelivered === "true" && key === state.keys.get(n)) counts.flaggedRepeats++;
    else counts.unflaggedRepeats++;
  }
  for (const { keys } of states.values()) counts.lost += perFlow - keys.size;
  return counts;
}
