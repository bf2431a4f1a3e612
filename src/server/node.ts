import { SocketGDError } from "../protocol/errors.js";
import { retryDelayMs, type Cancel } from "../transport/clock.js";
import { Emitter } from "../transport/emitter.js";
import { storeError } from "../transport/failures.js";
import { Observers, shownError } from "../transport/observers.js";
import { randomId } from "../transport/random.js";
import type { Awaitable } from "../transport/store.js";
import { TRANSPORT_EVENTS, type ObservedMessage, type TransportEvents } from "../transport/types.js";
import type { HubSettings } from "./options.js";

const TASKS_AT_ONCE = 32;

/** A peer's events reach the hub too, with the peer's name. */
export interface HubEvents<Peer> {
  peer: [peer: Peer];
  /** A peer stayed away past `retentionMs`. Each of its messages was reported as `undeliverable` first. */
  expired: [name: string, messages: number];
  undeliverable: TransportEvents["undeliverable"];
  reset: [error: TransportEvents["reset"][0], name: string];
  superseded: [error: SocketGDError, name: string];
  warning: [warning: SocketGDError, name?: string];
  error: [error: SocketGDError, name?: string];
}

/** What the parts of one hub share. */
export class HubNode {
  /** Starts the key of each message that this hub sends, and is where its replies are routed. */
  readonly id = randomId();
  readonly events = new Emitter<HubEvents<unknown>>(["peer", "expired", ...TRANSPORT_EVENTS]);
  readonly observers = new Observers((error) => this.raise("error", error));
  /** No more sockets are taken. */
  closing = false;
  /** Set once the peers have left. From then on the store is not waited for, either. */
  refusesSends = false;
  private stopped = false;
  private storeIsDown = false;
  private readonly sleepers = new Set<Cancel>();

  constructor(readonly settings: HubSettings) {}

  raise(kind: "error" | "warning", error: SocketGDError, name?: string): void {
    if (!this.events.emit(kind, error, name)) this.events.log(error);
  }

  reportUndeliverable(error: SocketGDError, message: ObservedMessage, known: boolean): void {
    const shown = shownError(error, message);
    if (!this.events.emit("undeliverable", shown, message) && !known) this.events.log(shown);
  }

  /** Reports the first failure of an outage. */
  storeFailed(cause: unknown): SocketGDError {
    const error = storeError(cause);
    if (!this.storeIsDown && !this.stopped) this.raise("error", error);
    this.storeIsDown = true;
    return error;
  }

  storeWorked(): void {
    this.storeIsDown = false;
  }

  /** Repeats a store call until it succeeds, is turned down for good, or the hub closes. */
  async persist<Result>(task: () => Awaitable<Result>): Promise<Result> {
    for (let failures = 0; ; failures++) {
      try {
        const result = await task();
        this.storeWorked();
        return result;
      } catch (cause) {
        const error = this.storeFailed(cause);
        if (isFinal(error) || this.refusesSends) throw error;
        await this.sleep(retryDelayMs(failures));
      }
    }
  }

  /** Runs a store task for each item, a few at a time. One that fails is reported, and the others go on. */
  async forEach<Item>(items: readonly Item[], task: (item: Item) => Promise<void>): Promise<void> {
    for (let from = 0; from < items.length; from += TASKS_AT_ONCE) {
      const tasks = items.slice(from, from + TASKS_AT_ONCE).map(task);
      await Promise.all(tasks.map((running) => running.catch((cause: unknown) => this.storeFailed(cause))));
    }
  }

  /** Ends early when the hub stops. */
  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.stopped) return resolve();
      const wake = (): void => {
        cancel();
        this.sleepers.delete(wake);
        resolve();
      };
      const cancel = this.settings.clock.after(delayMs, wake);
      this.sleepers.add(wake);
    });
  }

  /** Runs `task` at intervals, never overlapping itself, until the hub closes. */
  every(intervalMs: number, task: () => Awaitable<void>): void {
    void (async () => {
      for (await this.sleep(intervalMs); !this.closing; await this.sleep(intervalMs)) {
        try {
          await task();
        } catch (cause) {
          this.storeFailed(cause);
        }
      }
    })();
  }

  stop(): void {
    this.stopped = true;
    for (const wake of this.sleepers) wake();
  }
}

/** Waiting will not help. */
export function isFinal(error: SocketGDError): boolean {
  return error.code === "STORE_FORMAT" || error.delivered === "no";
}

export function hubClosed(): SocketGDError {
  return new SocketGDError("CLOSED", "The hub is closed. Use one that is open.", { delivered: "no" });
}
