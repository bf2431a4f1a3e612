// An ActionRunner runs each approve or reject at most once, and one at a time for an approval. It journals the start
// before it calls the BL. An action with a start and no outcome is looked up in the source system, and not run again.
import { randomUUID } from "node:crypto";
import type { Store } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { textOf } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { canLookUp } from "./business-logic.js";
import { ConnectorError, errorOf } from "./errors.js";
import { hashOf, identified, onlyRecord, sourceIdOf } from "./records.js";
import type { TaskContext } from "./task-context.js";
import type { ActionData, Approval, Fields } from "./types.js";
import type { Outcome } from "./wire.js";

type ActionKind = "approve" | "reject";

const JOURNAL = "connector-journal";
const OUTCOME_RETENTION_MS = 30 * 24 * 3_600_000;

/** An entry is written before the BL is called, and again with the outcome. */
interface JournalEntry {
  readonly attempt: string;
  readonly outcome?: Outcome;
}

export class ActionRunner {
  private readonly approvalMutex = new KeyedMutex();

  private constructor(
    private readonly store: Store,
    private readonly prefix: string,
    /** The id changes when the journal is lost, which tells the backend that a missing entry proves nothing. */
    readonly journalId: string,
  ) {}

  static async open(store: Store, name: string): Promise<ActionRunner> {
    const key = hashOf(name).slice(0, 16);
    await store.writeRows(JOURNAL, [{ key, value: encodeRow(randomUUID()), expect: null }]);
    const [id] = await store.getRows(JOURNAL, [key]);
    return new ActionRunner(store, `${key}:`, decodeRow(id as Uint8Array));
  }

  run(task: TaskContext, action: ActionKind, data: ActionData, inherited: boolean): Promise<Fields> {
    const sourceId = sourceIdOf(data.approval, task.settings.sourceIdPath);
    return this.approvalMutex.run(sourceId ?? "", () => this.runOnce(task, action, data, inherited));
  }

  private async runOnce(task: TaskContext, action: ActionKind, data: ActionData, inherited: boolean): Promise<Fields> {
    const { connector, options } = task;
    const key = this.prefix + options.taskId;
    const row = await this.read(key);
    const earlier = row && decodeRow<JournalEntry>(row).outcome;
    if (earlier?.failure) throw errorOf(earlier.failure, options.taskId);
    if (earlier) return earlier.value.approval ? earlier.value : miniSync(task, data.approval);
    if (row || inherited) return recover(task, data.approval);

    options.signal.throwIfAborted();
    if (!connector.settings?.selfValidation) await validate(task, data.approval);
    if (!(await task.call("begin", { journalId: this.journalId }))) return recover(task, data.approval);
    const attempt = randomUUID();
    const started = { key, value: encodeRow({ attempt }), expect: null };
    if (!(await this.store.writeRows(JOURNAL, [started]))) return recover(task, data.approval);

    let outcome: Outcome | undefined;
    try {
      options.signal.throwIfAborted();
      await connector[action](data, options);
      // Without this entry, a death during the mini-sync would put a finished action in doubt.
      await this.record(key, { attempt, outcome: { value: {} } });
      outcome = { value: await miniSync(task, data.approval) };
      return outcome.value;
    } catch (error) {
      outcome = { failure: task.failureOf(error) };
      throw error;
    } finally {
      await this.record(key, { attempt, outcome });
    }
  }

  private async read(key: string): Promise<Uint8Array | undefined> {
    try {
      return (await this.store.getRows(JOURNAL, [key]))[0];
    } catch (cause) {
      // A plain failure would deny an action that was done before a restart.
      const message = `The journal could not be read, so an earlier run of this action cannot be ruled out. Sync before a retry. ${textOf(cause)}`;
      throw new ConnectorError("OUTCOME_UNKNOWN", message);
    }
  }

  private async record(key: string, entry: JournalEntry): Promise<void> {
    try {
      await this.store.writeRows(JOURNAL, [{ key, value: encodeRow(entry), ttlMs: OUTCOME_RETENTION_MS }]);
    } catch {
      // The outcome is true all the same, and the first entry still bars a second run.
    }
  }
}

async function current({ connector, records, options }: TaskContext, approval: Approval): Promise<Approval> {
  const raw = onlyRecord(await connector.getApproval?.(approval, options));
  return raw ? identified(records.make(raw), approval.id, approval.syncver) : { ...approval, deleted: true };
}

async function validate(task: TaskContext, approval: Approval): Promise<void> {
  const expected = approval.signature?.action ?? task.records.actionSignature(approval);
  const now = await current(task, approval);
  if (!now.deleted && now.signature.action === expected) return;
  const problem = now.deleted ? "is no longer pending" : "has changed";
  const message = `The approval ${problem} in the source system, so nothing was done. Show the user its present state.`;
  throw new ConnectorError("APPROVAL_DATA_MISMATCH", message, { approval: now });
}

/** The mini-sync never throws, because the action has been done, whatever happens here. */
async function miniSync(task: TaskContext, approval: Approval): Promise<Fields> {
  if (task.connector.settings?.disableMiniSync) return { approval: { ...approval, deleted: true } };
  try {
    return { approval: await current(task, approval) };
  } catch (error) {
    return { miniSyncError: task.failureOf(error) };
  }
}

/** An approval that is still pending proves nothing: the request may be on its way, or a further step may wait. */
async function recover(task: TaskContext, approval: Approval): Promise<Fields> {
  const now = canLookUp(task.connector) ? await current(task, approval).catch(() => undefined) : undefined;
  if (now?.deleted) return { approval: now, recovered: true };
  const finding = now ? "The approval is still pending" : "The source system could not be checked";
  const message = `The connector died during this action, which was not run again. ${finding}. Sync before a retry.`;
  throw new ConnectorError("OUTCOME_UNKNOWN", message, { approval: now });
}
