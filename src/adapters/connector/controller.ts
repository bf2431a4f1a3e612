// A ConnectorController starts and stops a BL, watches the process's memory, and tells observers what happens. Each
// start makes a new Scheduler, and every line that the controller logs has its secrets hidden.
import { join } from "node:path";
import pino from "pino";
import type { SocketGD } from "../../index.js";
import { storeOf } from "../shared/targets.js";
import { ActionRunner } from "./actions.js";
import { requireConnector } from "./business-logic.js";
import { validateConfig, type ConnectorConfig, type ValidConfig } from "./config.js";
import { invalid } from "./errors.js";
import { safeLogger } from "./logging.js";
import { Scheduler } from "./scheduler.js";
import { secretValuesOf } from "./secrets.js";
import type { Anything, BlLogger, Connector, ControllerEvent, Logger } from "./types.js";

export const EXIT_MEMORY_DRAINED = 3;
export const EXIT_MEMORY_EXCEEDED = 4;

const BYTES_PER_MB = 1024 * 1024;
const LOG_LEVELS: Partial<Record<ControllerEvent["type"], keyof Logger>> = {
  "task-progress": "debug",
  "task-failed": "warn",
  "record-skipped": "warn",
};

export interface ControllerOptions {
  /** This is the BL, or the module that exports it. */
  readonly connector: Connector | { readonly default: Connector };
  readonly channel: SocketGD<Anything, Anything>;
  readonly config?: ConnectorConfig;
  /** The default writes warnings and errors to standard output. */
  readonly logger?: Logger;
  /** `separateBlLog` puts bl.log here. The default is the working directory. */
  readonly logDirectory?: string;
  /** `start` waits this long for the backend's `blConfig` when `config` has none. The default is 2000. */
  readonly blConfigWaitMs?: number;
  /** This function is called at a memory limit. The default is `process.exit`. */
  readonly exit?: (code: number) => unknown;
}

/** This is the connector's end, which runs the backend's tasks on a BL. */
export class ConnectorController {
  readonly channel: SocketGD;
  readonly #options: ControllerOptions;
  readonly #config: ValidConfig;
  readonly #logger: Logger;
  readonly #log: BlLogger;
  readonly #secrets = new Set<readonly string[]>();
  readonly #listeners = new Set<(event: ControllerEvent) => unknown>();
  #scheduler: Scheduler | undefined;
  #starting: Promise<void> | undefined;
  #stopping: Promise<void> | undefined;
  #memoryTimer: NodeJS.Timeout | undefined;
  #blLogFile: ReturnType<typeof pino.destination> | undefined;

  constructor(options: ControllerOptions) {
    if (typeof options?.channel?.handle !== "function") throw invalid("Pass a SocketGD as the channel option.");
    this.channel = options.channel;
    this.#options = options;
    this.#config = validateConfig(options.config ?? {});
    this.#secrets.add(secretValuesOf(this.#config));
    this.#logger = options.logger ?? pino({ level: "warn" });
    this.#log = safeLogger(this.#logger, () => this.#hidden());
  }

  /** Returns the function that removes the listener. */
  observe(listener: (event: ControllerEvent) => unknown): () => void {
    if (typeof listener !== "function") throw invalid("The listener must be a function.");
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Checks the BL, calls its `init`, and starts to take tasks. */
  async start(): Promise<void> {
    if (this.#stopping) await this.#stopping;
    return (this.#starting ??= this.#start().catch((error: unknown) => {
      this.#release();
      throw error;
    }));
  }

  /** Takes no more tasks, finishes the running ones, and calls the BL's `stop`. The channel stays open. */
  stop(): Promise<void> {
    return this.#drain("stop");
  }

  async #start(): Promise<void> {
    const { channel } = this;
    const config = this.#config;
    const connector = requireConnector(this.#options.connector);
    const actions = await ActionRunner.open(storeOf(channel), channel.name);
    this.#scheduler = new Scheduler(channel, {
      connector,
      config,
      actions,
      log: this.#log,
      blLog: this.#openBlLog(),
      secrets: this.#secrets,
      notify: (event) => this.#notify(event),
    });
    if (this.#stopping) return;
    if (!(await this.#scheduler.start(config.blConfig ? 0 : (this.#options.blConfigWaitMs ?? 2000)))) return;
    this.#memoryTimer = setInterval(() => this.#checkMemory(), config.controllerConfig.monitorMemoryInterval).unref();
    this.#notify({ type: "started" });
    this.#scheduler.startWaiting();
  }

  #drain(reason: "stop" | "memory"): Promise<void> {
    if (!this.#starting) return Promise.resolve();
    return (this.#stopping ??= this.#stop(reason).finally(() => (this.#stopping = undefined)));
  }

  async #stop(reason: string): Promise<void> {
    this.#scheduler?.halt();
    await this.#starting?.catch(() => {});
    if (!this.#memoryTimer) return this.#release();
    this.#notify({ type: "draining", detail: { reason } });
    try {
      await this.#scheduler?.drain();
    } finally {
      this.#release();
      this.#notify({ type: "stopped" });
    }
  }

  #release(): void {
    clearInterval(this.#memoryTimer);
    this.#scheduler?.close();
    this.#blLogFile?.end();
    this.#scheduler = this.#starting = this.#memoryTimer = this.#blLogFile = undefined;
  }

  #openBlLog(): Logger {
    if (!this.#config.controllerConfig.separateBlLog) return this.#logger;
    const dest = join(this.#options.logDirectory ?? ".", "bl.log");
    const file = (this.#blLogFile = pino.destination({ dest, mkdir: true, sync: true }));
    // A BL may go on logging after it was stopped.
    return pino({}, { write: (line) => void (this.#blLogFile === file && file.write(line)) });
  }

  #checkMemory(): void {
    const { memoryMaxLowerLimit, memoryMaxUpperLimit } = this.#config.controllerConfig;
    const { exit = (code) => process.exit(code) } = this.#options;
    const rssMb = Math.round(process.memoryUsage.rss() / BYTES_PER_MB);
    if (rssMb > memoryMaxUpperLimit) {
      this.#log.error({ rssMb, memoryMaxUpperLimit }, "Memory is over the upper limit: exiting at once.");
      clearInterval(this.#memoryTimer);
      exit(EXIT_MEMORY_EXCEEDED);
    } else if (rssMb > memoryMaxLowerLimit && !this.#stopping) {
      this.#log.warn({ rssMb, memoryMaxLowerLimit }, "Memory is over the lower limit: finishing tasks, then exiting.");
      void this.#drain("memory")
        .catch((error: unknown) => this.#log.error({ err: error }, "The connector did not stop cleanly."))
        .then(() => exit(EXIT_MEMORY_DRAINED));
    }
  }

  #hidden(): string[] {
    return [...this.#secrets].flat();
  }

  #notify(event: ControllerEvent): void {
    const { type, taskId, task, error, detail } = event;
    const fields = { taskId, task, ...detail, ...(error && { error: error.error, message: error.message }) };
    this.#log[LOG_LEVELS[type] ?? "info"](fields, type);
    const complain = (err: unknown): void => this.#log.error({ err }, "An observer of the controller threw.");
    for (const listener of [...this.#listeners]) (async () => listener(event))().catch(complain);
  }
}
