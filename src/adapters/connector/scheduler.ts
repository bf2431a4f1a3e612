// A Scheduler decides which task starts when, from a controller's start to its stop, and calls the BL's `init` and
// `stop`. It starts at most maxConcurrentTasks at once, and never restarts the BL under a running task.
import { AsyncResource } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import type { MessageInfo, SocketGD } from "../../index.js";
import { interchangeIdOf, withInterchangeId } from "../shared/targets.js";
import { BackendClient } from "./backend-client.js";
import { configForBl } from "./business-logic.js";
import { invalid } from "./errors.js";
import { safeLogger } from "./logging.js";
import { hashOf } from "./records.js";
import { TaskRunner, type TaskRunnerHost } from "./task-runner.js";
import type { Fields, InitOptions } from "./types.js";
import { MAX_LISTED_TICKETS, ownHeaders, REFRESH_EVENT, TICKET_EVENT, WIRE_VERSION, type Ticket } from "./wire.js";

const DRAIN_POLL_MS = 10;
/** A drain waits this long for a link that is down, and then for confirmations and overdue work. */
const DRAIN_GRACE_MS = 2000;

interface WaitingTask {
  readonly ticket: Ticket;
  /** The task runs in the async context of its ticket's handler, or in the scheduler's if a hello listed it. */
  readonly scope: AsyncResource;
}

export class Scheduler {
  /** Waiting tasks are kept only in memory, because the backend lists the open tasks again at each hello. */
  private waiting = new Map<string, WaitingTask>();
  private readonly scope = new AsyncResource("socketgd.connector");
  private readonly running = new Set<string>();
  private readonly backend: BackendClient;
  private readonly runner: TaskRunner;
  private readonly halted = new AbortController();
  private open = false;
  /** No task starts while a hello is unanswered, since its answer may change the config. */
  private openHellos = 0;
  private ticketsLeftOut = false;
  /** The backend's config is kept with the hash that it had before the BL could write to it. */
  private blConfig: { hash: string; fields?: Fields } = { hash: "" };
  /** This is the BL's last `init`, unless it failed. */
  private initialised: { hash: string; config: Promise<InitOptions["config"]> } | undefined;

  constructor(
    private readonly channel: SocketGD,
    private readonly host: Omit<TaskRunnerHost, "backend" | "ready">,
  ) {
    this.backend = new BackendClient(channel, host.log);
    // What the BL makes in `init` serves every task, so it must not inherit the context of the one that set it off.
    const ready = this.scope.bind(() => this.initialise());
    this.runner = new TaskRunner({ ...host, backend: this.backend, ready });
  }

  /** Returns false if the scheduler was halted before the BL was initialised. */
  async start(blConfigWaitMs: number): Promise<boolean> {
    this.channel.handle(TICKET_EVENT, this.takeTicket).handle(REFRESH_EVENT, this.refresh);
    this.channel.events.on("reset", this.refresh);
    let timer: NodeJS.Timeout | undefined;
    await new Promise((resolve) => {
      if (Number.isFinite(blConfigWaitMs)) timer = setTimeout(resolve, blConfigWaitMs);
      void this.sendHello().then(resolve);
    });
    clearTimeout(timer);
    if (this.halted.signal.aborted) return false;
    await this.initialise();
    return (this.open = true);
  }

  startWaiting(): void {
    if (!this.open || this.halted.signal.aborted || this.openHellos > 0) return;
    // A new config restarts the BL, which must not happen under a running task.
    if (this.running.size > 0 && this.initialised && this.initialised.hash !== this.blConfig.hash) return;
    for (const [taskId, { ticket, scope }] of this.waiting) {
      if (this.running.size >= this.host.config.controllerConfig.maxConcurrentTasks) return;
      this.waiting.delete(taskId);
      if (this.running.has(taskId) || [...this.runner.reports.values()].includes(taskId)) continue;
      this.running.add(taskId);
      // This loop runs in the async context and under the correlation id of whichever task ended last.
      const interchangeId = interchangeIdOf({ headers: ticket.headers, key: taskId });
      const run = (): Promise<void> => withInterchangeId(interchangeId, () => this.runner.run(ticket));
      void scope.runInAsyncScope(run).finally(() => {
        this.running.delete(taskId);
        this.startWaiting();
      });
    }
    if (this.ticketsLeftOut) void this.sendHello();
  }

  halt(): void {
    this.halted.abort();
  }

  async drain(): Promise<void> {
    const { runner, channel } = this;
    this.halt();
    for (let connectedAt = Date.now(); this.running.size > 0; await sleep(DRAIN_POLL_MS)) {
      if (channel.stats().connected) connectedAt = Date.now();
      else if (Date.now() - connectedAt > DRAIN_GRACE_MS) runner.stopWaiting();
    }
    const deadline = Date.now() + DRAIN_GRACE_MS;
    while (runner.reports.size + runner.overdue.size > 0 && Date.now() < deadline) await sleep(DRAIN_POLL_MS);
    if (this.initialised) await this.host.connector.stop();
  }

  close(): void {
    this.halt();
    this.runner.stopWaiting();
    this.backend.closed = true;
    this.channel.off(TICKET_EVENT, this.takeTicket).off(REFRESH_EVENT, this.refresh);
    this.channel.events.off("reset", this.refresh);
  }

  private readonly takeTicket = (given: Ticket | undefined, { headers }: MessageInfo): void => {
    if (typeof given?.taskId !== "string" || typeof given.task !== "string") throw invalid("The ticket is malformed.");
    const { taskId, task } = given;
    const ticket = { taskId, task, headers: ownHeaders(headers) };
    if (this.waiting.size >= MAX_LISTED_TICKETS) this.ticketsLeftOut = true;
    else this.waiting.set(taskId, { ticket, scope: new AsyncResource("socketgd.connector.task") });
    this.startWaiting();
  };

  private readonly refresh = (): void => void this.sendHello();

  private async sendHello(): Promise<void> {
    const { signal } = this.halted;
    this.openHellos++;
    this.ticketsLeftOut = false;
    try {
      const { blConfig, tickets } = await this.backend.call("hello", { version: WIRE_VERSION }, { signal });
      this.blConfig = blConfig ? { hash: hashOf(blConfig), fields: blConfig } : { hash: "" };
      this.ticketsLeftOut ||= tickets.length >= MAX_LISTED_TICKETS;
      const listed = tickets.map((ticket) => [ticket.taskId, { ticket, scope: this.scope }] as const);
      this.waiting = new Map([...listed, ...this.waiting]);
    } catch (err) {
      // The count stays up: a connector that the backend does not accept runs nothing.
      if (!signal.aborted) this.host.log.error({ err }, "The backend did not accept this connector's hello.");
      return;
    }
    this.openHellos--;
    this.startWaiting();
  }

  /** Calls `init`, unless it has run with the present config. After a failure, the next task tries again. */
  private initialise(): Promise<InitOptions["config"]> {
    const { connector, config: whole, blLog, secrets } = this.host;
    const { hash, fields = whole.blConfig } = this.blConfig;
    const previous = this.initialised;
    if (previous?.hash === hash) return previous.config;
    const config = configForBl(whole, fields);
    const init = async (): Promise<InitOptions["config"]> => {
      if (previous) await connector.stop();
      await connector.init({ config, logger: safeLogger(blLog, () => [...secrets].flat()) });
      return config;
    };
    this.initialised = { hash, config: init() };
    this.initialised.config.catch(() => (this.initialised = undefined));
    return this.initialised.config;
  }
}
