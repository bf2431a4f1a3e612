import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { Headers, SocketGD, SocketGDError } from "../../index.js";
import type { Hub } from "../../server/index.js";
import { encodeRow } from "../delivery/encoding.js";
import { Persistence } from "../delivery/persist.js";
import { Turns } from "../delivery/turns.js";
import { Collector, partKeysOf, valueOf, type CollectOptions } from "./collector.js";
import { Desk, type DeskParts } from "./desk.js";
import { ConnectorError, invalid } from "./errors.js";
import { isFields } from "./records.js";
import { keys, TaskTable, type TaskRow } from "./task-table.js";
import type { ActionData, ActionResult, Anything, Approval, Fields, SyncResult, TaskKind } from "./types.js";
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
  readonly value?: ActionResult | SyncResult | Uint8Array;
  readonly error?: ConnectorError;
}

export interface BackendOptions {
  /** For connectors that `setBlConfig` has given none. */
  readonly blConfig?: Fields | ((connectorId: string) => Fields | undefined | PromiseLike<Fields | undefined>);
  /** Called, on the node that holds the connector's socket, with a result that came after TASK_TIMEOUT. */
  readonly onLateResult?: (result: LateResult) => unknown;
  /** How long a result is kept, and the default `ttlMs`. Default: 7 days. */
  readonly retentionMs?: number;
  /** Default: 256 MiB. */
  readonly maxAttachmentBytes?: number;
}

export interface CallOptions extends Omit<CollectOptions, "onBulk"> {
  /** A second call with the same id starts nothing, and gets the first one's result. Default: a UUID. */
  readonly taskId?: string;
  readonly headers?: Readonly<Headers>;
  /** How long the task may wait for the connector to take it. */
  readonly ttlMs?: number;
}

export interface SyncRequest extends CallOptions {
  /** The approvals that the backend holds from this connector. */
  readonly known?: Iterable<Approval> | AsyncIterable<Approval>;
  readonly onBulk: (approvals: Approval[]) => unknown;
}

export type TaskPromise<Value> = Promise<Value> & { readonly taskId: string };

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

/** The backend's end. Make one on every node of the hub, whether it calls connectors or only holds their sockets. */
export class ConnectorBackend {
  readonly hub: Hub;
  readonly #table: TaskTable;
  readonly #closed = new AbortController();
  readonly #serve: (peer: SocketGD) => void;
  readonly #persistence = new Persistence((error) => process.emitWarning(error));
  /** By connector. Tickets and configs leave in the order of the calls, whichever write the store answers first. */
  readonly #turns = new Turns();
  #created = 0;

  constructor(hub: Hub<Anything, Anything>, options: BackendOptions = {}) {
    if (typeof hub?.peers !== "function") throw invalid("Pass the hub that createHub returned.");
    const { blConfig, onLateResult, retentionMs = DEFAULT_RETENTION_MS, maxAttachmentBytes = 256 * MIB } = options;
    const table = (this.#table = new TaskTable(hub.store, requirePositive("retentionMs", retentionMs)));
    const parts: DeskParts = {
      table,
      maxAttachmentBytes: requirePositive("maxAttachmentBytes", maxAttachmentBytes),
      blConfigOf: async (id) =>
        (await table.read<Fields>(keys.blConfig(id))) ?? (typeof blConfig === "function" ? blConfig(id) : blConfig),
      lateResult: async (row: TaskRow, outcome: Outcome) => {
        if (!onLateResult) return;
        const { taskId, connectorId, task } = row;
        const result = await valueOf(table, row, outcome).then(
          (value) => ({ value: value as ActionResult }),
          (error: unknown) => {
            // A store's failure is not the task's. Thrown, it makes the connector send the result again.
            if (error instanceof ConnectorError) return { error };
            throw error;
          },
        );
        // Not awaited: the connector's later results wait behind this one.
        (async () => onLateResult({ taskId, connectorId, task, ...result }))().catch((error) =>
          process.emitWarning(`onLateResult: ${error}`),
        );
      },
    };
    setMaxListeners(0, this.#closed.signal);
    this.hub = hub;
    this.#serve = (peer) => Desk.serve(peer, parts);
    hub.on("peer", this.#serve).peers().forEach(this.#serve);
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
  downloadAttachment(connectorId: string, data: unknown, options?: CallOptions): TaskPromise<Uint8Array> {
    return this.#call(connectorId, "downloadAttachment", data, { ...options });
  }

  /** Waits for a task that any node started, also before a restart. A late result takes the place of a timeout. */
  async result<Value = ActionResult | SyncResult | Uint8Array>(
    taskId: string,
    options: CollectOptions = {},
  ): Promise<Value> {
    const open = await this.#table.read<TaskRow>(keys.task(requireTaskId(taskId)));
    // Its caller may have died between storing it and sending the ticket.
    if (open && !open.pulled && !open.outcome) await this.#sendTicket(open);
    const task = await new Collector(this.#table, taskId, options).settled(this.#closed.signal, open?.expiresAt);
    return (await valueOf(this.#table, task, task.late ?? task.outcome)) as Value;
  }

  /** Stores a connector's `blConfig`. Its BL is stopped and initialised with it before any later task. */
  async setBlConfig(connectorId: string, blConfig: Fields): Promise<void> {
    const address = this.hub.to(connectorId);
    if (!isFields(blConfig)) throw invalid("blConfig must be an object.");
    const value = encodeRow(blConfig);
    const { sent } = await this.#turns.take(connectorId, async () => {
      await this.#persistence.run(() => this.#table.replace(keys.blConfig(connectorId), value));
      return { sent: address.enqueue(REFRESH_EVENT) };
    });
    await sent;
  }

  /** Rejects the waiting calls with CLOSED and stops answering connectors. The tasks and the hub go on. */
  close(): void {
    this.#closed.abort();
    this.#persistence.stop();
    this.hub.off("peer", this.#serve).peers().forEach(Desk.leave);
  }

  #call<Value>(id: string, task: TaskKind, data: unknown, options: Partial<SyncRequest>): TaskPromise<Value> {
    const { taskId = randomUUID() } = options;
    return Object.assign(this.#run(id, task, taskId, data, options) as Promise<Value>, { taskId });
  }

  async #run(
    id: string,
    task: TaskKind,
    taskId: string,
    data: unknown,
    options: Partial<SyncRequest>,
  ): Promise<unknown> {
    const table = this.#table;
    this.#check(id, task, taskId, data, options);
    const known: Approval[] = [];
    const given = (task === "sync" && options.known) || [];
    if (Symbol.iterator in given) for (const approval of given) known.push(approval);
    else for await (const approval of given) known.push(approval);

    const created = this.#create(id, task, taskId, data, known, options);
    const ticketed = this.#turns.take(id, async () => {
      const row = await created;
      return { sent: row.outcome || row.pulled ? undefined : this.#sendTicket(row) };
    });
    const [row, { sent }] = await Promise.all([created, ticketed]);
    await sent;
    const settled = await new Collector(table, taskId, options, known).settled(this.#closed.signal, row.expiresAt);
    const value = await valueOf(table, settled, row.late ?? settled.outcome);
    if (value instanceof Uint8Array && value.length > 0 && options.taskId === undefined) {
      const removals = partKeysOf(taskId, value.length).map((key) => ({ key, value: null }));
      // They expire by themselves if this fails.
      await table.write(removals).catch(() => {});
    }
    return value;
  }

  /** Everything is checked before the task is stored, so a refused call runs nothing. */
  #check(id: string, task: TaskKind, taskId: string, data: unknown, options: Partial<SyncRequest>): void {
    const { headers = {}, known, onBulk, signal } = options;
    this.hub.to(id);
    requireTaskId(taskId);
    if (this.#closed.signal.aborted) throw new ConnectorError("CLOSED", "The backend was closed. Make a new one.");
    if (signal?.aborted) throw new ConnectorError("ABORTED", "The caller cancelled the task.", { taskId });
    if (!isFields(headers) || Object.values(headers).some((value) => typeof value !== "string")) {
      throw invalid("headers must be an object of strings.");
    }
    if (task === "sync") {
      if (typeof onBulk !== "function") throw invalid("sync needs onBulk, a function that takes the approvals.");
      const iterable =
        typeof known === "object" && known && (Symbol.iterator in known || Symbol.asyncIterator in known);
      if (known != null && !iterable) throw invalid("known must be an array or an iterable of approvals.");
    } else if (task !== "downloadAttachment" && !isFields((data as ActionData).approval?.private)) {
      throw invalid(`${task} needs { approval }, a record that onBulk gave.`);
    }
  }

  /** Stores the task, or finds the one that has this id already. */
  async #create(
    connectorId: string,
    task: TaskKind,
    taskId: string,
    data: unknown,
    known: readonly Approval[],
    { headers = {}, ttlMs = this.#table.retentionMs, signal }: CallOptions,
  ): Promise<TaskRow> {
    const table = this.#table;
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
    // A write that failed may have been applied, and the connector's next hello would then run the task.
    const stored = await this.#persistence
      .run(async () => ((await table.write(writes)) ? row : table.read<TaskRow>(keys.task(taskId))), signal)
      .catch((error: SocketGDError) => {
        if (error.code !== "STORE_UNAVAILABLE" || error.delivered === "no") throw error;
        const text = `The task may be stored, and may still run. Collect its result by its id. ${error.message}`;
        throw new ConnectorError(this.#closed.signal.aborted ? "CLOSED" : "OUTCOME_UNKNOWN", text, { taskId });
      });
    if (stored?.connectorId === connectorId && stored.task === task) return stored;
    throw invalid(`The task id "${taskId}" belongs to another task. Use a new one.`);
  }

  async #sendTicket({ connectorId, taskId, task, headers = {} }: TaskRow): Promise<void> {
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
      await this.#persistence.run(() =>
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
