import { REJECTED } from "./codec.js";
import { Fifo } from "./fifo.js";
import {
  encodeData,
  MAX_PARTS,
  MIN_PART_BYTES,
  type DataHeader,
  type FrameBytes,
  type Hello,
  type Resume,
  type Run,
} from "./frames.js";
import type { Answers, StoredReply } from "./inbox.js";
import type { Lineage, Revision } from "./lineage.js";
import { pack } from "./msgpack.js";
import type { Outbox, Outgoing } from "./outbox.js";
import { Pacer } from "./pacer.js";
import { takeProgress } from "./partials.js";
import { appendRange, type Ranges } from "./ranges.js";
import { SendQueue, SendWindow } from "./send-queue.js";

/** Why the writer cannot send a message. */
export type Unsendable = "EXPIRED" | "MESSAGE_TOO_LARGE" | "TOO_MANY_ATTEMPTS";

export interface WriterHost<Message extends Outgoing> {
  readonly outbox: Outbox<Message>;
  readonly origin: string;
  readonly lineage: Lineage | undefined;
  /** Must close the message. */
  unsendable(message: Message, reason: Unsendable): void;
  transmitted(message: Message, again: boolean): void;
}

/** Worst cases, for keeping a frame under the connection's limit. */
export const FIXED_HEADER_BYTES = 176;
export const RUN_BYTES = 64;
const ID_BYTES = 9;
/** Lets the receiver start on one part of a burst while the next is on its way. */
export const MAX_BODIES_PER_FRAME = 256;

const REPLY_TOO_LARGE = pack([
  REJECTED,
  { code: "MESSAGE_TOO_LARGE", message: "The reply is over the sender's maxMessageBytes" },
]);

class FrameContents {
  readonly replyIds: number[] = [];
  readonly runs: Run[] = [];
  readonly bodies: Uint8Array[] = [];
  fragment: DataHeader["fragment"] = null;
  fragmentBytes: Uint8Array | undefined = undefined;

  private parts = 0;

  constructor(public room: number) {}

  get isFull(): boolean {
    return this.bodies.length >= MAX_BODIES_PER_FRAME || this.parts >= MAX_PARTS;
  }

  add(body: Uint8Array): void {
    this.bodies.push(body);
    this.room -= body.length;
    if (body.length >= MIN_PART_BYTES) this.parts++;
  }
}

/** Turns what one session has to say into frames. */
export class FrameWriter<Message extends Outgoing> {
  readonly queue: SendQueue<Message>;
  readonly window: SendWindow;
  readonly pacer: Pacer;
  sequence = 0;
  receipt = 0;
  /** The peer asked for a receipt. */
  owesReceipt = false;
  wantsPing = false;
  private readonly acks: Ranges = [];
  private readonly replies = new Fifo<StoredReply>();
  private freedMessages = 0;
  private freedBytes = 0;
  /** The body that is going out in fragments, and how far it has got. */
  private fragmenting: Message | StoredReply | undefined;
  private fragmentOffset = 0;
  private toldRevision: Revision | undefined;

  constructor(
    private readonly host: WriterHost<Message>,
    private readonly peer: Hello & { resume: Resume },
    private readonly tag: number,
    maxFrameBytes: number,
    maxAttempts: number,
  ) {
    this.queue = new SendQueue(host.outbox);
    this.window = new SendWindow(peer, maxAttempts);
    // A quarter of the frame is left for ranges of ids.
    this.pacer = new Pacer(Math.floor((maxFrameBytes - FIXED_HEADER_BYTES) * 0.75));
  }

  answer({ acks, replies, freedMessages, freedBytes }: Answers): void {
    for (const id of acks) appendRange(this.acks, id, id);
    for (const reply of replies) this.replies.push(reply);
    this.freedMessages += freedMessages;
    this.freedBytes += freedBytes;
  }

  next(now: number): FrameBytes | undefined {
    if (this.isQuiet) return undefined;
    const { pacer, freedMessages, freedBytes } = this;
    const budget = pacer.isBlocked ? 0 : pacer.budgetBytes;
    const contents = new FrameContents(budget);
    const maySpeak = this.host.lineage?.maySpeak ?? true;
    if (budget > 0 && this.#addReplies(contents) && maySpeak) this.#addMessages(contents, now);
    const maxIds = Math.ceil(budget / (ID_BYTES * 16)) * 2;
    const done = this.queue.done.splice(0, maySpeak ? maxIds : 0);
    const acks = this.acks.splice(0, maxIds);
    const bytes = budget - contents.room + (done.length + acks.length) * ID_BYTES;
    if (bytes === 0 && freedMessages === 0 && !this.owesReceipt && !this.wantsPing) return undefined;

    const sequence = ++this.sequence;
    const ping = (bytes > 0 && pacer.sent(sequence, bytes, now)) || this.wantsPing;
    this.owesReceipt = this.wantsPing = false;
    this.freedMessages = this.freedBytes = 0;
    const { tag, receipt } = this;
    const { replyIds, runs, fragment } = contents;
    const revision = maySpeak && (done.length + runs.length > 0 || fragment) ? this.#untoldRevision() : undefined;
    return encodeData(
      { tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment, revision },
      contents.bodies,
      contents.fragmentBytes,
    );
  }

  /** Most calls of `next` find nothing to say, and should allocate nothing to learn that. */
  private get isQuiet(): boolean {
    const { queue } = this;
    if (this.owesReceipt || this.wantsPing || this.freedMessages + this.acks.length + this.replies.length > 0)
      return false;
    return queue.length + queue.done.length === 0 && queue.walkedEnd >= this.host.outbox.offeredEnd;
  }

  #untoldRevision(): Revision | undefined {
    const revision = this.host.lineage?.stored;
    if (revision === this.toldRevision || this.peer.resume.revision === undefined) return undefined;
    return (this.toldRevision = revision);
  }

  /** Returns whether messages may follow. */
  #addReplies(contents: FrameContents): boolean {
    // One body at a time goes in fragments.
    if (this.fragmenting && this.fragmenting !== this.replies.peek()) return true;
    for (let reply = this.replies.peek(); reply; reply = this.replies.peek()) {
      const body = reply.body.length > this.peer.maxMessageBytes ? REPLY_TOO_LARGE : reply.body;
      if (body.length + ID_BYTES > contents.room || this.fragmenting) {
        if (this.#addFragment(contents, reply, body, reply.id, this.peer.resume.replyParts)) this.replies.shift();
        return false;
      }
      contents.room -= ID_BYTES;
      contents.add(body);
      contents.replyIds.push(reply.id);
      this.replies.shift();
      if (contents.isFull) return false;
    }
    return true;
  }

  #addMessages(contents: FrameContents, now: number): void {
    const { queue, window, host, peer } = this;
    let run: Run | undefined;
    while (!contents.isFull) {
      const message = queue.peek(host.outbox.offeredEnd);
      if (this.fragmenting && this.fragmenting !== message) {
        this.fragmenting = undefined;
        if (!this.#addReplies(contents)) return;
      }
      if (!message) return;
      const reason = this.#whyUnsendable(message, now);
      if (reason) {
        host.unsendable(message, reason);
        continue;
      }
      if (!window.admits(message)) return;
      // The same receiver knows for itself what it has delivered.
      if (message.sentTo !== undefined && message.sentTo !== peer.origin) message.redelivered = true;
      const { id, body, serial, redelivered } = message;
      const origin = message.origin === host.origin ? null : message.origin;
      if (body.length + RUN_BYTES > contents.room || this.fragmenting) {
        const alone: Run = [id, 1, origin, serial, redelivered];
        if (this.#addFragment(contents, message, body, alone, peer.resume.messageParts)) this.#markSent(message);
        return;
      }
      if (run && id === run[0] + run[1] && serial === run[3] + run[1] && origin === run[2] && redelivered === run[4]) {
        run[1]++;
      } else {
        contents.runs.push((run = [id, 1, origin, serial, redelivered]));
        contents.room -= RUN_BYTES;
      }
      contents.add(body);
      this.#markSent(message);
    }
  }

  #whyUnsendable(message: Message, now: number): Unsendable | undefined {
    if (message.expiresAt !== 0 && message.expiresAt <= now) return "EXPIRED";
    if (message.body.length > this.peer.maxMessageBytes) return "MESSAGE_TOO_LARGE";
    return this.window.hasExhausted(message) ? "TOO_MANY_ATTEMPTS" : undefined;
  }

  #markSent(message: Message): void {
    const again = message.exposed;
    message.exposed = true;
    this.window.charge(message);
    this.queue.shift();
    this.host.transmitted(message, again);
  }

  /** Adds the body's next piece, unless a fresh frame would hold it whole. Returns whether that was the last. */
  #addFragment(
    contents: FrameContents,
    owner: Message | StoredReply,
    body: Uint8Array,
    of: Run | number,
    progress: number[],
  ): boolean {
    if (contents.bodies.length > 0) return false;
    if (!this.fragmenting) this.fragmentOffset = takeProgress(progress, owner.id, body.length);
    const offset = this.fragmentOffset;
    contents.fragment = [of, offset, body.length];
    contents.fragmentBytes = body.subarray(offset, offset + contents.room);
    contents.room -= contents.fragmentBytes.length;
    this.fragmentOffset += contents.fragmentBytes.length;
    this.fragmenting = this.fragmentOffset < body.length ? owner : undefined;
    return !this.fragmenting;
  }
}
