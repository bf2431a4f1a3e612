// Runs server.js, and keeps the record of what its handlers saw where a kill cannot reach it.
import { fork } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

const DOWNTIME_MS = 1500;
const MAX_RUNS = 32;
const MAX_REPORTS_PER_RUN = 50_000;

export class Supervisor {
  /** Set while the server listens. */
  port;
  #reports = new Map();
  #args;
  #child;
  #ended;
  #restarting = false;
  #stopped = false;

  get pid() {
    return this.port && this.#child.pid;
  }

  start(args = this.#args) {
    this.#args = args;
    this.#child = fork(new URL("server.js", import.meta.url), args);
    this.#ended = new Promise((resolve) => this.#child.once("close", resolve));
    return new Promise((resolve, reject) => {
      this.#child.on("message", ({ port, handled }) => (handled ? this.#record(handled) : resolve((this.port = port))));
      this.#child.once("error", reject).once("exit", (code, signal) => {
        this.port = undefined;
        reject(new Error(`The server ended with ${signal ?? `code ${code}`} before it listened.`));
      });
    });
  }

  async killAndRestart() {
    if (this.#restarting) return;
    this.#restarting = true;
    try {
      await this.#kill();
      await sleep(DOWNTIME_MS, undefined, { ref: false });
      if (!this.#stopped) await this.start();
    } finally {
      this.#restarting = false;
    }
  }

  stop() {
    this.#stopped = true;
    return this.#kill();
  }

  /** One entry for each time that a handler ran for this run of the page, from the `since`th on. */
  reports(run, since) {
    return this.#reports.get(run)?.slice(since) ?? [];
  }

  #kill() {
    this.port = undefined;
    this.#child?.kill("SIGKILL");
    return this.#ended;
  }

  #record({ run, ...report }) {
    const reports = this.#reports.get(run) ?? [];
    if (reports.length < MAX_REPORTS_PER_RUN) reports.push(report);
    // Moves the run to the end, so that the one to be forgotten is the longest idle.
    this.#reports.delete(run);
    this.#reports.set(run, reports);
    if (this.#reports.size > MAX_RUNS) this.#reports.delete(this.#reports.keys().next().value);
  }
}
