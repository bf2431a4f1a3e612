export interface InvariantHost {
  /** Reports a fault in socketgd itself as an `error` event. Nothing is thrown, so no peer can end the process. */
  broken(invariant: string): void;
}

/** For each state, the states that may follow it. */
export type Transitions<State extends { readonly is: string }> = Record<State["is"], readonly State["is"][]>;

/** Returns `next`, and reports it if the table does not allow it. */
export function transition<State extends { readonly is: string }>(
  allowed: Transitions<State>,
  current: State,
  next: State,
  host: InvariantHost,
): State {
  if (!allowed[current.is as State["is"]].includes(next.is)) host.broken(`"${next.is}" never follows "${current.is}"`);
  return next;
}
