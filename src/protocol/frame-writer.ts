import { REJECTED } from "./codec.js";
import { encodeCompact } from "./compact.js";
import { Fifo } from "./fifo.js";
import { FrameContents, type Split } from "./frame-contents.js";
import { encodeData, type OutgoingFrame, type Hello, type Resume } from "./frames.js";
import type { Run } from "./header.js";
import type { Answers } from "./inbox.js";
import type { StoredReply } from "./incoming.js";
import type { Lineage, Revision } from "./lineage.js";
import { appended, NONE } from "./lists.js";
import { pack } from "./msgpack.js";
import { OPEN, type Outbox, type Outgoing } from "./outbox.js";
import { Pacer } from "./pacer.js";
import { takeProgress } from "./partials.js";
import { withRange, type Ranges } from "./ranges.js";
import { SendQueue, SendWindow } from "./send-queue.js";
import { HOLD } from "./signals.js";

/** Why the writer cannot send a message. */
export type Unsendable = "EXPIRED" | "MESSAGE_TOO_LARGE" | "TOO_MANY_ATTEMPTS";

export interface WriterHost<Message extends Outgoing> {
  readonly outbox: Outbox<Message>;
  readonly origin: string;
  readonly lineage: Lineage | undefined;
  /** Sessions in a row that got nothing through. */
  readonly setbacks: number;
  hasExpired(message: Message): boolean;
  /** Must close the message. */
  unsendable(message: Message, reason: Unsendable): void;
  transmitted(message: Message, again: boolean): void;
}

/** Worst cases, for keeping a frame under the connection's limit. */
export const FIXED_HEADER_BYTES = 176;
export const RUN_BYTES = 64;
const ID_BYTES = 9;

const REPLY_TOO_LARGE = pack([
  REJECTED,
  { code: "MESSAGE_TOO_LARGE", message: "The reply is over the sender's maxMessageBytes" },
]);

/** Turns what one session has to say into frames. */
export class FrameWriter<Message extends Outgoing> {
  readonly queue: SendQueue<Message>;
  readonly window: SendWindow;
  readonly pacer: Pacer;
  /** What the next frame gives back of the window. */
  freedMessages = 0;
  sequence = 0;
  receipt = 0;
  /** The peer asked for a receipt. */
  owesReceipt = false;
  wantsPing = false;
  /** The last frame that held a body or a piece of one, the first that held a piece, and the last that held a HOLD. */
  lastBodyFrame = 0;
  firstFragmentFrame = Infinity;
  lastHoldFrame = 0;
  /** The id of a small reply, whose confirmation is not worth a frame of its own until the next review. */
  unhurriedId = -1;
  private acks: Readonly<Ranges> = NONE;
  private readonly replies = new Fifo<StoredReply>();
  private freedBytes = 0;
  /** A message and a reply can be going out in fragments at once, so that neither waits for the other's end. */
  private splitMessage: Split<Message> | undefined;
  private splitReply: Split<StoredReply> | undefined;
  private signals: number[] | undefined;
  private readonly isCompact: boolean;
  private toldRevision: Revision | undefined;

  constructor(
    private readonly host: WriterHost<Message>,
    private readonly peer: Hello & { resume: Resume },
    private readonly tag: number,
    maxFrameBytes: number,
    maxAttempts: number,
  ) {
    this.isCompact = peer.compact === true;
    this.queue = new SendQueue(host.outbox);
    this.window = new SendWindow(peer, maxAttempts);
    // A quarter of the frame is left for ranges of ids.
    this.pacer = new Pacer(Math.floor((maxFrameBytes - FIXED_HEADER_BYTES) * 0.75), host.setbacks);
  }

  answer({ acks, replies, freedMessages, freedBytes }: Answers): void {
    for (let index = 0; index < acks.length; index++) this.acks = withRange(this.acks, acks[index], acks[index]);
    for (let index = 0; index < replies.length; index++) this.replies.push(replies[index]);
    this.freedMessages += freedMessages;
    this.freedBytes += freedBytes;
  }

  signal(kind: number, value: number): void {
    (this.signals ??= []).push(kind, value);
    if (kind === HOLD) this.lastHoldFrame = Infinity;
  }

  /** The receiver may have dropped the pieces so far. */
  hold(eventHash: number): void {
    const parked = this.queue.usedParked;
    parked.hold(eventHash);
    if (this.splitMessage && parked.isHeld(this.splitMessage.owner)) this.splitMessage = undefined;
  }

  next(now: number): OutgoingFrame | undefined {
    if (this.signals) return this.#signalFrame(this.signals);
    if (this.isQuiet) return undefined;
    const { pacer, freedMessages, freedBytes } = this;
    const budget = pacer.isBlocked ? 0 : pacer.budgetBytes;
    const contents = new FrameContents(budget);
    const maySpeak = this.host.lineage?.maySpeak ?? true;
    if (budget > 0 && this.#addReplies(contents) && maySpeak) this.#addMessages(contents);
    const maxIds = Math.ceil(budget / (ID_BYTES * 16)) * 2;
    const done = maySpeak ? this.queue.takeDone(maxIds) : NONE;
    const acks = this.acks.length <= maxIds ? this.acks : (this.acks as Ranges).splice(0, maxIds);
    if (acks === this.acks) this.acks = NONE;
    const bytes = budget - contents.room + (done.length + acks.length) * ID_BYTES;
    if (bytes === 0 && freedMessages === 0 && !this.owesReceipt && !this.wantsPing) return undefined;

    const sequence = ++this.sequence;
    const ping = (bytes > 0 && pacer.sent(sequence, bytes, now)) || this.wantsPing;
    this.owesReceipt = this.wantsPing = false;
    this.freedMessages = this.freedBytes = 0;
    const { tag, receipt } = this;
    const { replyIds, runs, fragment } = contents;
    if (contents.room < budget) this.lastBodyFrame = sequence;
    if (fragment) this.firstFragmentFrame = Math.min(this.firstFragmentFrame, sequence);
    const revision = maySpeak && (done.length + runs.length > 0 || fragment) ? this.#untoldRevision() : undefined;
    // prettier-ignore
    const header = {
      tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment, revision,
    };
    const compact = this.isCompact ? encodeCompact(header, contents.bodies) : undefined;
    return compact ?? encodeData(header, contents.bodies, contents.fragmentBytes);
  }

  /** Signals go ahead of all else, so that a sender hears of a hold before it gets the window that was freed for it. */
  #signalFrame(waiting: number[]): OutgoingFrame {
    const signals = waiting.splice(0, Math.floor(this.pacer.maxBudgetBytes / (ID_BYTES + 1)) * 2);
    const { tag, receipt } = this;
    const sequence = ++this.sequence;
    const ping = waiting.length === 0 && this.lastHoldFrame === Infinity;
    if (waiting.length === 0) this.signals = undefined;
    if (ping) this.lastHoldFrame = sequence;
    this.owesReceipt = false;
    const rest = { freedMessages: 0, freedBytes: 0, done: [], acks: [], replyIds: [], runs: [], fragment: null };
    return encodeData({ tag, sequence, receipt, ping, ...rest, revision: undefined, signals }, []);
  }

  /** With a message open, the receiver may be waiting for the confirmation in order to deliver that. */
  get holdsConfirmation(): boolean {
    const { done } = this.queue;
    return done.length === 2 && done[0] === this.unhurriedId && done[1] === done[0] && this.host.outbox.openCount === 0;
  }

  /** Most calls of `next` find nothing to say, and should allocate nothing to learn that. */
  private get isQuiet(): boolean {
    const { queue } = this;
    if (this.owesReceipt || this.wantsPing || this.freedMessages + this.acks.length + this.replies.length > 0)
      return false;
    if (queue.done.length > 0 && !this.holdsConfirmation) return false;
    return !queue.parked && queue.length === 0 && queue.walkedEnd >= this.host.outbox.offeredEnd;
  }

  #untoldRevision(): Revision | undefined {
    const revision = this.host.lineage?.stored;
    if (revision === this.toldRevision || this.peer.resume.revision === undefined) return undefined;
    return (this.toldRevision = revision);
  }

  /** Returns whether messages may follow. */
  #addReplies(contents: FrameContents): boolean {
    for (let reply = this.replies.peek(); reply; reply = this.replies.peek()) {
      const body = reply.body.length > this.peer.maxMessageBytes ? REPLY_TOO_LARGE : reply.body;
      if (body.length + ID_BYTES > contents.room || this.splitReply) {
        if (contents.bodies.length > 0) return false;
        this.splitReply ??= { owner: reply, offset: takeProgress(this.peer.resume.replyParts, reply.id, body.length) };
        if (!contents.addFragment(this.splitReply, body, reply.id)) return false;
        this.splitReply = undefined;
        this.replies.shift();
        return false;
      }
      contents.room -= ID_BYTES;
      contents.add(body);
      contents.replyIds = appended(contents.replyIds, reply.id);
      this.replies.shift();
      if (contents.isFull) return false;
    }
    return true;
  }

  #addMessages(contents: FrameContents): void {
    const { queue, window, host, peer } = this;
    let run: Run | undefined;
    while (!contents.isFull) {
      if (this.splitMessage && this.splitMessage.owner.state !== OPEN) this.splitMessage = undefined;
      // An event that may go again meanwhile must not make a large message start over.
      const message = this.splitMessage?.owner ?? queue.peek(host.outbox.offeredEnd);
      if (!message) return;
      const reason = this.#whyUnsendable(message);
      if (reason) {
        host.unsendable(message, reason);
        continue;
      }
      if (!window.admits(message)) return;
      // The same receiver knows for itself what it has delivered.
      if (message.sentTo !== undefined && message.sentTo !== peer.origin) message.redelivered = true;
      const { id, body, serial, redelivered } = message;
      const origin = message.origin === host.origin ? null : message.origin;
      if (body.length + RUN_BYTES > contents.room || this.splitMessage) {
        // A fresh frame may hold it whole.
        if (contents.bodies.length > 0) return;
        this.splitMessage ??= { owner: message, offset: takeProgress(peer.resume.messageParts, id, body.length) };
        if (contents.addFragment(this.splitMessage, body, [id, 1, origin, serial, redelivered]))
          this.#markSent(message);
        return;
      }
      if (run && id === run[0] + run[1] && serial === run[3] + run[1] && origin === run[2] && redelivered === run[4]) {
        run[1]++;
      } else {
        contents.runs = appended(contents.runs, (run = [id, 1, origin, serial, redelivered]));
        contents.room -= RUN_BYTES;
      }
      contents.add(body);
      this.#markSent(message);
    }
  }

  #whyUnsendable(message: Message): Unsendable | undefined {
    if (this.host.hasExpired(message)) return "EXPIRED";
    if (message.body.length > this.peer.maxMessageBytes) return "MESSAGE_TOO_LARGE";
    return this.window.hasExhausted(message) ? "TOO_MANY_ATTEMPTS" : undefined;
  }

  #markSent(message: Message): void {
    const again = message.exposed;
    message.exposed = true;
    this.window.charge(message);
    this.queue.shift(message);
    this.splitMessage = undefined;
    this.host.transmitted(message, again);
  }
}
