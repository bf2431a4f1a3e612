// Enforces `maxAttempts` on received messages, so that one that kills the process cannot do so for ever. A message that
// comes flagged as redelivered has had one try. Each further try is counted in the store before it starts, and the
// last is taken alone, or the messages that merely travelled with a fatal one would be given up with it.
import type { Rejection } from "../../protocol/codec.js";
import { SocketGDError } from "../../protocol/errors.js";
import { GONE, QUEUED, SEEN, type Incoming } from "../../protocol/incoming.js";
import { pack } from "../../protocol/msgpack.js";
import type { PartHost } from "../part.js";
import type { CommitLoop } from "./commit-loop.js";
import { TRIES, type TriesRecord } from "./records.js";
import type { Store } from "./store.js";

/** How long a last try keeps others waiting. A listener that has returned may never ack, so it gets less. */
const HANDLER_PATIENCE_MS = 5000;
const LISTENER_PATIENCE_MS = 1000;
/** In place of a count: the process ended during the message's last try. */
const DIED_ALONE = 0;

/** The end of the line of last tries, for all of this process's channels on one store. */
const lastInLine = new WeakMap<Store, Promise<void>>();

export interface SuspectsHost extends PartHost {
  readonly deliveries: { isServed(event: string): boolean };
  until(isMet: () => boolean): Promise<void>;
}

export class Suspects {
  private isChanged = false;
  private stream: string | undefined;
  /** Tries by id, as the store is to have them. */
  private tries = new Map<number, number>();
  /** The ids whose count in the store includes this process's try. */
  private readonly counted = new Set<number>();
  private isBusy = false;

  constructor(
    private readonly host: SuspectsHost,
    private readonly commits: Pick<CommitLoop, "requireCommit" | "finished">,
    private readonly store: Store,
  ) {}

  get hasChanges(): boolean {
    return this.isChanged || (this.host.ending !== undefined && this.counted.size > 0);
  }

  restore(record: TriesRecord | undefined): void {
    this.stream = record?.[0];
    this.tries = new Map(record?.[1]);
  }

  write(records: Map<string, Uint8Array | null>): void {
    const { stream, tries, counted } = this;
    // A process that closes in order has outlived whatever it tried.
    if (this.host.ending) for (const id of counted) tries.delete(id);
    if (this.host.ending) counted.clear();
    records.set(TRIES, stream && tries.size > 0 ? pack([stream, [...tries]] satisfies TriesRecord) : null);
    this.isChanged = false;
  }

  clears(message: Incoming): boolean | Rejection {
    const { id, stream, event } = message;
    const { host, tries, counted } = this;
    if (message.seen || !stream.isResent || !host.deliveries.isServed(event)) return true;
    if (stream.id === this.stream && counted.has(id)) return true;
    if (this.isBusy) return false;
    if (stream.id !== this.stream) {
      this.stream = stream.id;
      tries.clear();
      counted.clear();
    }
    if (tries.get(id) === DIED_ALONE) return this.#giveUp(message);
    this.isBusy = true;
    void (this.#hasMoreThanOneTry(id) ? this.#countTogether(message) : this.#tryAlone(message)).then(() => {
      this.isBusy = false;
      host.schedule();
    });
    return false;
  }

  #hasMoreThanOneTry(id: number): boolean {
    const tries = this.tries.get(id) ?? 1;
    return tries !== DIED_ALONE && tries + 1 < this.host.settings.maxAttempts;
  }

  /** One commit serves all the suspects that have arrived. */
  async #countTogether(first: Incoming): Promise<void> {
    const isDue = ({ id, state, redelivered }: Incoming): boolean =>
      state === QUEUED && redelivered && !this.counted.has(id) && this.#hasMoreThanOneTry(id);
    const due = first.stream.unsettled.values().filter(isDue);
    for (const { id } of due) this.tries.set(id, (this.tries.get(id) ?? 1) + 1);
    await this.#store(first);
    for (const { id } of due) this.counted.add(id);
  }

  #tryAlone(message: Incoming): Promise<void> {
    const turn = (lastInLine.get(this.store) ?? Promise.resolve()).then(() => this.#watchLastTry(message));
    lastInLine.set(this.store, turn);
    return turn;
  }

  async #watchLastTry(message: Incoming): Promise<void> {
    const { id } = message;
    const { tries, counted } = this;
    if (message.state !== QUEUED || this.host.ending) return;
    const before = tries.get(id) ?? 1;
    tries.set(id, DIED_ALONE);
    await this.#store(message);
    counted.add(id);
    await this.#within(LISTENER_PATIENCE_MS, () => message.state === GONE);
    await this.#within(
      HANDLER_PATIENCE_MS - LISTENER_PATIENCE_MS,
      () => message.state === GONE || message.state === SEEN,
    );
    // A handler that is still at work stays under suspicion.
    if (message.isInHandler) return;
    if (message.seen) tries.delete(id);
    else tries.set(id, before);
    if (!message.seen) counted.delete(id);
    await this.#store(message);
  }

  #giveUp({ event, key }: Incoming): Rejection {
    const code = "TOO_MANY_ATTEMPTS";
    const message = "The receiver stopped during each of its maxAttempts tries of this message";
    const text = `${message}, so ${JSON.stringify(event.slice(0, 200))} was rejected. See why it died.`;
    this.host.later(() => this.host.raise("warning", new SocketGDError(code, text, { event, key })));
    return { code, message };
  }

  #store({ stream }: Incoming): Promise<void> {
    for (const ids of [this.tries, this.counted])
      for (const id of ids.keys()) if (stream.settled.has(id)) ids.delete(id);
    this.isChanged = true;
    const required = this.commits.requireCommit();
    return this.host.until(() => this.commits.finished >= required);
  }

  async #within(patienceMs: number, isMet: () => boolean): Promise<void> {
    let isOverdue = false;
    const stopTimer = this.host.settings.clock.after(patienceMs, () => {
      isOverdue = true;
      this.host.schedule();
    });
    await this.host.until(() => isOverdue || isMet());
    stopTimer();
  }
}
