// A ConnectorBackend stores each task, sends the connector a ticket that names it, and waits for the outcome in the
// store. Once a task may be stored it may also run, so only a stored outcome may tell the caller that it did not.
import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { Headers, SocketGDError } from "../../index.js";
import type { Hub } from "../../server/index.js";
import { encodeRow } from "../shared/encoding.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import { serveEachPeer } from "../shared/targets.js";
import { answerCalls, stopAnswering, type CallHandlerHost } from "./call-handler.js";
import { ConnectorError, invalid } from "./errors.js";
import { partKeysOf, ResultCollector, valueOf, type CollectOptions } from "./result-collector.js";
import { keys, TaskTable, type TaskRow } from "./task-table.js";
import { isFields, isIterable } from "./types.js";
import type {
  ActionData,
  ActionResult,
  Anything,
  Approval,
  Attachment,
  Fields,
  SyncResult,
  TaskKind,
} from "./types.js";
import { ownHeaders, REFRESH_EVENT, TICKET_EVENT, type Outcome } from "./wire.js";

const MIB = 1024 * 1024;
const DEFAULT_RETENTION_MS = 7 * 24 * 3_600_000;
const MAX_INPUT_BYTES = 15 * MIB;
const KNOWN_PAGE_RECORDS = 2000;
const KNOWN_PAGE_LENGTH = MIB;
const TASK_ID = /^[\x21-\x7e]{1,200}$/;

export interface LateResult {
  readonly taskId: string;
  readonly connectorId: string;
  readonly task: TaskKind;
  readonly value?: ActionResult | SyncResult | Attachment;
  readonly error?: ConnectorError;
}

export interface BackendOptions {
  /** This config serves the connectors that `setBlConfig` has given none. */
  readonly blConfig?: Fields | ((connectorId: string) => Fields | undefined | PromiseLike<Fields | undefined>);
  /** This hook is called, on the node that holds the connector's socket, with a result that came after TASK_TIMEOUT. */
  readonly onLateResult?: (result: LateResult) => unknown;
  /** A result is kept for this long, which is also the default `ttlMs`. The default is 7 days. */
  readonly retentionMs?: number;
  /** The default is 256 MiB. */
  readonly maxAttachmentBytes?: number;
}

export interface CallOptions extends Omit<CollectOptions, "onBulk"> {
  /** A second call with the same id starts nothing, and gets the first one's result. The default is a UUID. */
  readonly taskId?: string;
  readonly headers?: Readonly<Headers>;
  /** The task may wait this long for the connector to take it. */
  readonly ttlMs?: number;
}

export interface SyncRequest extends CallOptions {
  /** These are the approvals that the backend holds from this connector. */
  readonly known?: Iterable<Approval> | AsyncIterable<Approval>;
  readonly onBulk: (approvals: Approval[]) => unknown;
}

export type TaskPromise<Value> = Promise<Value> & { readonly taskId: string };

interface TaskCall {
  readonly connectorId: string;
  readonly task: TaskKind;
  readonly taskId: string;
  readonly data: unknown;
  readonly options: Partial<SyncRequest>;
}

function requirePositive(name: string, value: number): number {
  if (Number.isFinite(value) && value > 0) return value;
  throw invalid(`${name} must be a finite number above 0.`);
}

/** The connector needs no `public` section of a known approval, and that is most of its size. */
function* pagesOfKnown(known: readonly Approval[]): Generator<Fields[]> {
  let page: Fields[] = [];
  let length = 0;
  for (const approval of known) {
    if (!isFields(approval?.private)) throw invalid("Each known approval must be a record that onBulk gave.");
    const { id, syncver, schemaId, sourceUserId, signature, private: kept, deleted } = approval;
    const entries = Object.entries({ id, syncver, schemaId, sourceUserId, signature, private: kept, deleted });
    page.push(Object.fromEntries(entries.filter(([, value]) => value !== undefined)));
    length += JSON.stringify(kept).length;
    if (page.length < KNOWN_PAGE_RECORDS && length < KNOWN_PAGE_LENGTH) continue;
    yield page;
    [page, length] = [[], 0];
  }
  if (page.length > 0) yield page;
}

/** Make a backend on every node of the hub, whether it calls connectors or only holds their sockets. */
export class ConnectorBackend {
  readonly hub: Hub;
  readonly #table: TaskTable;
  readonly #closed = new AbortController();
  readonly #stopServing: () => void;
  readonly #storeRetry = new StoreRetry((error) => process.emitWarning(error));
  /** Each connector's tickets and configs leave in the order of the calls, whichever write the store answers first. */
  readonly #mutex = new KeyedMutex();
  #created = 0;

  constructor(hub: Hub<Anything, Anything>, options: BackendOptions = {}) {
    if (typeof hub?.peers !== "function") throw invalid("Pass the hub that createHub returned.");
    const { blConfig, onLateResult, retentionMs = DEFAULT_RETENTION_MS, maxAttachmentBytes = 256 * MIB } = options;
    const table = (this.#table = new TaskTable(hub.store, requirePositive("retentionMs", retentionMs)));
    const host: CallHandlerHost = {
      maxAttachmentBytes: requirePositive("maxAttachmentBytes", maxAttachmentBytes),
      blConfigOf: async (id) =>
        (await table.read<Fields>(keys.blConfig(id))) ?? (typeof blConfig === "function" ? blConfig(id) : blConfig),
      lateResult: async (row: TaskRow, outcome: Outcome) => {
        if (!onLateResult) return;
        const { taskId, connectorId, task } = row;
        const result = await valueOf(table, row, outcome).then(
          (value) => ({ value: value as ActionResult }),
          (error: unknown) => {
            // A store's failure is not the task's. Throwing it makes the connector send the result again.
            if (error instanceof ConnectorError) return { error };
            throw error;
          },
        );
        // The hook is not awaited, because the connector's later results wait behind this one.
        (async () => onLateResult({ taskId, connectorId, task, ...result }))().catch((error) =>
          process.emitWarning(`onLateResult: ${error}`),
        );
      },
    };
    setMaxListeners(0, this.#closed.signal);
    this.hub = hub;
    this.#stopServing = serveEachPeer(hub, (peer) => answerCalls(peer, table, host), stopAnswering);
    if (hub.signal.aborted) this.close();
    else hub.signal.addEventListener("abort", () => this.close(), { signal: this.#closed.signal });
  }

  /** Gives `onBulk` the approvals that are new, changed or gone, compared with `known`. */
  sync(connectorId: string, request: SyncRequest, options?: CallOptions): TaskPromise<SyncResult> {
    return this.#call(connectorId, "sync", undefined, { ...request, ...options });
  }

  approve(connectorId: string, request: ActionData & CallOptions, options?: CallOptions): TaskPromise<ActionResult> {
    const { approval, credentials, ...rest } = request ?? {};
    return this.#call(connectorId, "approve", { approval, credentials }, { ...rest, ...options });
  }

  reject(connectorId: string, request: ActionData & CallOptions, options?: CallOptions): TaskPromise<ActionResult> {
    const { approval, credentials, rejectionReason, ...rest } = request ?? {};
    return this.#call(connectorId, "reject", { approval, credentials, rejectionReason }, { ...rest, ...options });
  }

  /** `data` reaches the BL as it is. */
  downloadAttachment(connectorId: string, data: unknown, options?: CallOptions): TaskPromise<Attachment> {
    return this.#call(connectorId, "downloadAttachment", data, { ...options });
  }

  /** Waits for a task that any node started, also before a restart. A late result takes the place of a timeout. */
  async result<Value = ActionResult | SyncResult | Attachment>(
    taskId: string,
    options: CollectOptions = {},
  ): Promise<Value> {
    const open = await this.#table.read<TaskRow>(keys.task(requireTaskId(taskId)));
    // The task's caller may have died between storing the task and sending the ticket.
    const ticket = open && this.#sendTicket(open);
    const collector = new ResultCollector(this.#table, taskId, options);
    const task = await collector.settled(this.#closed.signal, ticket, open?.expiresAt);
    return (await valueOf(this.#table, task, task.late ?? task.outcome)) as Value;
  }

  /** Stores a connector's `blConfig`. Its BL is stopped and initialised with it before any later task. */
  async setBlConfig(connectorId: string, blConfig: Fields): Promise<void> {
    const address = this.hub.to(connectorId);
    if (!isFields(blConfig)) throw invalid("blConfig must be an object.");
    const value = encodeRow(blConfig);
    const { sent } = await this.#mutex.run(connectorId, async () => {
      await this.#storeRetry.run(() => this.#table.replace(keys.blConfig(connectorId), value));
      return { sent: address.enqueue(REFRESH_EVENT) };
    });
    await sent;
  }

  /** Rejects the waiting calls with CLOSED and stops answering connectors. The tasks and the hub go on. */
  close(): void {
    this.#closed.abort();
    this.#storeRetry.stop();
    this.#stopServing();
  }

  #call<Value>(id: string, task: TaskKind, data: unknown, options: Partial<SyncRequest>): TaskPromise<Value> {
    const { taskId = randomUUID() } = options;
    return Object.assign(this.#run({ connectorId: id, task, taskId, data, options }) as Promise<Value>, { taskId });
  }

  async #run(call: TaskCall): Promise<unknown> {
    const { connectorId, task, taskId, options } = call;
    const table = this.#table;
    this.#check(call);
    const known: Approval[] = [];
    const given = (task === "sync" && options.known) || [];
    if (Symbol.iterator in given) for (const approval of given) known.push(approval);
    else for await (const approval of given) known.push(approval);

    const created = this.#create(call, known);
    const ticket = this.#mutex.run(connectorId, async () => ({ sent: this.#sendTicket(await created) }));
    const sent = ticket.then(({ sent }) => sent);
    // If the task cannot be stored, the caller hears that from `created`.
    sent.catch(() => {});
    const row = await created;
    const settled = await new ResultCollector(table, taskId, options, known).settled(
      this.#closed.signal,
      sent,
      row.expiresAt,
    );
    const value = await valueOf(table, settled, row.late ?? settled.outcome);
    if (value instanceof Uint8Array && value.length > 0 && options.taskId === undefined) {
      const removals = partKeysOf(taskId, value.length).map((key) => ({ key, value: null }));
      // The parts expire by themselves if this write fails.
      await table.write(removals).catch(() => {});
    }
    return value;
  }

  /** Everything is checked before the task is stored, so a refused call runs nothing. */
  #check({ connectorId, task, taskId, data, options }: TaskCall): void {
    const { headers = {}, known, onBulk, signal } = options;
    this.hub.to(connectorId);
    requireTaskId(taskId);
    if (this.#closed.signal.aborted) throw new ConnectorError("CLOSED", "The backend was closed. Make a new one.");
    if (signal?.aborted) throw new ConnectorError("ABORTED", "The caller cancelled the task.", { taskId });
    if (!isFields(headers) || Object.values(headers).some((value) => typeof value !== "string")) {
      throw invalid("headers must be an object of strings.");
    }
    if (task === "sync") {
      if (typeof onBulk !== "function") throw invalid("sync needs onBulk, a function that takes the approvals.");
      if (known != null && !isIterable(known)) throw invalid("known must be an array or an iterable of approvals.");
    } else if (task !== "downloadAttachment" && !isFields((data as ActionData).approval?.private)) {
      throw invalid(`${task} needs { approval }, a record that onBulk gave.`);
    }
  }

  /** Stores the task, or finds the one that has this id already. */
  async #create({ connectorId, task, taskId, data, options }: TaskCall, known: readonly Approval[]): Promise<TaskRow> {
    const table = this.#table;
    const { headers = {}, ttlMs = table.retentionMs, signal } = options;
    const keepMs = requirePositive("ttlMs", ttlMs) + table.retentionMs;
    const input = table.row(keys.input(taskId), { data }, keepMs);
    if ((input.value as Uint8Array).length > MAX_INPUT_BYTES) throw invalid("A task's data must be under 15 MiB.");
    const pages = Array.from(pagesOfKnown(known), (page, index) => table.row(keys.known(taskId, index), page, keepMs));
    const order = `${String(Date.now()).padStart(14, "0")}${String(this.#created++ % 1e9).padStart(9, "0")}`;
    const openKey = `${keys.open(connectorId)}${order}:${taskId}`;
    const expiresAt = Date.now() + ttlMs;
    const row: TaskRow = { taskId, task, headers, connectorId, openKey, expiresAt, knownPages: pages.length };
    const first = { ...table.row(keys.task(taskId), row, keepMs), expect: null };
    const writes = [first, input, table.row(openKey, taskId, keepMs), ...pages];
    const callerGaveUp = (): boolean => signal?.aborted || Date.now() >= expiresAt;
    // A write that failed may have been applied, and the connector's next hello would then run the task.
    const stored = await this.#storeRetry
      .run(async () => ((await table.write(writes)) ? row : table.read<TaskRow>(keys.task(taskId))), callerGaveUp)
      .catch((error: SocketGDError) => {
        if (error.code !== "STORE_UNAVAILABLE" || error.delivered === "no") throw error;
        const text = `The task may be stored, and may still run. Collect its result by its id. ${error.message}`;
        throw new ConnectorError(this.#closed.signal.aborted ? "CLOSED" : "OUTCOME_UNKNOWN", text, { taskId });
      });
    if (stored?.connectorId === connectorId && stored.task === task) return stored;
    throw invalid(`The task id "${taskId}" belongs to another task. Use a new one.`);
  }

  async #sendTicket({ connectorId, taskId, task, headers = {}, pulled, outcome }: TaskRow): Promise<void> {
    if (pulled || outcome) return;
    // Observers add headers, such as a trace's. The stored task needs them too, for a connector that restarts.
    let sentHeaders = headers;
    const stopObserving = this.hub.observe({
      accepted: (message) => {
        if (message.event === TICKET_EVENT) sentHeaders = ownHeaders(message.headers);
      },
    });
    const sent = this.hub.to(connectorId).enqueue(TICKET_EVENT, { taskId, task }, { headers });
    stopObserving();
    try {
      await sent;
    } catch (error) {
      const failure = { error: (error as ConnectorError).code, message: (error as Error).message };
      await this.#storeRetry.run(() =>
        this.#table.update(taskId, (row) => !row.pulled && !row.outcome && { outcome: { failure } }),
      );
      return;
    }
    if (Object.keys(sentHeaders).length > Object.keys(headers).length) {
      await this.#table.update(taskId, () => ({ headers: sentHeaders })).catch(() => {});
    }
  }
}

function requireTaskId(taskId: string): string {
  if (typeof taskId === "string" && TASK_ID.test(taskId)) return taskId;
  throw invalid("A task id is 1 to 200 ASCII characters, with no space.");
}
