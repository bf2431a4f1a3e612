// Appends letters to mailboxes: in order for each name, and a tick's letters in one call. A mailbox that is full or
// that the store cannot reach is tried again, and holds up no other.
import { Fifo, type Delivered, type SocketGDError } from "../../transport/hosting.js";
import { backoffMs, STORE_BACKOFF } from "../../common/retry.js";
import { APPENDING, ENDED, QUEUED, type Letter } from "./letter.js";
import { isFinal, type HubNode } from "../node.js";
import { PendingAppend } from "./pending-append.js";

/** A room copies one message for each member, so the copies are made a share at a time. */
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024;
const POOL_SHARE_IN_FLIGHT = 1 / 16;
const ITEMS_PER_LETTER = 1 / 16;
/** Nothing hints that a mailbox has room again, so a full one is tried more often than a store that is down. */
const FULL_BACKOFF = { ...STORE_BACKOFF, maxRetryDelayMs: 200 };

interface MailboxQueue {
  readonly name: string;
  letters: Fifo<Letter>;
  /** Keys of messages that the peer's owner should give up. */
  aborted: string[];
  /** An append that is in doubt. Only a repeat of it may follow, or the store could apply the two out of order. */
  append: PendingAppend | undefined;
  /** Attempts in a row that stored nothing. */
  setbacks: number;
}

/** A name that is being removed. Its letters wait here, so that the removal does not take later ones with it. */
interface Pause {
  removals: number;
  readonly letters: Letter[];
  /** Called when the name's queue has ended. */
  readonly onQuiet: (() => void)[];
}

/** Queues that wait to call the store, and the bytes of those that are calling it. */
interface Allowance {
  readonly due: Fifo<MailboxQueue>;
  bytesInFlight: number;
}

export function maxBytesInFlight({ settings }: HubNode): number {
  return Math.min(MAX_BYTES_IN_FLIGHT, settings.memory.mail.size * POOL_SHARE_IN_FLIGHT);
}

export interface MailboxWriterHost {
  mailed(letter: Letter): void;
  /** Without an `error`, the mailbox was full or the hub has closed. "unknown": the store may have it all the same. */
  notMailed(letter: Letter, delivered: Delivered, error?: SocketGDError): void;
  /** Its peer is being removed, and the store never had the letter. */
  removed(letter: Letter): void;
}

export class MailboxWriter {
  private readonly queues = new Map<string, MailboxQueue>();
  private readonly pauses = new Map<string, Pause>();
  // Queues in trouble have an allowance of their own, so that they never use up that of the healthy ones.
  private readonly healthy: Allowance = { due: new Fifo(), bytesInFlight: 0 };
  private readonly troubled: Allowance = { due: new Fifo(), bytesInFlight: 0 };
  private scheduled = false;
  private sequence = 0;
  private mailCount = 0;
  private onIdle: (() => void) | undefined;
  private readonly nextMailId = (): string => `${this.node.id}:${this.mailCount++}`;

  constructor(
    private readonly node: HubNode,
    private readonly host: MailboxWriterHost,
  ) {}

  push(letter: Letter): void {
    (this.pauses.get(letter.name) ?? this.queueOf(letter.name)).letters.push(letter);
  }

  hasLettersFor(name: string): boolean {
    return this.queues.has(name) || this.pauses.has(name);
  }

  /** The names that have letters on their way to the store. */
  addressees(): string[] {
    const paused = [...this.pauses].filter(([, { letters }]) => letters.length > 0).map(([name]) => name);
    return [...this.queues.keys()].filter((name) => !this.pauses.has(name)).concat(paused);
  }

  /** Fails the name's waiting letters, and keeps later ones until `resume`. Resolves when no append is under way. */
  pause(name: string): Promise<void> {
    const pause = this.pauses.get(name) ?? { removals: 0, letters: [], onQuiet: [] };
    const queue = this.queues.get(name);
    this.pauses.set(name, pause);
    pause.removals++;
    for (const letter of pause.letters.splice(0).concat(queue?.letters.takeAll() ?? [])) this.host.removed(letter);
    return new Promise((resolve) => (queue ? pause.onQuiet.push(resolve) : resolve()));
  }

  resume(name: string): void {
    const pause = this.pauses.get(name) as Pause;
    if (--pause.removals > 0) return;
    this.pauses.delete(name);
    for (const letter of pause.letters) this.push(letter);
  }

  abort(name: string, key: string): void {
    this.queueOf(name).aborted.push(key);
  }

  /** Once the hub refuses sends, each queue ends at its first failure. */
  idle(): Promise<void> {
    return new Promise((resolve) => (this.queues.size === 0 ? resolve() : (this.onIdle = resolve)));
  }

  private queueOf(name: string): MailboxQueue {
    let queue = this.queues.get(name);
    if (!queue) {
      this.queues.set(name, (queue = { name, letters: new Fifo(), aborted: [], append: undefined, setbacks: 0 }));
      this.healthy.due.push(queue);
      this.schedule();
    }
    return queue;
  }

  private schedule(): void {
    if (this.scheduled || this.healthy.due.length + this.troubled.due.length === 0) return;
    this.scheduled = true;
    const { yielder, settings } = this.node;
    if (yielder.isSpent) void yielder.next().then(() => this.runDue());
    else settings.clock.defer(() => this.runDue());
  }

  private runDue(): void {
    const { yielder } = this.node;
    const maxBytes = maxBytesInFlight(this.node);
    this.scheduled = false;
    for (const allowance of [this.healthy, this.troubled]) {
      // Each allowance starts one append even in a spent turn, so that other long work cannot starve it.
      while (allowance.due.length > 0 && allowance.bytesInFlight < maxBytes) {
        void this.run(allowance.due.shift() as MailboxQueue, allowance);
        if (yielder.isSpent) break;
      }
    }
    if (yielder.isSpent) this.schedule();
  }

  private async run(queue: MailboxQueue, allowance: Allowance): Promise<void> {
    const append = queue.append ?? this.compose(queue);
    queue.append = undefined;
    const bytes = append.copiedBytes(this.node.settings.clock.now());
    allowance.bytesInFlight += bytes;
    this.node.yielder.spend(1 + append.letters.length * ITEMS_PER_LETTER, bytes);
    const result = await this.attempt(queue.name, append);
    allowance.bytesInFlight -= bytes;
    this.schedule();

    let delayMs = 0;
    if (result === "appended") {
      queue.setbacks = 0;
      for (const letter of append.letters) this.host.mailed(letter);
    } else if (result === "full") {
      this.foundFull(queue, append);
      delayMs = backoffMs(++queue.setbacks, FULL_BACKOFF);
    } else {
      this.failed(queue, append, result);
      if (queue.append) delayMs = backoffMs(++queue.setbacks);
    }

    if (!queue.append && queue.letters.length + queue.aborted.length === 0) {
      this.queues.delete(queue.name);
      for (const resolve of this.pauses.get(queue.name)?.onQuiet.splice(0) ?? []) resolve();
      if (this.queues.size === 0) this.onIdle?.();
      return;
    }
    if (delayMs > 0) await this.node.sleep(delayMs);
    (queue.setbacks > 0 ? this.troubled : this.healthy).due.push(queue);
    this.schedule();
  }

  private compose(queue: MailboxQueue): PendingAppend {
    const { clock, maxPendingMessages } = this.node.settings;
    const append = new PendingAppend(++this.sequence, this.nextMailId);
    if (queue.aborted.length > 0) append.addAborts(queue.aborted.splice(0));
    else append.addLetters(queue.letters, maxPendingMessages, clock.now());
    return append;
  }

  private async attempt(name: string, append: PendingAppend): Promise<"appended" | "full" | SocketGDError> {
    const { node } = this;
    const { store, clock, maxPendingMessages, maxPendingBytes } = node.settings;
    const mail = append.encode(clock.now());
    if (mail.length === 0) return "appended";
    // An abort only ever lightens a mailbox, so it goes past the limits. So does an append that a removal waits for.
    const isLimited = append.letters.length > 0 && !this.pauses.has(name);
    const limit = (value: number): number => Math.min(isLimited ? value : Infinity, Number.MAX_SAFE_INTEGER);
    const [maxMessages, maxBytes] = [limit(maxPendingMessages), limit(maxPendingBytes)];
    try {
      const result = await store.append(name, {
        writer: node.id,
        sequence: append.sequence,
        mail,
        maxMessages,
        maxBytes,
      });
      node.storeWorked();
      return result;
    } catch (cause) {
      return node.storeFailed(cause);
    }
  }

  private foundFull(queue: MailboxQueue, append: PendingAppend): void {
    const cannotWait = (letter: Letter): boolean => letter.impatient || this.node.refusesSends;
    let queued = queue.letters.takeAll();
    if (append.inDoubtSince === undefined) {
      for (const letter of append.letters) {
        if (letter.stage === APPENDING) letter.stage = QUEUED;
        else this.host.notMailed(letter, "no");
      }
      queued = append.letters.concat(queued);
    } else {
      // The attempt that failed has not been applied so far, but it still can be once there is room.
      for (const letter of append.letters) if (cannotWait(letter)) this.host.notMailed(letter, "unknown");
      if (append.letters.some((letter) => letter.stage !== ENDED)) queue.append = append;
    }
    if (this.pauses.has(queue.name)) for (const letter of queued) this.host.removed(letter);
    for (const letter of queued) if (letter.stage === QUEUED && cannotWait(letter)) this.host.notMailed(letter, "no");
    // A listener of those failures may have sent more.
    queue.letters = new Fifo(queued.filter((letter) => letter.stage === QUEUED).concat(queue.letters.takeAll()));
  }

  private failed(queue: MailboxQueue, append: PendingAppend, error: SocketGDError): void {
    const { node, host } = this;
    const wasInDoubt = append.inDoubtSince !== undefined;
    if (error.code === "STORE_FORMAT" || (isFinal(error) && !wasInDoubt)) {
      for (const letter of append.letters) host.notMailed(letter, wasInDoubt ? "unknown" : "no", error);
    } else if (node.refusesSends) {
      for (const letter of append.letters) host.notMailed(letter, "unknown");
      for (const letter of queue.letters.takeAll()) host.notMailed(letter, "no");
    } else {
      append.inDoubtSince ??= node.settings.clock.now();
      queue.append = append;
      // Letters that were given up would pile up behind it for as long as the store is down.
      queue.letters = new Fifo(queue.letters.takeAll().filter((letter) => letter.stage === QUEUED));
    }
  }
}
