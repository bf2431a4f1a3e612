import { guarded } from "../emitter.js";
import type { Registration } from "./routes.js";
import type { Check, Packet } from "../types.js";

/** Runs the checks in turn. `done` is called once: with nothing, or with the refusal. */
export function runChecks(
  checks: readonly Registration<Check>[],
  packet: Packet,
  done: (refusal?: { error: unknown }) => void,
  index = 0,
): void {
  if (index === checks.length) return done();
  let answered = false;
  const answer = (refusal?: { error: unknown }): void => {
    if (answered) return;
    answered = true;
    if (refusal) done(refusal);
    else runChecks(checks, packet, done, index + 1);
  };
  guarded(
    () => checks[index].callback(packet, (error) => answer(error ? { error } : undefined)),
    (error) => answer({ error }),
  );
}
