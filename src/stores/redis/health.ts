import { errorMonitor, type EventEmitter } from "node:events";
import type { SocketGDError } from "../../protocol/errors.js";
import { asFailure, cannotConnect, reasonOf } from "./failures.js";
import type { Problems } from "../problems.js";
import type { Client } from "./topology.js";

const RECHECK_MS = 1000;

export interface HealthHost {
  /** Runs the script and changes nothing. */
  probe(): Promise<unknown>;
  evictionWarnings(): Promise<SocketGDError[]>;
}

/** Reports a Redis that cannot be used, without waiting for a call to fail, and notices when it can be again. */
export class Health {
  private isWatching = false;
  private isChecking = false;
  private wasReady = false;
  /** Redis did not answer `warnings`, which nobody calls twice. */
  private owesWarnings = false;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly client: Client,
    private readonly problems: Problems,
    private readonly host: HealthHost,
  ) {}

  start(): void {
    if (this.isWatching) return;
    this.isWatching = true;
    this.wasReady = this.client.status === "ready";
    this.setListeners("on");
    void this.check();
  }

  stop(): void {
    this.isWatching = false;
    this.setListeners("off");
    clearTimeout(this.timer);
    this.timer = undefined;
    this.problems.end("connection");
  }

  async warnings(): Promise<SocketGDError[]> {
    try {
      return await this.host.evictionWarnings();
    } catch (error) {
      this.owesWarnings = true;
      this.failed(asFailure(error));
      return [];
    }
  }

  /** Unlike an "error" listener, a monitor does not keep ioredis from printing what the application ignores. */
  private setListeners(how: "on" | "off"): void {
    const events: EventEmitter = this.client;
    events[how](errorMonitor, this.onError)[how]("close", this.onClose)[how]("ready", this.onReady);
    events[how]("end", this.checkLater);
  }

  // A connection that breaks and is replaced at the first attempt has harmed nothing.
  private readonly onError = (error: unknown): void => {
    if (this.client.status !== "ready") this.failed(cannotConnect(reasonOf(error)));
  };

  private readonly onClose = (): void => {
    if (!this.wasReady) this.failed(cannotConnect("the connection closed before it was ready"));
    this.wasReady = false;
  };

  private readonly onReady = (): void => {
    this.wasReady = true;
    if (this.timer) void this.check();
  };

  private failed(error: SocketGDError): void {
    if (!this.isWatching) return;
    this.problems.begin("connection", error);
    this.checkLater();
  }

  private readonly checkLater = (): void => {
    if (this.isWatching) this.timer ??= setTimeout(() => void this.check(), RECHECK_MS).unref();
  };

  private async check(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.isChecking) return this.checkLater();
    this.isChecking = true;
    try {
      await this.host.probe();
      if (this.owesWarnings) {
        for (const warning of await this.host.evictionWarnings()) this.problems.announce(warning);
        this.owesWarnings = false;
      }
      // Calls may run on a duplicate of the client, but hints depend on the client itself.
      if (this.client.status === "ready" || this.client.status === "wait") this.problems.end("connection");
      else this.checkLater();
    } catch (error) {
      this.failed(asFailure(error));
    } finally {
      this.isChecking = false;
    }
  }
}
