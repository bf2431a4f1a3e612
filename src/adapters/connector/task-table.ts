// The TaskTable holds the tasks in the hub's store, and is all that the caller's node and the socket's node share. A
// task changes only by compare-and-set, and the write that settles it also deletes its credentials.
import type { RowWrite, Store } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { hashOf } from "./records.js";
import { MAX_LISTED_TICKETS, type Outcome, type Ticket } from "./wire.js";

const TABLE = "connector-tasks";
/** A hint can be lost, so the rows are read this often without one. */
const POLL_MS = 2000;

export interface TaskRow extends Ticket {
  readonly connectorId: string;
  /** The task has this key in the connector's list of open tasks. */
  readonly openKey: string;
  /** The connector must have pulled the task by then. */
  readonly expiresAt: number;
  readonly knownPages: number;
  readonly pulled?: true;
  /** This id names the journal of the connector that gave the action to its BL. */
  readonly begunBy?: string;
  readonly outcome?: Outcome;
  /** This outcome came after a timeout. */
  readonly late?: Outcome;
}

/** These functions make every key of the table. */
export const keys = {
  task: (taskId: string) => `task:${taskId}`,
  /** The input is the only row with credentials. */
  input: (taskId: string) => `input:${taskId}`,
  known: (taskId: string, page: number) => `known:${Number(page)}:${taskId}`,
  /** This row holds one bulk at a time, and only its id once the caller has taken it. */
  bulk: (taskId: string) => `bulk:${taskId}`,
  part: (taskId: string, index: number) => `part:${index}:${taskId}`,
  progress: (taskId: string) => `progress:${taskId}`,
  open: (connectorId: string) => `open:${hashOf(connectorId)}:`,
  blConfig: (connectorId: string) => `config:${hashOf(connectorId)}`,
};

const hintName = (taskId: string): string => `connector-task:${taskId}`;

export class TaskTable {
  constructor(
    private readonly store: Store,
    readonly retentionMs: number,
  ) {}

  async raw(key: string): Promise<Uint8Array | undefined> {
    return (await this.store.getRows(TABLE, [key]))[0];
  }

  async read<Value>(key: string): Promise<Value | undefined> {
    const row = await this.raw(key);
    return row && decodeRow<Value>(row);
  }

  row(key: string, value: unknown, ttlMs = this.retentionMs): RowWrite {
    return { key, value: encodeRow(value), ttlMs: Math.max(1, Math.ceil(ttlMs)) };
  }

  /** Hints whoever waits on `taskId`. */
  async write(writes: readonly RowWrite[], taskId?: string): Promise<boolean> {
    const written = await this.store.writeRows(TABLE, writes);
    if (written && taskId) void (async () => this.store.notify(hintName(taskId)))().catch(() => {});
    return written;
  }

  /** Sets a row for good. It expects what it has read, so that a write that lands late cannot undo a newer one. */
  async replace(key: string, value: Uint8Array): Promise<void> {
    for (let written = false; !written;) {
      written = await this.write([{ key, value, expect: (await this.raw(key)) ?? null }]);
    }
  }

  /** Changes a task atomically, unless `change` returns nothing. Resolves with the task as it then is. */
  async update(
    taskId: string,
    change: (task: TaskRow) => Partial<TaskRow> | false | undefined,
  ): Promise<TaskRow | undefined> {
    for (;;) {
      const expect = await this.raw(keys.task(taskId));
      if (!expect) return undefined;
      const before = decodeRow<TaskRow>(expect);
      const changes = change(before);
      if (!changes) return before;
      const task = { ...before, ...changes };
      const ttlMs = this.retentionMs + (task.outcome ? 0 : Math.max(0, task.expiresAt - Date.now()));
      const writes = [{ ...this.row(keys.task(taskId), task, ttlMs), expect }];
      // The removals share the outcome's write, so that no settled task leaves its credentials behind.
      const removals = task.outcome ? workingKeysOf(task).map((key) => ({ key, value: null })) : [];
      if (await this.write([...writes, ...removals], task.outcome && taskId)) return task;
    }
  }

  async openTickets(connectorId: string): Promise<Ticket[]> {
    const rows = await this.store.scanRows(TABLE, { prefix: keys.open(connectorId), limit: MAX_LISTED_TICKETS });
    if (rows.length === 0) return [];
    const taskKeys = rows.map(({ value }) => keys.task(decodeRow(value)));
    const tasks = await this.store.getRows(TABLE, taskKeys);
    return tasks.flatMap((row) => {
      if (!row) return [];
      const { taskId, task, headers } = decodeRow<TaskRow>(row);
      return { taskId, task, headers };
    });
  }

  /** Runs `look` whenever the task may have changed, until it gives something. An abort makes it look at once. */
  async watch<Found>(
    taskId: string,
    signals: readonly (AbortSignal | undefined)[],
    look: () => Promise<Found | undefined>,
  ): Promise<Found> {
    let hinted: boolean;
    let wake = (): void => {};
    const hint = (): void => {
      hinted = true;
      wake();
    };
    const unwatch = this.store.watch(hintName(taskId), hint);
    const timer = setInterval(hint, POLL_MS);
    for (const signal of signals) signal?.addEventListener("abort", hint);
    try {
      for (;;) {
        hinted = false;
        const found = await look();
        if (found !== undefined) return found;
        if (!hinted) await new Promise<void>((resolve) => (wake = resolve));
      }
    } finally {
      unwatch();
      clearInterval(timer);
      for (const signal of signals) signal?.removeEventListener("abort", hint);
    }
  }
}

function workingKeysOf({ taskId, openKey, knownPages }: TaskRow): string[] {
  const pages = Array.from({ length: knownPages }, (_, page) => keys.known(taskId, page));
  return [openKey, keys.input(taskId), keys.bulk(taskId), keys.progress(taskId), ...pages];
}

/** Settles a task that no connector pulled in time. */
export function expireIfDue({ outcome, pulled, expiresAt }: TaskRow): Partial<TaskRow> | undefined {
  if (outcome || pulled || Date.now() < expiresAt) return undefined;
  const message = "The connector did not take the task within its ttlMs, and never will. Check that it is running.";
  return { outcome: { failure: { error: "EXPIRED", message } } };
}
