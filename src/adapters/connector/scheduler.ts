import { AsyncResource } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import type { MessageInfo, SocketGD } from "../../index.js";
import { interchangeIdOf, withInterchangeId } from "../delivery/targets.js";
import { configForBl } from "./business-logic.js";
import { safeLogger } from "./logging.js";
import { hashOf } from "./records.js";
import { TaskRunner, type RunnerParts } from "./task-runner.js";
import type { Fields, InitOptions } from "./types.js";
import { Uplink } from "./uplink.js";
import { MAX_LISTED_TICKETS, ownHeaders, REFRESH_EVENT, TICKET_EVENT, WIRE_VERSION, type Ticket } from "./wire.js";

const DRAIN_POLL_MS = 10;
/** How long a drain waits for a link that is down, and then for confirmations and overdue work. */
const DRAIN_GRACE_MS = 2000;

interface Waiting {
  readonly ticket: Ticket;
  /** The async context that the ticket's handler had. A task that a hello listed has the scheduler's own. */
  readonly scope: AsyncResource;
}

/** One run of a controller: which task starts when, and the BL's life around them. */
export class Scheduler {
  /** Only in memory: the backend lists the open tasks again at each hello. */
  private waiting = new Map<string, Waiting>();
  private readonly scope = new AsyncResource("socketgd.connector");
  private readonly running = new Set<string>();
  private readonly uplink: Uplink;
  private readonly runner: TaskRunner;
  private readonly halted = new AbortController();
  private open = false;
  /** No task starts while a hello is unanswered, since its answer may change the config. */
  private greetings = 0;
  private ticketsLeftOut = false;
  /** From the backend, with the hash that it had before the BL could write to it. */
  private blConfig: { hash: string; fields?: Fields } = { hash: "" };
  /** The BL's last `init`, unless it failed. */
  private initialised: { hash: string; config: Promise<InitOptions["config"]> } | undefined;

  constructor(
    private readonly channel: SocketGD,
    private readonly parts: Omit<RunnerParts, "uplink" | "ready">,
  ) {
    this.uplink = new Uplink(channel, parts.log);
    // What the BL makes in `init` serves every task, so it must not inherit the context of the one that set it off.
    const ready = this.scope.bind(() => this.initialise());
    this.runner = new TaskRunner({ ...parts, uplink: this.uplink, ready });
  }

  /** False if it was halted before the BL was initialised. */
  async start(blConfigWaitMs: number): Promise<boolean> {
    this.channel.handle(TICKET_EVENT, this.takeTicket).handle(REFRESH_EVENT, this.refresh);
    this.channel.events.on("reset", this.refresh);
    let timer: NodeJS.Timeout | undefined;
    await new Promise((resolve) => {
      if (Number.isFinite(blConfigWaitMs)) timer = setTimeout(resolve, blConfigWaitMs);
      void this.greet().then(resolve);
    });
    clearTimeout(timer);
    if (this.halted.signal.aborted) return false;
    await this.initialise();
    return (this.open = true);
  }

  pump(): void {
    if (!this.open || this.halted.signal.aborted || this.greetings > 0) return;
    // A new config restarts the BL, which must not happen under a running task.
    if (this.running.size > 0 && this.initialised && this.initialised.hash !== this.blConfig.hash) return;
    for (const [taskId, { ticket, scope }] of this.waiting) {
      if (this.running.size >= this.parts.config.controllerConfig.maxConcurrentTasks) return;
      this.waiting.delete(taskId);
      if (this.running.has(taskId) || [...this.runner.reports.values()].includes(taskId)) continue;
      this.running.add(taskId);
      // Whatever ended last calls pump, and neither its async context nor its correlation id is this task's.
      const interchangeId = interchangeIdOf({ headers: ticket.headers, key: taskId });
      const run = (): Promise<void> => withInterchangeId(interchangeId, () => this.runner.run(ticket));
      void scope.runInAsyncScope(run).finally(() => {
        this.running.delete(taskId);
        this.pump();
      });
    }
    if (this.ticketsLeftOut) void this.greet();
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
    if (this.initialised) await this.parts.connector.stop();
  }

  close(): void {
    this.halt();
    this.runner.stopWaiting();
    this.uplink.closed = true;
    this.channel.off(TICKET_EVENT, this.takeTicket).off(REFRESH_EVENT, this.refresh);
    this.channel.events.off("reset", this.refresh);
  }

  private readonly takeTicket = ({ taskId, task }: Ticket, { headers }: MessageInfo): void => {
    const ticket = { taskId, task, headers: ownHeaders(headers) };
    if (this.waiting.size >= MAX_LISTED_TICKETS) this.ticketsLeftOut = true;
    else this.waiting.set(taskId, { ticket, scope: new AsyncResource("socketgd.connector.task") });
    this.pump();
  };

  private readonly refresh = (): void => void this.greet();

  private async greet(): Promise<void> {
    const { signal } = this.halted;
    this.greetings++;
    this.ticketsLeftOut = false;
    try {
      const { blConfig, tickets } = await this.uplink.call("hello", { version: WIRE_VERSION }, { signal });
      this.blConfig = blConfig ? { hash: hashOf(blConfig), fields: blConfig } : { hash: "" };
      this.ticketsLeftOut ||= tickets.length >= MAX_LISTED_TICKETS;
      const listed = tickets.map((ticket) => [ticket.taskId, { ticket, scope: this.scope }] as const);
      this.waiting = new Map([...listed, ...this.waiting]);
    } catch (err) {
      // The count stays up: a connector that the backend does not accept runs nothing.
      if (!signal.aborted) this.parts.log.error({ err }, "The backend did not accept this connector's hello.");
      return;
    }
    this.greetings--;
    this.pump();
  }

  /** Calls `init`, unless it has run with the present config. After a failure, the next task tries again. */
  private initialise(): Promise<InitOptions["config"]> {
    const { connector, config: whole, blLog, secrets } = this.parts;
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
