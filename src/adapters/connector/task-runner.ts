// A TaskRunner takes a task from its ticket to its result: it pulls the input, calls the BL, and reports the outcome. A
// task that passes taskTimeout is reported as failed and frees its slot, and its real outcome follows as a late one.
import { setMaxListeners } from "node:events";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import type { ActionRunner } from "./actions.js";
import { sendAttachment } from "./attachment.js";
import type { BackendClient } from "./backend-client.js";
import type { ValidConfig } from "./config.js";
import { ConnectorError, errorOf } from "./errors.js";
import { safeLogger } from "./logging.js";
import { RecordMaker } from "./records.js";
import { allValuesOf, failureOf, systemValuesOf } from "./secrets.js";
import { SyncRun } from "./sync.js";
import type { TaskContext } from "./task-context.js";
import type { ActionData, Connector, ControllerEvent, Fields, InitOptions, Logger } from "./types.js";
import { newSealKey, unseal, type Outcome, type Ticket } from "./wire.js";

export interface TaskRunnerHost {
  readonly connector: Connector;
  readonly config: ValidConfig;
  readonly backend: Pick<BackendClient, "call" | "sendProgress">;
  readonly actions: Pick<ActionRunner, "run" | "journalId">;
  readonly log: Logger;
  readonly blLog: Logger;
  /** No log may show a value while it is in one of these lists. */
  readonly secrets: Set<readonly string[]>;
  /** Resolves with the BL's config once its `init` has run. */
  ready(): Promise<InitOptions["config"]>;
  notify(event: ControllerEvent): void;
}

export class TaskRunner {
  /** This map holds each result that the backend has not confirmed, with its task's id. */
  readonly reports = new Map<Promise<unknown>, string>();
  /** This set holds the work that goes on after its task timed out. */
  readonly overdue = new Set<Promise<unknown>>();
  private readonly abandon = new AbortController();
  private readonly actionPullMutex = new KeyedMutex();
  private readonly records: RecordMaker;
  private readonly systemValues: string[];

  constructor(private readonly host: TaskRunnerHost) {
    this.records = new RecordMaker(host.config.controllerConfig);
    this.systemValues = systemValuesOf(host.config.systemConfig);
    setMaxListeners(0, this.abandon.signal);
  }

  /** Ends the tasks that wait for the backend. They stay open there, and run at the next start. */
  stopWaiting(): void {
    this.abandon.abort();
  }

  /** Resolves when the task no longer needs its slot. */
  async run(ticket: Ticket): Promise<void> {
    const { backend, actions, log } = this.host;
    const { taskId, headers } = ticket;
    const { signal } = this.abandon;
    const key = newSealKey();
    try {
      const pulling = backend.call("pull", { taskId, journalId: actions.journalId, key }, { headers, signal });
      // Actions line up in the order of their tickets, even if an earlier one's pull has to be sent again.
      const isAction = ticket.task === "approve" || ticket.task === "reject";
      const [pulled] = await Promise.all([pulling, isAction && this.actionPullMutex.run("", () => pulling)]);
      if (pulled) await this.supervise(ticket, unseal(pulled.sealed, key), pulled.inherited);
    } catch (error) {
      if (signal.aborted) return;
      log.error({ taskId, err: error }, "A task could not be pulled.");
      this.report(ticket, { failure: failureOf(error, this.systemValues) }, false);
    }
  }

  private async supervise(ticket: Ticket, input: Fields, inherited: boolean): Promise<void> {
    const { config, backend, secrets, notify, log } = this.host;
    const { taskTimeout, taskProgressInterval } = config.controllerConfig;
    const { taskId, headers } = ticket;
    const credentials = allValuesOf(input.data?.credentials);
    const timeout = new AbortController();
    const progress: Fields = {};
    const startedAt = performance.now();
    const hidden = (): string[] => [...credentials, ...[...secrets].flat()];
    secrets.add(credentials);
    notify({ type: "task-started", ...ticket });

    const ticker = setInterval(() => {
      const detail = { ...progress, elapsedMs: Math.round(performance.now() - startedAt) };
      notify({ type: "task-progress", ...ticket, detail });
      backend.sendProgress({ taskId, ...detail }, headers);
    }, taskProgressInterval);
    let timer: NodeJS.Timeout | undefined;
    const timedOut = new Promise<undefined>((resolve) => (timer = setTimeout(resolve, taskTimeout, undefined)));

    let abandoned = false;
    const work = this.perform(ticket, input, inherited, { signal: timeout.signal, progress, hidden })
      .then(
        (value): Outcome => ({ value }),
        (error): Outcome => {
          const aborted = error?.code === "ABORTED" || error?.name === "AbortError" || error === timeout.signal.reason;
          abandoned = aborted && (timeout.signal.aborted || this.abandon.signal.aborted);
          if (!abandoned) log.debug({ taskId, err: error }, "A task threw.");
          return { failure: failureOf(error, [...hidden(), ...this.systemValues]) };
        },
      )
      .finally(() => secrets.delete(credentials));
    const outcome = await Promise.race([work, timedOut]);
    clearInterval(ticker);
    clearTimeout(timer);
    if (outcome) return abandoned ? undefined : this.report(ticket, outcome, false);

    const message = `The task took longer than taskTimeout (${taskTimeout} ms). An action may still take effect.`;
    timeout.abort(new ConnectorError("TASK_TIMEOUT", message));
    this.report(ticket, { failure: { error: "TASK_TIMEOUT", message } }, false);
    const late = work.then((result) => {
      this.overdue.delete(late);
      if (!abandoned && result.failure?.error !== "TASK_OVER") this.report(ticket, result, true);
    });
    this.overdue.add(late);
  }

  private async perform(
    ticket: Ticket,
    input: Fields,
    inherited: boolean,
    { signal, progress, hidden }: { signal: AbortSignal; progress: Fields; hidden: () => string[] },
  ): Promise<Fields> {
    const { connector, config, backend, actions, blLog, ready, notify } = this.host;
    const { taskId, task, headers = {} } = ticket;
    const logger = safeLogger(blLog, hidden, { taskId });
    const context: TaskContext = {
      connector,
      settings: config.controllerConfig,
      records: this.records,
      options: { config: await ready(), logger, taskId, signal, headers: { ...headers } },
      progress,
      call: (name, request) =>
        backend.call(name, { ...request, taskId } as never, { headers, signal: this.abandon.signal }),
      failureOf: (thrown) => failureOf(thrown, [...hidden(), ...this.systemValues]),
      skipped: (detail) => {
        const error = new ConnectorError("BAD_RECORD", detail.message, { taskId });
        notify({ type: "record-skipped", ...ticket, error, detail });
      },
    };
    if (task === "sync") return new SyncRun(context).run(input.knownPages);
    if (task === "downloadAttachment") return sendAttachment(context, input.data);
    if (task === "approve" || task === "reject") return actions.run(context, task, input.data as ActionData, inherited);
    throw new ConnectorError("UNKNOWN_TASK", `This connector has no task "${String(task)}". Upgrade its socketgd.`);
  }

  private report(ticket: Ticket, outcome: Outcome, late: boolean): void {
    const { backend, notify, log } = this.host;
    const { taskId, headers } = ticket;
    const sent = backend
      .call("result", { taskId, outcome, late }, { headers })
      .catch((error) => log.warn({ taskId, code: error.code }, "A result is unconfirmed; the next start sees to it."))
      .finally(() => this.reports.delete(sent));
    this.reports.set(sent, taskId);
    const lateness = late ? { late } : {};
    if (outcome.failure) {
      const { error, message } = outcome.failure;
      notify({ type: "task-failed", ...ticket, error: errorOf({ error, message }, taskId), detail: lateness });
    } else {
      const { approval: _record, skippedRecords: _reportedOneByOne, ...detail } = outcome.value;
      notify({ type: "task-succeeded", ...ticket, detail: { ...detail, ...lateness } });
    }
  }
}
