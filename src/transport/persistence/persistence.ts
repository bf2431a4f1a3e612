// Joins a channel's memory to its store: what a claim finds goes into the outbox and inbox, each tick's changes
// become records, and mail becomes messages. The commit loop makes the calls. Only a channel with a store has this.
import type { Batch, Endpoint } from "../../protocol/endpoint.js";
import { SocketGDError } from "../../protocol/errors.js";
import { Lineage } from "../../protocol/lineage.js";
import { NONE } from "../../protocol/lists.js";
import { pack } from "../../protocol/msgpack.js";
import { CLOSED, OPEN } from "../../protocol/outbox.js";
import { guarded } from "../emitter.js";
import { storeError } from "../failures.js";
import type { ChannelOwner } from "../owner.js";
import { randomNonce } from "../random.js";
import type { Pending } from "../sending/pending.js";
import type { Sender } from "../sending/sender.js";
import type { DeadLetters, Erased } from "../types.js";
import {
  CommitLoop,
  NO_BACKLOG,
  type Changes,
  type CommitLoopChannel,
  type CommitLoopHost,
  type StoreTask,
} from "./commit-loop.js";
import { deadLetterRow, isDeadLetter, writeDeadLetters } from "./dead-letters.js";
import { Eraser } from "./eraser.js";
import { Journal } from "./journal.js";
import { OwnDeadLetters, type LetterSource, type OwnDeadLettersHost } from "./own-dead-letters.js";
import {
  decodeMessages,
  inIdOrder,
  readRecords,
  ROLLED_BACK,
  userOf,
  type DecodedMessages,
  type StoredState,
} from "./records.js";
import type { Backlog, Claim, Mail, Store } from "./store.js";
import { Suspects, type SuspectsHost } from "./suspects.js";

const MAIL_READ_BYTES = 1024 * 1024;
/** Small messages take several times their encoded size in the outbox. */
const MAIL_GROWTH = 8;
/** Mail can keep coming for ever, so `gather` waits for no more commits than this. */
const MAX_GATHERING_COMMITS = 256;

export interface PersistenceHost extends CommitLoopChannel, SuspectsHost, OwnDeadLettersHost {
  clientId: string;
  readonly hasRoomForMail: boolean;
  /** Whether this much memory can be set aside without slowing anybody. */
  canSpare(bytes: number): boolean;
  hasMemoryForMail(messages: number, bytes: number): boolean;
  /** The stored state is in memory. */
  loaded(): void;
  /** The store has the batch, so the peer may hear of it. */
  release(batch: Batch<Pending>): void;
  reset(reason: "store-lost-state"): void;
  readonly owner?: Pick<ChannelOwner, "store" | "hasLiveStore" | "isExpiring" | "isAwaited" | "outcomeWrites">;
}

export class Persistence implements CommitLoopHost, LetterSource {
  /** Calls that need the mail in the outbox, even if it cannot be sent yet. */
  gatherers = 0;
  readonly commits: CommitLoop;
  /** Only with `maxAttempts`. */
  readonly suspects: Suspects | undefined;
  /** There is none if the store takes a `LiveState`. */
  private readonly journal: Journal | undefined;
  private mailbox: "empty" | "unknown" = "unknown";
  /** The ids of the mail that is in the outbox, for the next commit to delete. */
  private takenMail: readonly string[] = NONE;
  /** After a rollback, mail may be a repeat of what the store forgot that it had handed over. */
  private distrustsMail = false;
  private storedDistrust = false;
  private clearsOnLoad = false;
  private readBytes = 0;
  /** Whose the messages are that an earlier user left, and that have no dead letter yet. */
  private formerUsers: WeakMap<Pending, string | undefined> | undefined;
  private eraser: Eraser | undefined;
  /** The size of the oldest mail, if it was read and had to be left in the mailbox for lack of memory. */
  private leftMail: [messages: number, bytes: number] | undefined;

  constructor(
    private readonly host: PersistenceHost,
    private readonly store: Store,
    private readonly endpoint: Endpoint<Pending>,
    private readonly sender: Pick<Sender, "watch" | "fail" | "failAll" | "viewOf" | "errorOf" | "reportErased">,
  ) {
    this.commits = new CommitLoop(host, this, host.owner?.store ?? store);
    this.journal = host.owner?.hasLiveStore ? undefined : new Journal(endpoint, host);
    if (host.settings.maxAttempts < Infinity) this.suspects = new Suspects(host, this.commits, store);
  }

  get hasChanges(): boolean {
    const { takenMail, distrustsMail, storedDistrust, endpoint, journal } = this;
    if (this.suspects?.hasChanges) return true;
    return endpoint.hasChanges || journal?.hasChanges || takenMail.length > 0 || distrustsMail !== storedDistrust;
  }

  /** Mail that was read stays in the mailbox until a commit takes it, and must not be read twice. */
  get wantsMail(): boolean {
    if (this.mailbox !== "unknown" || this.takenMail.length > 0 || !this.host.hasRoomForMail) return false;
    return !this.leftMail || this.host.hasMemoryForMail(...this.leftMail);
  }

  /** The memory that a read of the mailbox, if one is under way, is expected to bring. */
  get expectedCost(): number {
    return this.readBytes * MAIL_GROWTH;
  }

  get hasLeftMail(): boolean {
    return this.leftMail !== undefined;
  }

  /** Whether an ack waits for a commit. */
  get holdsAnswers(): boolean {
    const unsent = [this.endpoint.inbox, ...this.commits.unconfirmed].map(({ answers }) => answers);
    return unsent.some((answers) => answers && answers.acks.length + answers.replies.length > 0);
  }

  /** Own messages that no commit has confirmed. Mail that was read but not taken is still in the mailbox. */
  get unstored(): Set<Pending> {
    const { outbox, origin } = this.endpoint;
    const added = [...this.commits.unconfirmed, outbox].flatMap((batch) => batch.added);
    return new Set(added.filter((message) => message.origin === origin && !message.isStored));
  }

  /** Messages that could be in the store, though no commit has said so. */
  get inDoubt(): Set<Pending> {
    return new Set(this.commits.isInDoubt ? this.commits.unconfirmed.flatMap((batch) => batch.added) : []);
  }

  get user(): string | undefined {
    return userOf(this.endpoint.identity);
  }

  beforeUserChange(): void {
    const users = (this.formerUsers ??= new WeakMap());
    for (const message of this.endpoint.outbox.closing) {
      if (!users.has(message) && message.failure?.code !== "IDENTITY_CHANGED") users.set(message, this.user);
    }
  }

  deadLetters(): DeadLetters {
    return new OwnDeadLetters(this.host, this.store, this);
  }

  /** Waits until the outbox has the stored messages, and as much of the mail as fits. */
  async gather(): Promise<void> {
    const { commits } = this;
    const lastCommit = commits.finished + MAX_GATHERING_COMMITS;
    const awaitsMail = (): boolean =>
      this.wantsMail || this.readBytes > 0 || this.takenMail.length > 0 || commits.isTakingMail;
    this.gatherers++;
    // The hint of mail that has just been stored may be late.
    this.mailMayWait();
    try {
      await this.#untilLoadedAnd(() => !awaitsMail() || commits.finished >= lastCommit);
    } finally {
      this.gatherers--;
    }
  }

  /** A rejection is reported before its dead letter is written, and the listener may look for that at once. */
  untilLettersWritten(): Promise<void> {
    const closing = this.endpoint.outbox.messages.values().filter(({ state }) => state !== OPEN);
    return this.#untilLoadedAnd(() => closing.every(({ state }) => state === CLOSED));
  }

  async untilStored(message: Pending): Promise<void> {
    const { host, commits } = this;
    await host.until(() => message.isStored || commits.isFailing);
    if (message.isStored) return;
    if (!host.ending) throw storeError(commits.lastError);
    throw new SocketGDError(host.ending.code, "This SocketGD stopped before the message was stored. Its letter stays.");
  }

  /** Call it once the channel has stopped. */
  async erase(): Promise<Erased> {
    const { host, endpoint, distrustsMail } = this;
    // What cannot be read cannot be reported, and may be a newer release's.
    if (host.ending?.code === "STORE_FORMAT") throw storeError(host.ending.cause);
    const { identity, outbox } = endpoint;
    const last = { ...this.commits.fence, identity, messages: outbox.messages.values(), distrustsMail };
    return (this.eraser ??= new Eraser(this.store, host.name, last, (each) => this.sender.reportErased(each))).run();
  }

  /** `clearPending` also covers what the store holds, if that has not loaded yet. */
  clearOnLoad(): void {
    this.clearsOnLoad = true;
  }

  distrustMail(): void {
    this.distrustsMail = true;
  }

  renumbered(messages: readonly Pending[]): void {
    this.journal?.renumbered(messages);
  }

  /** Keeps the messages that never got into the store. They have been reported, so one try is enough. */
  keepLastDeadLetters(): void {
    const unstored = this.endpoint.outbox.closing.filter((message) => message.failure?.code === "SUPERSEDED");
    for (const write of this.#outcomeWrites(unstored))
      guarded(write, (cause) => this.host.raise("error", storeError(cause)));
  }

  load({ records }: Claim): void {
    this.distrustsMail = this.storedDistrust = records.has(ROLLED_BACK);
    try {
      this.#restore(readRecords(records));
    } catch (cause) {
      return this.#unreadable(cause);
    }
    this.host.loaded();
  }

  /** Starts the next store call. With a `LiveState`, most changes need none, and count as stored at once. */
  step(): void {
    const { endpoint, commits, host } = this;
    if (!this.journal && endpoint.hasChanges && commits.isAtRest && this.takenMail.length === 0) {
      if (!endpoint.outbox.closing.some((message) => this.#leavesTrace(message))) host.release(this.#sealBatch());
    }
    commits.step();
  }

  seal(changes: Changes): void {
    const batch = this.#sealBatch();
    this.journal?.write(batch, changes.records);
    if (this.suspects?.hasChanges || changes.replace) this.suspects?.write(changes.records);
    // The mark is stored with the repair, or the next owner would see nothing wrong and send the repeats unflagged.
    if (changes.replace || this.distrustsMail !== this.storedDistrust) {
      this.storedDistrust = this.distrustsMail;
      this.writeDistrust(changes.records);
    }
    changes.backlog = this.backlog;
    changes.batches.push(batch);
    for (const id of this.takenMail) changes.takeMail.push(id);
    this.takenMail = NONE;
    if (batch.closed.some((message) => this.#leavesTrace(message)))
      changes.writesBefore.push(...this.#outcomeWrites(batch.closed));
  }

  committed({ batches }: Changes): void {
    for (const batch of batches) this.host.release(batch);
  }

  mailMayWait(): void {
    this.mailbox = "unknown";
  }

  readingMail(): number {
    this.mailbox = "empty";
    return (this.readBytes = this.host.canSpare(MAIL_READ_BYTES * MAIL_GROWTH) ? MAIL_READ_BYTES : 1);
  }

  takeMail(mail: Mail[]): void {
    this.readBytes = 0;
    this.leftMail = undefined;
    if (mail.length === 0) this.distrustsMail = false;
    // One large message to a room would otherwise be in every member's outbox at once.
    else if (!this.host.hasMemoryForMail(mail[0].messages, mail[0].bytes.length)) {
      this.leftMail = [mail[0].messages, mail[0].bytes.length];
      return this.mailMayWait();
    }
    let opened: DecodedMessages[];
    try {
      opened = mail.map(({ bytes }) => decodeMessages(bytes));
    } catch (cause) {
      return this.#unreadable(cause);
    }
    if (mail.length > 0) this.takenMail = mail.map(({ id }) => id);
    opened.forEach((piece, index) => this.#accept(piece, mail[index].isLost));
    const aborted = new Set(opened.flatMap((piece) => piece.aborted));
    if (aborted.size > 0) this.sender.failAll("ABORTED", (message) => aborted.has(message.key));
    // One more read shows when the repeats have ended.
    if (this.distrustsMail) this.mailMayWait();
  }

  lost(): void {
    this.readBytes = 0;
    this.journal?.rewriteAll();
    this.host.reset("store-lost-state");
  }

  turnedDown(error: SocketGDError): void {
    const { unstored } = this;
    const isWaiting = (message: Pending): boolean => !!message.reject && (message.id < 0 || unstored.has(message));
    for (const message of unstored) if (isWaiting(message)) message.acceptedAt = 0;
    this.sender.failAll("STORE_UNAVAILABLE", isWaiting, error);
  }

  get backlog(): Backlog {
    const { openCount: messages, openBytes: bytes, messages: held } = this.endpoint.outbox;
    return messages > 0 ? { messages, bytes, oldestAt: held.first()?.acceptedAt ?? 0 } : NO_BACKLOG;
  }

  writeDistrust(records: Changes["records"]): void {
    records.set(ROLLED_BACK, this.distrustsMail ? pack(true) : null);
  }

  /** What the channel accepted while the store was loading goes behind the stored messages. */
  #restore(state: StoredState): void {
    const { endpoint, sender, journal } = this;
    const { outbox, inbox } = endpoint;
    journal?.restore(state);
    this.suspects?.restore(state.tries);
    const accepted = outbox.withdrawFrom(0);
    const firstId = accepted[0]?.id ?? outbox.nextId;
    outbox.forgetClosing();
    [outbox.nextId, outbox.exposedEnd, outbox.offeredEnd] = state.outbox;
    outbox.nextId = Math.max(outbox.nextId, firstId);
    endpoint.lineage = new Lineage(randomNonce(), state.lineage);
    if (state.identity) {
      [outbox.stream, this.host.clientId] = state.identity;
      endpoint.peerStream = state.identity[2] ?? undefined;
      endpoint.identity = state.identity[4];
    }
    for (const message of inIdOrder(state).flat()) {
      message.isStored = true;
      outbox.restore(message);
      sender.watch(message, undefined);
    }
    if (this.clearsOnLoad) sender.failAll("CLEARED", (message) => message.origin !== endpoint.origin);
    for (const message of accepted) outbox.add(message);
    inbox.restore(state.streams.values(), journal);
  }

  #accept({ messages, user }: DecodedMessages, isLost?: boolean): void {
    const { endpoint, sender } = this;
    // Another tab left these messages, and the user changed while they were on their way here.
    const isForeign = user !== undefined && user !== endpoint.identity?.[0];
    for (const message of messages) {
      if (this.distrustsMail) message.exposed = message.redelivered = true;
      if (isForeign) (this.formerUsers ??= new WeakMap()).set(message, user);
      endpoint.accept(message);
      if (isLost || isForeign) sender.fail(message, isLost ? "STATE_LOST" : "IDENTITY_CHANGED");
      else sender.watch(message, undefined);
    }
  }

  /** Does not wait for a store that is failing, and throws its error if nothing has been loaded. */
  async #untilLoadedAnd(isMet: () => boolean): Promise<void> {
    const { host, commits } = this;
    await host.until(() => commits.isFailing || (commits.isLoaded && isMet()));
    if (commits.fence.token === 0 && commits.lastError) throw commits.lastError;
  }

  #sealBatch(): Batch<Pending> {
    const batch = this.endpoint.seal();
    const now = batch.added.length > 0 ? this.host.settings.clock.now() : 0;
    for (const message of batch.added) message.acceptedAt ||= now;
    return batch;
  }

  /** Whether a closed message needs a dead letter or a routed reply. */
  #leavesTrace(message: Pending): boolean {
    return (message.routed || isDeadLetter(message)) && !this.host.owner?.isAwaited(message);
  }

  #outcomeWrites(closed: readonly Pending[]): StoreTask[] {
    const { host, sender, store } = this;
    const { settings } = host;
    const traced = closed.filter((message) => this.#leavesTrace(message));
    const rows = traced.filter(isDeadLetter).map((message) => {
      const error = sender.errorOf(message, false) as SocketGDError;
      // What was accepted while the user changed may be either user's.
      const user = this.formerUsers?.get(message) ?? (error.code === "IDENTITY_CHANGED" ? undefined : this.user);
      return deadLetterRow(message, sender.viewOf(message), error, settings, settings.clock.now(), user);
    });
    const writes = host.owner?.outcomeWrites(traced.filter(({ routed }) => routed)) ?? [];
    return rows.length > 0 ? [() => writeDeadLetters(store, rows, settings), ...writes] : writes;
  }

  #unreadable(cause: unknown): void {
    const text = `The stored state of "${this.host.name}" is damaged, and was left as it is. Restore or remove it.`;
    this.host.end("STORE_FORMAT", new SocketGDError("STORE_FORMAT", text, { cause }));
  }
}
