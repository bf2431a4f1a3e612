// Owns a name in a store: claims it, commits each tick's changes, and reads its mail, one call at a time. A call is
// repeated until it succeeds. A commit that failed may have been applied, so only the very same commit may follow it,
// unless the store has said that it wrote nothing.
import type { Cancel } from "../../common/clock.js";
import { Retry } from "../../common/retry.js";
import type { Batch } from "../../protocol/endpoint.js";
import type { SocketGDError } from "../../protocol/errors.js";
import { storeError } from "../failures.js";
import type { EndCode, PartHost } from "../part.js";
import { randomId } from "../random.js";
import type { Pending } from "../sending/pending.js";
import { transition, type Transitions } from "../states.js";
import { hearProblems } from "./problems.js";
import type {
  Awaitable,
  Backlog,
  Claim,
  ClaimRequest,
  Commit,
  Fence,
  Mail,
  NameStore,
  Refusal,
  Store,
} from "./store.js";

export const NO_BACKLOG: Backlog = { messages: 0, bytes: 0, oldestAt: 0 };

export type StoreTask = () => Awaitable<unknown>;

/** What is on its way to the store. If the store writes none of it, later ticks' changes are added to it. */
export class Changes {
  readonly batches: Batch<Pending>[] = [];
  readonly records = new Map<string, Uint8Array | null>();
  readonly takeMail: string[] = [];
  /** Dead letters and routed replies go before the commit, so that a crash repeats them and never loses them. */
  readonly writesBefore: StoreTask[] = [];
  /** The outbox as of the last batch: what closed later has no routed reply yet. */
  backlog = NO_BACKLOG;
  /** The records are all that the name has, for a store that has lost them. */
  replace = false;
  /** The changes go to the store even if they are empty, to prove that the name is still ours. */
  isRequired = false;
  /** An attempt failed without saying whether it was applied. */
  mayBeApplied = false;
}

export interface CommitLoopHost {
  readonly hasChanges: boolean;
  /** Mail may wait, and there is room for it. */
  readonly wantsMail: boolean;
  load(claim: Claim): void;
  /** Adds what has changed since the last call. */
  seal(changes: Changes): void;
  committed(changes: Changes): void;
  mailMayWait(): void;
  /** Comes before each read, since mail that arrives during it sets `mailMayWait` again. Returns the bytes to read. */
  readingMail(): number;
  takeMail(mail: Mail[]): void;
  /** The store is behind what it had confirmed, so the next `seal` has to hold everything. */
  lost(): void;
  /** The store wrote nothing and is unlikely to soon, so whoever waits for it should be told. */
  turnedDown(error: SocketGDError): void;
}

export interface CommitLoopChannel extends PartHost {
  end(code: EndCode, cause?: SocketGDError): void;
  /** Follows a store call that did not answer at once. */
  resume(): void;
}

type CommitState =
  | { readonly is: "claiming" | "idle" | "reading"; readonly changes?: never }
  | { readonly is: "writing" | "backing off" | "amending"; readonly changes: Changes }
  | { readonly is: "stopped"; readonly changes?: never };

const IDLE: CommitState = { is: "idle" };

const TRANSITIONS: Transitions<CommitState> = {
  claiming: ["idle", "stopped"],
  idle: ["reading", "writing", "stopped"],
  reading: ["idle", "amending", "stopped"],
  // An attempt is under way, or waits to be repeated as it is.
  writing: ["idle", "backing off", "amending", "stopped"],
  // The store turned the changes down. After a wait they are tried again, with whatever has changed since.
  "backing off": ["amending", "stopped"],
  amending: ["writing", "stopped"],
  stopped: [],
};

export class CommitLoop {
  /** How many batches have been stored. */
  finished = 0;
  /** Why the store last failed. */
  lastError: SocketGDError | undefined;
  private state: CommitState = { is: "claiming" };
  private readonly retry: Retry;
  private token = 0;
  private sequence = 0;
  private sealed = 0;
  /** The batch that `requireCommit` last asked for. */
  private required = 0;
  /** The store has hinted that another owner may have come. */
  private isHinted = false;
  /** Reads and commits take turns, so that neither starves the other. */
  private lastCall: "read" | "commit" = "commit";
  private stopWatching: Cancel | undefined;
  private stopHearing: Cancel | undefined;

  constructor(
    private readonly channel: CommitLoopChannel,
    private readonly host: CommitLoopHost,
    private readonly store: NameStore,
  ) {
    this.retry = new Retry(channel.settings.clock);
  }

  get isLoaded(): boolean {
    return this.state.is !== "claiming" && this.state.is !== "stopped";
  }

  get hasStep(): boolean {
    return this.state.is === "amending" || (this.state.is === "idle" && (this.wantsCommit || this.wantsRead));
  }

  get isIdle(): boolean {
    return this.state.is === "idle" && !this.hasStep;
  }

  /** No call is under way, and none has been asked for in order to check the ownership. */
  get isAtRest(): boolean {
    return this.state.is === "idle" && this.required <= this.sealed;
  }

  get fence(): Fence {
    return { token: this.token, sequence: this.sequence };
  }

  get isFailing(): boolean {
    return this.retry.failures > 0;
  }

  /** A commit that deletes mail is under way. Its answer says whether there is more. */
  get isTakingMail(): boolean {
    return !!this.state.changes?.takeMail.length;
  }

  /** The batches that no commit has confirmed. */
  get unconfirmed(): readonly Batch<Pending>[] {
    return this.state.changes?.batches ?? [];
  }

  /** Whether the store may have those batches all the same. */
  get isInDoubt(): boolean {
    return this.state.is === "writing" || this.state.changes?.mayBeApplied === true;
  }

  private get wantsCommit(): boolean {
    return this.required > this.sealed || this.host.hasChanges;
  }

  // A channel that is closing has no use for hints, and a stream of them would hold it up.
  private get wantsRead(): boolean {
    return (this.isHinted && !this.channel.ending) || this.host.wantsMail;
  }

  claim(request: Omit<ClaimRequest, "claimId">): void {
    const { channel, host, store } = this;
    const claim = { ...request, claimId: randomId() };
    this.#call(
      () => store.claim(channel.name, claim),
      (result) => {
        if (!result) return channel.end("SUPERSEDED");
        this.token = result.token;
        this.#moveTo(IDLE);
        this.#watch();
        host.load(result);
      },
    );
  }

  /** A hub does this once for all its peers. */
  hearProblems(store: Pick<Store, "onProblem">): void {
    this.stopHearing = hearProblems(store, (error) => this.channel.raise("error", error));
  }

  /** Asks for a commit even with nothing to write. Returns the value of `finished` that shows it done. */
  requireCommit(): number {
    return (this.required = this.sealed + 1);
  }

  /** Starts the next call, if there is one to make. */
  step(): void {
    const { state } = this;
    if (state.is === "amending") return this.#commit(state.changes);
    if (state.is !== "idle") return;
    const { wantsRead } = this;
    if (this.wantsCommit && (this.lastCall === "read" || !wantsRead)) this.#commit(new Changes());
    else if (wantsRead) this.#read();
  }

  stop(): void {
    this.#moveTo({ is: "stopped" });
    this.retry.cancel();
    this.stopWatching?.();
    this.stopHearing?.();
  }

  async release(): Promise<void> {
    try {
      if (this.token !== 0) await this.store.release(this.channel.name, this.token, false);
    } catch (cause) {
      // It is not repeated, since the next claim does not wait for a release.
      if (!this.isFailing) this.channel.raise("error", storeError(cause));
    }
  }

  /** A listener that was made in `claim` would keep the request in memory for as long as the name is owned. */
  #watch(): void {
    this.stopWatching = this.store.watch(this.channel.name, () => {
      this.isHinted = true;
      this.host.mailMayWait();
      this.channel.schedule();
    });
  }

  #moveTo(next: CommitState): void {
    this.state = transition(TRANSITIONS, this.state, next, this.channel);
  }

  #commit(changes: Changes): void {
    this.#moveTo({ is: "writing", changes });
    this.lastCall = "commit";
    changes.isRequired ||= this.required > this.sealed;
    this.sealed++;
    this.host.seal(changes);
    const { isRequired, records, takeMail, writesBefore } = changes;
    if (isRequired || records.size + takeMail.length + writesBefore.length > 0) this.#write(changes);
    else this.#finish(changes);
  }

  #write(changes: Changes): void {
    const { channel, host, token } = this;
    const { records, takeMail, replace, backlog, writesBefore } = changes;
    if (writesBefore.length > 0) {
      return this.#call(writesBefore[0], () => {
        writesBefore.shift();
        this.#write(changes);
      });
    }
    const commit: Commit = { token, sequence: this.sequence + 1, records, takeMail, replace, backlog };
    const startedAt = channel.observers.any ? performance.now() : 0;
    this.#call(
      () => this.store.commit(channel.name, commit),
      (result) => {
        if (result === "superseded" || result === "lost") return this.#refused(result, changes);
        this.sequence++;
        if (result === "mail") host.mailMayWait();
        this.#finish(changes);
        if (startedAt) channel.observers.tell((each) => each.committed?.(performance.now() - startedAt, channel.name));
      },
    );
  }

  #finish(changes: Changes): void {
    this.#moveTo(IDLE);
    this.finished = this.sealed;
    this.host.committed(changes);
  }

  /** With no room for mail, the read only checks that the name is still ours. */
  #read(): void {
    const { channel, host, fence } = this;
    const { wantsMail } = host;
    this.#moveTo({ is: "reading" });
    this.lastCall = "read";
    this.isHinted = false;
    const maxBytes = wantsMail ? host.readingMail() : 0;
    this.#call(
      () => this.store.readMail(channel.name, fence, maxBytes),
      (result) => {
        if (typeof result === "string") return this.#refused(result, new Changes());
        this.#moveTo(IDLE);
        if (wantsMail) host.takeMail(result);
      },
    );
  }

  #refused(refusal: Refusal, changes: Changes): void {
    this.#moveTo({ is: "amending", changes });
    if (refusal === "superseded") return this.channel.end("SUPERSEDED");
    // This process still has all of the state, so it writes it back.
    changes.records.clear();
    changes.replace = true;
    this.host.lost();
  }

  #call<Result>(task: () => Awaitable<Result>, done: (result: Result) => void): void {
    const succeeded = (result: Result, atOnce: boolean): void => {
      if (this.state.is !== "stopped") done(result);
      if (!atOnce) this.channel.resume();
    };
    this.retry.run(task, succeeded, (cause) => this.#failed(storeError(cause)));
  }

  /** Returns whether the same call has to be repeated. */
  #failed(error: SocketGDError): boolean {
    const { channel, host } = this;
    const { is, changes } = this.state;
    if (is === "stopped") return false;
    this.lastError = error;
    if (error.code === "STORE_FORMAT") {
      channel.end("STORE_FORMAT", error);
      return false;
    }
    if (this.retry.failures === 1) channel.later(() => channel.raise("error", error));
    channel.schedule();
    if (error.delivered !== "no" && changes?.writesBefore.length === 0) changes.mayBeApplied = true;
    if (error.delivered !== "no" || changes?.mayBeApplied) return true;
    host.turnedDown(error);
    if (!changes) return true;
    this.#moveTo({ is: "backing off", changes });
    this.retry.afterBackoff(() => {
      this.#moveTo({ is: "amending", changes });
      channel.resume();
    });
    return false;
  }
}
