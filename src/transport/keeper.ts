import type { Batch } from "../protocol/endpoint.js";
import { SocketGDError } from "../protocol/errors.js";
import { pack } from "../protocol/msgpack.js";
import type { Channel } from "./channel.js";
import { retryDelayMs, type Cancel } from "./clock.js";
import { deadLetterTasks } from "./dead-letters.js";
import { guarded, isThenable } from "./emitter.js";
import { storeError } from "./failures.js";
import { Journal, type Records } from "./journal.js";
import type { Pending } from "./pending.js";
import { randomId } from "./random.js";
import { decodeMessages, readRecords, ROLLED_BACK, type DecodedMessages } from "./records.js";
import { adopt, restore } from "./restore.js";
import type { Awaitable, Backlog, Claim, ClaimRequest, Commit, Mail, Refusal, Store } from "./store.js";

const NO_BACKLOG: Backlog = { messages: 0, bytes: 0, oldestAt: 0 };
const MAIL_READ_BYTES = 1024 * 1024;

export type StoreTask = () => Awaitable<unknown>;

/** What is on its way to the store. It grows if the store turns it down for good, and is then tried again. */
interface Draft {
  readonly batches: Batch<Pending>[];
  readonly records: Records;
  readonly takeMail: string[];
  /** Dead letters and routed replies: written first, so that a crash repeats them and never loses them. */
  readonly first: StoreTask[];
  /** As of the last batch: what closed later has no routed reply yet. */
  backlog: Backlog;
  replace: boolean;
  /** An attempt failed without saying whether it was applied, so only the very same commit may follow. */
  inDoubt: boolean;
}

/** Owns a name in a store: claims it, commits each tick's changes, and takes in its mail. One call at a time. */
export class Keeper {
  readonly journal: Journal;
  loaded = false;
  /** The mailbox may not be empty. */
  mailWaits = true;
  /** Mail may be a repeat of what the store forgot that it had handed over. */
  distrustsMail = false;
  private draft: Draft | undefined;
  private storedDistrust = false;
  private token = 0;
  private sequence = 0;
  /** A call is in flight, or waits to be tried again. */
  private busy = false;
  private inFlight = false;
  private stopped = false;
  private failures = 0;
  /** Another owner may have come. */
  private hinted = false;
  private readLast = false;
  private mustCommit = false;
  /** Counts of batches. */
  private sealed = 0;
  private finished = 0;
  private lost = false;
  private mailRead: string[] = [];
  private stopRetrying: Cancel | undefined;
  private stopWatching: Cancel | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly store: Store,
  ) {
    this.journal = new Journal(channel.endpoint, () => channel.clientId);
  }

  get hasStep(): boolean {
    return this.loaded && !this.busy && (this.hasWork || this.wantsRead);
  }

  get isIdle(): boolean {
    return this.loaded && !this.busy && !this.hasStep;
  }

  /** Own messages that no commit has confirmed. Mail that was read but not taken is still in the mailbox. */
  get unstored(): Pending[] {
    const { outbox, origin } = this.channel.endpoint;
    return this.drafted.concat(outbox.added).filter((message) => message.origin === origin && !message.isStored);
  }

  /** Messages that could be in the store, though no commit has said so. */
  get inDoubt(): Pending[] {
    return this.draft?.inDoubt || this.inFlight ? this.drafted : [];
  }

  /** Whether an ack waits for a commit. */
  get holdsAnswers(): boolean {
    const unsent = [this.channel.endpoint.inbox.answers, ...(this.draft?.batches.map(({ answers }) => answers) ?? [])];
    return unsent.some((answers) => answers && answers.acks.length + answers.replies.length > 0);
  }

  get isFailing(): boolean {
    return this.failures > 0;
  }

  private get drafted(): Pending[] {
    return this.draft?.batches.flatMap((batch) => batch.added) ?? [];
  }

  // A channel that is closing has no use for hints, and a stream of them would hold it up.
  private get wantsRead(): boolean {
    return (this.hinted && !this.channel.ended) || (this.mailWaits && this.channel.takesMail);
  }

  private get hasWork(): boolean {
    const { mustCommit, lost, draft, mailRead, channel, journal } = this;
    if (this.distrustsMail !== this.storedDistrust) return true;
    return mustCommit || lost || !!draft || mailRead.length > 0 || channel.endpoint.hasChanges || journal.hasChanges;
  }

  claim(request: Omit<ClaimRequest, "claimId">): void {
    const claim = { ...request, claimId: randomId() };
    this.call(
      () => this.store.claim(this.channel.name, claim),
      (result) => this.load(result),
    );
  }

  /** Commits even with nothing to write, which proves ownership and renews retention. */
  touch(): Promise<void> {
    const batches = this.sealed;
    this.mustCommit = true;
    return this.channel.until(() => this.finished > batches);
  }

  step(): void {
    if (this.busy || !this.loaded || this.stopped) return;
    // Reads and commits take turns, so that neither starves the other.
    const mayRead = this.wantsRead && !this.draft && !this.lost && this.mailRead.length === 0;
    if (this.hasWork && (this.readLast || !mayRead)) this.commit();
    else if (mayRead) this.readMail(this.mailWaits && this.channel.takesMail);
  }

  stop(): void {
    this.stopped = true;
    this.stopRetrying?.();
    this.stopWatching?.();
  }

  async release(): Promise<void> {
    try {
      if (this.token !== 0) await this.store.release(this.channel.name, this.token, false);
    } catch {
      // The next claim does not wait for a release.
    }
  }

  /** Deletes the name. False if it has another owner, or mail. */
  forget(): Awaitable<boolean> {
    return this.store.release(this.channel.name, this.token, true);
  }

  /** For the messages that never got into the store. They have been reported, so one try is enough. */
  keepLastDeadLetters(): void {
    const { channel } = this;
    const tasks: StoreTask[] = [];
    const unstored = channel.endpoint.outbox.closing.filter((message) => message.failure?.code === "SUPERSEDED");
    this.recordOutcomes(unstored, tasks);
    for (const task of tasks) guarded(task, (cause) => channel.raise("error", storeError(cause)));
  }

  private recordOutcomes(closed: readonly Pending[], tasks: StoreTask[]): void {
    if (closed.length === 0) return;
    tasks.push(...deadLetterTasks(this.channel, this.store, closed));
    this.channel.recordOutcomes(closed, tasks);
  }

  private load(claim: Claim | undefined): void {
    const { channel, store } = this;
    if (!claim) return channel.end("SUPERSEDED");
    this.token = claim.token;
    this.distrustsMail = this.storedDistrust = claim.records.has(ROLLED_BACK);
    try {
      restore(channel, this.journal, readRecords(claim.records));
    } catch (cause) {
      return this.unreadable(cause);
    }
    this.stopWatching = store.watch(channel.name, () => {
      this.hinted = this.mailWaits = true;
      channel.schedule();
    });
    this.loaded = true;
    channel.connection.start();
    channel.schedule();
  }

  private unreadable(cause: unknown): void {
    const text = `The stored state of "${this.channel.name}" is damaged, and was left as it is. Restore or remove it.`;
    this.channel.end("STORE_FORMAT", new SocketGDError("STORE_FORMAT", text, { cause }));
  }

  private commit(): void {
    const { channel, journal } = this;
    const batch = channel.endpoint.seal();
    const draft: Draft = (this.draft ??= {
      batches: [],
      records: new Map(),
      takeMail: [],
      first: [],
      replace: false,
      inDoubt: false,
      backlog: NO_BACKLOG,
    });
    if (this.lost) {
      journal.rewriteAll();
      draft.records.clear();
      draft.replace = true;
    }
    journal.write(batch, channel.clock.now(), draft.records);
    // Stored with the repair, or the next owner would see nothing wrong and send the repeats unflagged.
    if (draft.replace || this.distrustsMail !== this.storedDistrust) {
      this.storedDistrust = this.distrustsMail;
      draft.records.set(ROLLED_BACK, this.distrustsMail ? pack(true) : null);
    }
    const { openCount: messages, openBytes: bytes, messages: held } = channel.endpoint.outbox;
    draft.backlog = messages > 0 ? { messages, bytes, oldestAt: held.first()?.acceptedAt ?? 0 } : NO_BACKLOG;
    draft.batches.push(batch);
    this.sealed++;
    if (this.mailRead.length > 0) draft.takeMail.push(...this.mailRead.splice(0));
    this.recordOutcomes(batch.closed, draft.first);
    const needed = this.mustCommit || draft.records.size + draft.takeMail.length + draft.first.length > 0;
    this.mustCommit = this.lost = this.readLast = false;
    if (needed) this.send(draft);
    else this.finish(draft);
  }

  private send(draft: Draft): void {
    const { channel } = this;
    if (draft.first.length > 0) {
      return this.call(draft.first[0], () => {
        draft.first.shift();
        this.send(draft);
      });
    }
    const commit: Commit = {
      token: this.token,
      sequence: this.sequence + 1,
      records: draft.records,
      takeMail: draft.takeMail,
      replace: draft.replace,
      backlog: draft.backlog,
    };
    const startedAt = channel.observers.any ? performance.now() : 0;
    this.call(
      () => this.store.commit(channel.name, commit),
      (result) => {
        if (result === "superseded" || result === "lost") return this.refused(result);
        this.sequence++;
        if (result === "mail") this.mailWaits = true;
        this.finish(draft);
        if (startedAt) channel.observers.tell((each) => each.committed?.(performance.now() - startedAt, channel.name));
      },
    );
  }

  private finish(draft: Draft): void {
    this.draft = undefined;
    this.finished += draft.batches.length;
    for (const batch of draft.batches) this.channel.release(batch);
  }

  private refused(refusal: Refusal): void {
    if (refusal === "superseded") return this.channel.end("SUPERSEDED");
    // This process still has all of it, so it writes it back.
    this.lost = this.distrustsMail = true;
    this.channel.reset("store-lost-state");
  }

  private readMail(take: boolean): void {
    const { channel, token, sequence } = this;
    this.hinted = false;
    this.readLast = true;
    if (take) this.mailWaits = false;
    this.call(
      () => this.store.readMail(channel.name, { token, sequence }, take ? MAIL_READ_BYTES : 0),
      (result) => {
        if (typeof result === "string") this.refused(result);
        else if (take) this.takeMail(result);
      },
    );
  }

  private takeMail(mail: Mail[]): void {
    if (mail.length === 0) this.distrustsMail = false;
    let opened: DecodedMessages[];
    try {
      opened = mail.map(({ bytes }) => decodeMessages(bytes));
    } catch (cause) {
      return this.unreadable(cause);
    }
    this.mailRead = mail.map(({ id }) => id);
    adopt(this.channel, opened, this.distrustsMail);
    // One more read shows when the repeats have ended.
    if (this.distrustsMail) this.mailWaits = true;
  }

  /** Runs a store call until it succeeds. A store that answers at once costs no promise. */
  private call<Result>(task: () => Awaitable<Result>, done: (result: Result) => void): void {
    const succeeded = (result: Result): void => {
      this.busy = this.inFlight = false;
      this.failures = 0;
      if (!this.stopped) done(result);
    };
    const failed = (cause: unknown): void => this.retry(storeError(cause), () => this.call(task, done));
    this.busy = this.inFlight = true;
    let result: Awaitable<Result>;
    try {
      result = task();
    } catch (cause) {
      return failed(cause);
    }
    if (!isThenable(result)) return succeeded(result);
    result.then((value) => {
      succeeded(value);
      this.channel.resume();
    }, failed);
  }

  private retry(error: SocketGDError, again: () => void): void {
    const { channel, draft } = this;
    this.inFlight = false;
    if (this.stopped) return;
    if (error.code === "STORE_FORMAT") return channel.end("STORE_FORMAT", error);
    const turnedDown = error.delivered === "no";
    if (draft && !turnedDown && draft.first.length === 0) draft.inDoubt = true;
    const rebuild = draft && turnedDown && !draft.inDoubt;
    this.stopRetrying = channel.clock.after(retryDelayMs(this.failures++), () => {
      if (rebuild) this.busy = false;
      else again();
      channel.resume();
    });
    if (turnedDown && !draft?.inDoubt) this.failCallers(error);
    if (this.failures === 1) channel.later(() => channel.raise("error", error));
    channel.schedule();
  }

  /** Nothing unconfirmed was written, and the store will not take more for now, so whoever waits for it is told. */
  private failCallers(error: SocketGDError): void {
    const unstored = new Set(this.unstored);
    const waiting = (message: Pending): boolean => !!message.reject && (message.id < 0 || unstored.has(message));
    for (const message of unstored) if (waiting(message)) message.acceptedAt = 0;
    this.channel.sender.failAll("STORE_UNAVAILABLE", waiting, error);
  }
}
