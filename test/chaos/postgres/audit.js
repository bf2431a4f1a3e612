// Compares what the callers were told with what the tables hold and what the other clients heard.
import { OPENING_BALANCE } from "./bank.js";

const count = (items, test) => items.filter(test).length;

function groupByRef(items) {
  const groups = new Map();
  for (const item of items) groups.set(item.ref, [...(groups.get(item.ref) ?? []), item]);
  return (ref) => groups.get(ref) ?? [];
}

/**
 * A call is an order with the `reply` or the `refusal` that its caller got. A notice is `{ id, ref, heardBy }`.
 * Every count that this returns must be 0.
 */
export function audit({ calls, rows, accounts, notices }) {
  const [callsOf, rowsOf, noticesOf] = [calls, rows, notices].map(groupByRef);
  const resolved = calls.filter((call) => "reply" in call);
  const isOwnRow = (call, row) =>
    row.id === call.reply && ["source", "target", "amount"].every((at) => row[at] === call[at]);
  const announces = (notice, row) => notice.id === row.id && notice.heardBy === callsOf(row.ref)[0]?.notify;
  const timesHeard = rows.map((row) => count(noticesOf(row.ref), (notice) => announces(notice, row)));

  // From the callers' side, since a transfer that is made twice still agrees with its two rows.
  const balances = accounts.map(() => OPENING_BALANCE);
  for (const { source, target, amount } of resolved) {
    balances[source] -= amount;
    balances[target] += amount;
  }

  return {
    missing: count(resolved, ({ ref }) => rowsOf(ref).length === 0),
    duplicated: count(resolved, ({ ref }) => rowsOf(ref).length > 1),
    strayRows: count(rows, ({ ref }) => !callsOf(ref).some((call) => "reply" in call)),
    wrongIds: count(resolved, (call) => !rowsOf(call.ref).some((row) => isOwnRow(call, row))),
    wrongOutcomes: count(calls, (call) => !hasDueOutcome(call)),
    wrongBalances: count(accounts, ({ id, balance }) => balance !== balances[id] || balance < 0),
    lostNotices: count(timesHeard, (times) => times === 0),
    repeatedNotices: count(timesHeard, (times) => times > 1),
    strayNotices: count(notices, (notice) => !rowsOf(notice.ref).some((row) => announces(notice, row))),
  };
}

function hasDueOutcome(call) {
  return call.declined ? call.refusal === "DECLINED" : "reply" in call || call.refusal === "INSUFFICIENT_FUNDS";
}

/** How often the nodes' log shows the cases that the run is about. */
export function coverage(text) {
  const lines = text.split("\n").map((line) => line.split(" "));
  const refsOf = (wanted) => lines.filter(([what]) => what === wanted).map(([, ref]) => ref);
  const runs = new Map();
  for (const ref of refsOf("ran")) runs.set(ref, (runs.get(ref) ?? 0) + 1);
  return {
    ranAgain: count([...runs.values()], (times) => times > 1),
    deadlocks: refsOf("deadlocked").length,
    repeats: refsOf("repeated").length,
  };
}
