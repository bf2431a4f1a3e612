// A ResultCollector waits for one task on the caller's node, and hands over its progress and bulks meanwhile. It reads
// only the task table, and waits through a store outage until the caller aborts or the backend closes.
import { SocketGDError } from "../../index.js";
import { decodeRow } from "../shared/encoding.js";
import { ConnectorError, errorOf } from "./errors.js";
import { signaturesOf, sourceIdOf } from "./records.js";
import { expireIfDue, keys, type TaskRow, type TaskTable } from "./task-table.js";
import type { Approval, Fields, Progress } from "./types.js";
import { PART_BYTES, type Bulk, type Outcome } from "./wire.js";

/** A later expiry is left to the poll. */
const PRECISE_EXPIRY_MS = 60_000;

type SettledTask = TaskRow & { outcome: Outcome };

export interface CollectOptions {
  /** The signal stops the wait. It also cancels the task, unless that is an action which has begun. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => unknown;
  /** This hook gets a sync's records. The next bulk waits until it has finished, and a throw ends the sync. */
  readonly onBulk?: (approvals: Approval[]) => unknown;
}

export class ResultCollector {
  /** This map keeps `onBulk` from getting a record twice when a killed connector starts its sync again. */
  private readonly delivered = new Map<string | undefined, string>();
  private knownById: Map<string | undefined, Approval> | undefined;
  private lastBulkId: string | undefined;
  private lastElapsedMs: number | undefined;
  private thrownByCaller: { error: unknown } | undefined;

  constructor(
    private readonly table: TaskTable,
    private readonly taskId: string,
    private readonly options: CollectOptions,
    private readonly known: readonly Approval[] = [],
  ) {}

  /** `ticket` is not awaited, so that the signal, the expiry and a close end a call that waits for mailbox room. */
  async settled(closed: AbortSignal, ticket?: Promise<void>, expiresAt = Infinity): Promise<SettledTask> {
    const ticketFailure = new AbortController();
    ticket?.catch((error: unknown) => ticketFailure.abort(error));
    const leftMs = Math.max(0, Math.ceil(expiresAt - Date.now()));
    const expiry = leftMs < PRECISE_EXPIRY_MS ? AbortSignal.timeout(leftMs + 1) : undefined;
    const signals = [closed, expiry, ticketFailure.signal, this.options.signal];
    const task = await this.table.watch(this.taskId, signals, async () => {
      if (closed.aborted) throw this.error("CLOSED", "The backend was closed. The task goes on; collect its result.");
      ticketFailure.signal.throwIfAborted();
      try {
        return await this.look();
      } catch (error) {
        if (!(error instanceof SocketGDError && error.code === "STORE_UNAVAILABLE")) throw error;
        if (this.options.signal?.aborted) throw this.aborted();
        return undefined;
      }
    });
    if (this.thrownByCaller) throw this.thrownByCaller.error;
    return task as SettledTask;
  }

  private async look(): Promise<TaskRow | undefined> {
    const { table, taskId, options } = this;
    const task = await table.update(taskId, (row) => this.cancellation(row) ?? expireIfDue(row));
    if (!task) throw this.error("TASK_NOT_FOUND", "There is no such task. Its id is wrong, or retentionMs has passed.");
    if (task.outcome) return task;
    if (options.signal?.aborted) throw this.aborted();
    if (task.task === "sync" && !options.onBulk) {
      throw this.error("INVALID_ARGUMENT", "This sync is still running. Pass onBulk to take the rest of its records.");
    }
    if (options.onProgress) await this.passProgress();
    if (task.task === "sync") await this.passBulk();
    return this.thrownByCaller && this.look();
  }

  private cancellation({ outcome, begunBy }: TaskRow): Partial<TaskRow> | undefined {
    if (outcome || begunBy || !(this.thrownByCaller || this.options.signal?.aborted)) return undefined;
    return { outcome: { failure: { error: "ABORTED", message: "The caller cancelled the task." } } };
  }

  private async passProgress(): Promise<void> {
    const progress = await this.table.read<Progress>(keys.progress(this.taskId));
    if (!progress || progress.elapsedMs === this.lastElapsedMs) return;
    this.lastElapsedMs = progress.elapsedMs;
    // A broken progress display must not cost the caller the task's result.
    (async () => this.options.onProgress?.(progress))().catch((error) => process.emitWarning(`onProgress: ${error}`));
  }

  private async passBulk(): Promise<void> {
    const { table, taskId } = this;
    const key = keys.bulk(taskId);
    const expect = await table.raw(key);
    const bulk = expect && decodeRow<Bulk>(expect);
    if (!bulk?.approvals) return;
    const approvals = bulk.bulkId === this.lastBulkId ? [] : this.undeliveredIn(bulk);
    this.lastBulkId = bulk.bulkId;
    try {
      if (approvals.length > 0) await this.options.onBulk?.(approvals);
    } catch (error) {
      this.thrownByCaller = { error };
      return;
    }
    await table.write([{ ...table.row(key, { bulkId: bulk.bulkId }), expect }], taskId);
  }

  private undeliveredIn({ approvals, sourceIdPath }: Bulk): Approval[] {
    return approvals.flatMap((approval) => {
      const sourceId = sourceIdOf(approval, sourceIdPath);
      const state = approval.deleted ? "deleted" : signaturesOf(approval);
      if (this.delivered.get(sourceId) === state) return [];
      this.delivered.set(sourceId, state);
      if (!approval.deleted) return approval;
      this.knownById ??= new Map(this.known.map((known) => [sourceIdOf(known, sourceIdPath), known]));
      return { ...approval, public: this.knownById.get(sourceId)?.public ?? {} };
    });
  }

  private aborted(): ConnectorError {
    return this.error("OUTCOME_UNKNOWN", "The wait was aborted, but the task goes on. Collect its result by its id.");
  }

  private error(code: string, message: string): ConnectorError {
    return new ConnectorError(code, message, { taskId: this.taskId });
  }
}

export function partKeysOf(taskId: string, totalBytes: number): string[] {
  return Array.from({ length: Math.ceil(totalBytes / PART_BYTES) }, (_, index) => keys.part(taskId, index));
}

/** Returns what the caller gets for an outcome. Throws if it is a failure. */
export async function valueOf(table: TaskTable, { taskId, task }: TaskRow, outcome: Outcome): Promise<Fields> {
  if (outcome.failure) throw errorOf(outcome.failure, taskId);
  if (task !== "downloadAttachment") return { ...outcome.value, taskId };
  const file = new Uint8Array(outcome.value.totalBytes);
  for (const [index, key] of partKeysOf(taskId, file.length).entries()) {
    const part = await table.read<Uint8Array>(key);
    if (!part) throw new ConnectorError("RESULT_EXPIRED", "The file is no longer kept. Download it again.", { taskId });
    file.set(part, index * PART_BYTES);
  }
  const { mediaType } = outcome.value;
  // The property is not enumerable, so the file still equals its bytes.
  return mediaType === undefined ? file : Object.defineProperty(file, "mediaType", { value: mediaType });
}
