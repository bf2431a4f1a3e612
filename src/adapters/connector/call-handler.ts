// A CallHandler answers one connector's calls, on the node that holds its socket. It keeps all state in the task table,
// so any call may be repeated on another node, and it reaches no other connector's tasks.
import type { SocketGD } from "../../index.js";
import { decodeRow } from "../shared/encoding.js";
import { ConnectorError, invalid } from "./errors.js";
import { signaturesOf, sourceIdOf } from "./records.js";
import { expireIfDue, keys, type TaskRow, type TaskTable } from "./task-table.js";
import { isFields, type Approval, type Fields } from "./types.js";
import { eventOf, PART_BYTES, seal, WIRE_VERSION } from "./wire.js";
import type { Bulk, Calls, KnownEntry, Outcome, Reply, Request } from "./wire.js";

/** A bulk's wait ends well before the transport would warn of a slow handler. The connector then asks again. */
const BULK_WAIT_MS = 3000;
const PART_RETENTION_MS = 24 * 3_600_000;
const CALLS = ["hello", "pull", "begin", "known", "knownRecords", "bulk", "part", "progress", "result"] as const;

export interface CallHandlerHost {
  readonly maxAttachmentBytes: number;
  blConfigOf(connectorId: string): Promise<Fields | undefined>;
  lateResult(task: TaskRow, outcome: Outcome): Promise<void>;
}

type Answers = { [Name in keyof Calls]: (request: Request<Name>) => Promise<Reply<Name>> };

const taskOver = (): ConnectorError => new ConnectorError("TASK_OVER", "The backend no longer waits for this task.");

function isOutcome(outcome: unknown): boolean {
  if (!isFields(outcome)) return false;
  const { failure, value } = outcome;
  return failure ? typeof failure.error === "string" && typeof failure.message === "string" : isFields(value);
}

class CallHandler implements Answers {
  constructor(
    private readonly connectorId: string,
    private readonly table: TaskTable,
    private readonly host: CallHandlerHost,
  ) {}

  async hello({ version }: Request<"hello">): Promise<Reply<"hello">> {
    if (version !== WIRE_VERSION) throw invalid("The connector is newer than the backend. Upgrade its socketgd.");
    const blConfig = await this.host.blConfigOf(this.connectorId);
    return { blConfig, tickets: await this.table.openTickets(this.connectorId) };
  }

  async pull({ taskId, journalId, key }: Request<"pull">): Promise<Reply<"pull">> {
    if (!(key instanceof Uint8Array) || key.length !== 32) throw invalid("The pull is malformed.");
    const take = (task: TaskRow) => !task.pulled && !task.outcome && (expireIfDue(task) ?? { pulled: true as const });
    const task = await this.table.update(taskId, (row) => this.owns(row) && take(row));
    if (!this.owns(task) || task.outcome) return null;
    const input = await this.table.read<Fields>(keys.input(taskId));
    if (!input) throw taskOver();
    return {
      sealed: seal({ ...input, knownPages: task.knownPages }, key),
      inherited: (task.begunBy ?? journalId) !== journalId,
    };
  }

  async begin({ taskId, journalId }: Request<"begin">): Promise<boolean> {
    if (typeof journalId !== "string" || !journalId) throw invalid("The journal's id is malformed.");
    const mayBegin = (row: TaskRow): boolean => this.owns(row) && !row.outcome && !row.begunBy;
    const task = await this.table.update(taskId, (row) => mayBegin(row) && { begunBy: journalId });
    if (!this.owns(task) || task.outcome) throw taskOver();
    return task.begunBy === journalId;
  }

  async known({ taskId, page, sourceIdPath }: Request<"known">): Promise<KnownEntry[]> {
    if (typeof sourceIdPath !== "string") throw invalid("The sourceIdPath is malformed.");
    return (await this.knownPage(taskId, page)).map((approval) => [
      sourceIdOf(approval, sourceIdPath) ?? null,
      approval.id,
      approval.syncver,
      signaturesOf(approval),
      Boolean(approval.deleted),
    ]);
  }

  async knownRecords({ taskId, page, indexes }: Request<"knownRecords">): Promise<Approval[]> {
    if (!Array.isArray(indexes) || !indexes.every(Number.isInteger)) throw invalid("The indexes are malformed.");
    const approvals = await this.knownPage(taskId, page);
    return indexes.map((index) => ({ ...approvals[index], public: {} }));
  }

  bulk({ taskId, bulkId, sourceIdPath, approvals }: Request<"bulk">): Promise<boolean> {
    if (typeof sourceIdPath !== "string" || !Array.isArray(approvals) || !approvals.every(isFields)) {
      throw invalid("The bulk is malformed.");
    }
    const { table } = this;
    const key = keys.bulk(taskId);
    const deadline = Date.now() + BULK_WAIT_MS;
    return table.watch(taskId, [], async () => {
      if ((await this.ownTask(taskId)).outcome) throw taskOver();
      const expect = (await table.raw(key)) ?? null;
      const held = expect && decodeRow<Partial<Bulk>>(expect);
      if (held?.approvals) return Date.now() < deadline ? undefined : false;
      if (held?.bulkId === bulkId) return true;
      await table.write([{ ...table.row(key, { bulkId, sourceIdPath, approvals }), expect }], taskId);
      return undefined;
    });
  }

  async part({ taskId, index, totalBytes, bytes }: Request<"part">): Promise<void> {
    const { task, outcome } = await this.ownTask(taskId);
    if (task !== "downloadAttachment" || (outcome && outcome.failure?.error !== "TASK_TIMEOUT")) throw taskOver();
    this.requireRoom(totalBytes);
    const fits = Number.isInteger(index) && index >= 0 && index * PART_BYTES < totalBytes;
    if (!fits || !(bytes instanceof Uint8Array) || bytes.length > PART_BYTES) throw invalid("The part is malformed.");
    const ttlMs = Math.min(PART_RETENTION_MS, this.table.retentionMs);
    await this.table.write([this.table.row(keys.part(taskId, index), bytes, ttlMs)]);
  }

  async progress(progress: Request<"progress">): Promise<void> {
    const { taskId } = progress;
    const task = await this.table.read<TaskRow>(keys.task(taskId));
    if (this.owns(task) && !task.outcome)
      await this.table.write([this.table.row(keys.progress(taskId), progress)], taskId);
  }

  async result({ taskId, outcome, late }: Request<"result">): Promise<void> {
    if (!isOutcome(outcome)) throw invalid("The result is malformed.");
    if (!outcome.failure) this.requireRoom(outcome.value.totalBytes ?? 0);
    const task = await this.table.update(taskId, (row) => {
      if (!this.owns(row)) return undefined;
      return row.outcome ? late && !row.late && { late: outcome } : { outcome };
    });
    if (late && this.owns(task)) await this.host.lateResult(task, outcome);
  }

  private requireRoom(totalBytes: number): void {
    const { maxAttachmentBytes } = this.host;
    if (typeof totalBytes !== "number") throw invalid("The attachment's size is malformed.");
    if (totalBytes <= maxAttachmentBytes) return;
    const message = `The attachment has ${totalBytes} bytes. Raise maxAttachmentBytes (${maxAttachmentBytes}) to take it.`;
    throw new ConnectorError("ATTACHMENT_TOO_LARGE", message);
  }

  private owns(task: TaskRow | undefined): task is TaskRow {
    return task?.connectorId === this.connectorId;
  }

  private async ownTask(taskId: string): Promise<TaskRow> {
    const task = await this.table.read<TaskRow>(keys.task(taskId));
    if (this.owns(task)) return task;
    throw taskOver();
  }

  private async knownPage(taskId: string, page: number): Promise<Approval[]> {
    if (!Number.isInteger(page)) throw invalid("The page is malformed.");
    await this.ownTask(taskId);
    const approvals = await this.table.read<Approval[]>(keys.known(taskId, page));
    if (approvals) return approvals;
    throw taskOver();
  }
}

export function answerCalls(peer: SocketGD, table: TaskTable, host: CallHandlerHost): void {
  const handler = new CallHandler(peer.name, table, host);
  for (const name of CALLS) {
    const answer = (request: unknown): unknown => {
      if (!isFields(request)) throw invalid(`The connector's "${name}" is not an object.`);
      if (name !== "hello" && typeof request.taskId !== "string") throw invalid(`The "${name}" has no taskId.`);
      return handler[name](request as never);
    };
    // These run one at a time, so that a late result cannot overtake its timeout, nor an old config a newer one.
    peer.handle(eventOf(name), answer, name === "result" || name === "hello" ? { concurrency: 1 } : {});
  }
}

export function stopAnswering(peer: SocketGD): void {
  for (const name of CALLS) peer.off(eventOf(name));
}
