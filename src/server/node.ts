import { elapsedOn, type Cancel } from "../common/clock.js";
import { retrying } from "../common/retry.js";
import {
  brokenInvariant,
  Emitter,
  Observers,
  randomId,
  shownError,
  SocketGDError,
  storeError,
  TRANSPORT_EVENTS,
} from "../transport/hosting.js";
import type { Awaitable, ObservedMessage, TransportEvents } from "../transport/hosting.js";
import { OpenWork } from "./open-work.js";
import type { HubSettings } from "./options.js";
import { Yielder } from "./yielder.js";

const OUTAGE_REPORT_MS = 60_000;
const TASKS_AT_ONCE = 32;

/** A peer's events reach the hub too, with the peer's name. */
export interface HubEvents<Peer> {
  peer: [peer: Peer];
  /** The peer has a client on this node. For each name, `online` and `offline` take turns, and `offline` is last. */
  online: [peer: Peer];
  offline: [peer: Peer];
  /** A peer stayed away past `retentionMs`. Each of its messages was reported as `undeliverable` first. */
  expired: [name: string, messages: number];
  undeliverable: TransportEvents["undeliverable"];
  reset: [error: TransportEvents["reset"][0], name: string];
  superseded: [error: SocketGDError, name: string];
  warning: [warning: SocketGDError, name?: string];
  error: [error: SocketGDError, name?: string];
}

/** What the parts of one hub share: its settings, its events, and timers and retries that end when it closes. */
export class HubNode {
  /** Starts the key of each message that this hub sends, and is where its replies are routed. */
  readonly id = randomId();
  readonly events = new Emitter<HubEvents<unknown>>(["peer", "online", "offline", "expired", ...TRANSPORT_EVENTS]);
  readonly observers = new Observers((error) => this.raise("error", error));
  readonly work = new OpenWork(this);
  readonly yielder = new Yielder(this);
  /** Busy sockets have a line of their own, or a light peer's mail would wait behind them all. */
  readonly socketYielder = new Yielder(this);
  /** No more sockets are taken. */
  closing = false;
  /** The peers have left. From now on sends are refused, and a failing store is not waited for. */
  refusesSends = false;
  private stopped = false;
  /** The failure that was last reported, unless the store has worked since. */
  private outage: { readonly code: string; readonly reportedAt: number } | undefined;
  private readonly timers = new Set<() => void>();
  private readonly announcements: [event: "online" | "offline", peer: unknown][] = [];

  constructor(readonly settings: HubSettings) {}

  raise(kind: "error" | "warning", error: SocketGDError, name?: string): void {
    if (!this.events.emit(kind, error, name)) this.events.log(error);
  }

  /** A listener may disconnect the peer, and the listeners after it must still hear `online` before `offline`. */
  announce(event: "online" | "offline", peer: unknown): void {
    const { announcements } = this;
    if (announcements.push([event, peer]) > 1) return;
    for (; announcements.length > 0; announcements.shift()) this.events.emit(...announcements[0]);
  }

  broken(invariant: string): void {
    this.raise("error", brokenInvariant(invariant));
  }

  reportUndeliverable(error: SocketGDError, message: ObservedMessage, known: boolean): void {
    const shown = shownError(error, message);
    if (!this.events.emit("undeliverable", shown, message) && !known) this.events.log(shown);
  }

  /** Reports an outage as it begins, when its kind changes, and once a minute. */
  storeFailed(cause: unknown): SocketGDError {
    const error = storeError(cause);
    const { outage } = this;
    const now = elapsedOn(this.settings.clock);
    if (this.stopped || (outage?.code === error.code && now - outage.reportedAt < OUTAGE_REPORT_MS)) return error;
    this.outage = { code: error.code, reportedAt: now };
    this.raise("error", error);
    return error;
  }

  storeWorked(): void {
    this.outage = undefined;
  }

  /** Repeats a store call until it succeeds, is turned down for good, or the hub closes. */
  async persist<Result>(task: () => Awaitable<Result>): Promise<Result> {
    const result = await retrying(this, task, (cause) => {
      const error = this.storeFailed(cause);
      return isFinal(error) || this.refusesSends ? error : undefined;
    });
    this.storeWorked();
    return result;
  }

  /** `close` waits for the work, and its failure is reported. */
  inBackground(work: Promise<void>): Promise<void> {
    const reported = work.catch((cause: unknown) => void this.storeFailed(cause));
    this.work.add(reported);
    return reported;
  }

  /** Runs a store task for each item, a few at a time. One that fails is reported, and the others go on. */
  async forEach<Item>(items: readonly Item[], task: (item: Item) => Promise<void>): Promise<void> {
    for (let from = 0; from < items.length; from += TASKS_AT_ONCE) {
      while (this.yielder.isSpent) await this.yielder.next();
      const tasks = items.slice(from, from + TASKS_AT_ONCE).map(task);
      this.yielder.spend(tasks.length);
      await Promise.all(tasks.map((running) => running.catch((cause: unknown) => this.storeFailed(cause))));
    }
  }

  /** A timer that fires early when the hub stops, so that none keeps the process alive. */
  after(delayMs: number, task: () => void): Cancel {
    const cancel = (): boolean => (stopTimer(), this.timers.delete(fire));
    const fire = (): void => void (cancel() && task());
    const stopTimer = this.settings.clock.after(delayMs, fire);
    this.timers.add(fire);
    if (this.stopped) queueMicrotask(fire);
    return cancel;
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Waits for `work`, which must not reject, for at most that long. Returns whether it has ended. */
  within(patienceMs: number, work: Promise<unknown>): Promise<boolean> {
    return new Promise((resolve) => {
      const stopTimer = this.after(patienceMs, () => resolve(false));
      void work.then(() => (stopTimer(), resolve(true)));
    });
  }

  nextTurn(): Promise<void> {
    const { clock } = this.settings;
    return clock.nextTurn ? new Promise((resolve) => clock.nextTurn?.(resolve)) : this.sleep(0);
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
    for (const fire of this.timers) fire();
  }
}

/** Waiting will not help. */
export function isFinal(error: SocketGDError): boolean {
  return error.code === "STORE_FORMAT" || error.delivered === "no";
}

export function hubClosed(): SocketGDError {
  return new SocketGDError("CLOSED", "The hub is closed. Use one that is open.", { delivered: "no" });
}
