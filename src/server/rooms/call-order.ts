/** A place in the order of calls. */
export interface Place {
  /** Resolves when the earlier calls that this one must follow have left. */
  readonly reached: Promise<unknown> | undefined;
  leave(): void;
}

interface Group extends Place {
  readonly kind: string | undefined;
  readonly finished: Promise<void>;
  calls: number;
}

/** Keeps the calls on each key in the order they were made. Neighbours of one kind run side by side. */
export class CallOrder {
  private readonly lastGroups = new Map<string, Group>();

  /** A call without a `kind` runs alone. */
  enter(key: string, kind?: string): Place {
    const last = this.lastGroups.get(key);
    const group = last && kind !== undefined && last.kind === kind ? last : this.startGroup(key, kind, last);
    group.calls++;
    return group;
  }

  /** Waits for the calls made so far. */
  async settled(): Promise<void> {
    await Promise.all([...this.lastGroups.values()].map((group) => group.finished));
  }

  private startGroup(key: string, kind: string | undefined, previous: Group | undefined): Group {
    let finish: () => void;
    const group: Group = {
      kind,
      calls: 0,
      reached: previous?.finished,
      finished: new Promise((resolve) => (finish = resolve)),
      leave: () => {
        if (--group.calls > 0) return;
        if (this.lastGroups.get(key) === group) this.lastGroups.delete(key);
        finish();
      },
    };
    this.lastGroups.set(key, group);
    return group;
  }
}

/** Runs `task` once all its places are reached, and leaves them however it ends. */
export async function inOrder<Result>(places: readonly Place[], task: () => Promise<Result>): Promise<Result> {
  try {
    for (const { reached } of places) await reached;
    return await task();
  } finally {
    for (const place of places) place.leave();
  }
}
