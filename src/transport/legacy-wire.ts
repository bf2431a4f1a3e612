import { decodeBody, REJECTED, REPLIED, SWEPT, type MessageBody, type Outcome } from "../protocol/codec.js";
import { SocketGDError } from "../protocol/errors.js";
import { Incoming, LEGACY_PREFIX, QUEUED, SEEN, type InboundStream } from "../protocol/inbox.js";
import { LegacyAcks } from "../protocol/legacy-acks.js";
import { SendQueue } from "../protocol/send-queue.js";
import type { Channel } from "./channel.js";
import { FALLBACK_MARK, fingerprintOf, formatLegacy, sizeOfParsed, type LegacyMessage } from "./legacy-format.js";
import { LEGACY_ACK_EVENT } from "./options.js";
import type { Pending } from "./pending.js";
import { randomId } from "./random.js";
import type { SocketLink } from "./socket-link.js";

/** How many of a 1.x sender's first messages are compared, to tell a restart from a resend. */
const FINGERPRINTED_IDS = 32;

/** One connection's traffic on the 1.x wire, in both roles. */
export class LegacyWire {
  /** Until the peer shows that it is 1.x, it may be a late version 2, so it gets a window's worth per `allow`. */
  confirmed = false;
  private allowance = 0;
  private allowanceBytes = 0;
  private queue!: SendQueue<Pending>;
  private acks: LegacyAcks | undefined;
  private forgetAboveCount = 0;
  /** After a restart: the old sender's highest id. A sender that only changed a pending object repeats these. */
  private doubtfulThrough = -1;

  constructor(
    private readonly channel: Channel,
    private readonly link: SocketLink,
  ) {
    this.rewind();
  }

  /** Sends everything unacked again. The receiving half goes on, as the peer will not repeat what is in work. */
  rewind(): void {
    const { endpoint } = this.channel;
    this.queue = endpoint.queue = new SendQueue(endpoint.outbox);
    this.allow();
  }

  allow(): void {
    this.allowance = this.channel.settings.windowMessages;
    this.allowanceBytes = this.link.maxFrameBytes;
  }

  /** Unless the peer turned out to be version 2, and so ignored them, it may have handled what it was sent. */
  end(ignored: boolean): void {
    const { endpoint } = this.channel;
    if (endpoint.queue === this.queue) endpoint.queue = undefined;
    if (ignored) return;
    for (const message of endpoint.outbox.messages.values()) message.redelivered ||= message.exposed;
  }

  receive(received: LegacyMessage, now: number): void {
    const { event, id, data } = received;
    const size = sizeOfParsed(data);
    if (event === LEGACY_ACK_EVENT) return this.receiveAck(id, data);
    const acks = this.acksFor(received);
    const key = `${acks.stream.id}:${id}`;
    const message = new Incoming(acks.stream, id, key, event, data, undefined, size, id <= this.doubtfulThrough, now);
    if (this.channel.endpoint.inbox.receive(message) && message.state === QUEUED) acks.arrived(message);
  }

  /** A 1.x sender that starts again from 0 does not say so, but its messages differ from those that had these ids. */
  private acksFor(message: LegacyMessage): LegacyAcks {
    const { inbox } = this.channel.endpoint;
    const fingerprint = message.id < FINGERPRINTED_IDS ? fingerprintOf(message) : undefined;
    let stream = this.acks?.stream ?? [...inbox.streams.values()].filter((each) => each.isLegacy).pop();
    if (stream && fingerprint !== undefined && fingerprint !== (stream.fingerprints?.[message.id] ?? fingerprint)) {
      this.doubtfulThrough = stream.highestSeen;
      this.channel.reset("peer-restarted");
      stream = this.acks = undefined;
    }
    this.acks ??= new LegacyAcks(inbox, inbox.open(stream?.id ?? LEGACY_PREFIX + randomId()));
    if (fingerprint !== undefined) (this.acks.stream.fingerprints ??= [])[message.id] = fingerprint;
    return this.acks;
  }

  /** It clears every id up to its own, and only that one has a reply. */
  private receiveAck(id: number, data: unknown): void {
    const { outbox, settled } = this.channel.endpoint;
    const firstId = outbox.messages.first()?.id ?? Infinity;
    // It may answer what an earlier connection sent, and 1.x would not answer the resend.
    const lastId = outbox.messages.get(id)?.exposed ? id : Math.min(id, this.queue.walkedEnd - 1);
    if (firstId > lastId) return;
    const from = settled.length;
    outbox.ack([firstId, lastId], settled);
    // Version 2's checks for lost state do not apply to what 1.x has acked.
    outbox.highestAcked = -1;
    for (const message of settled.slice(from)) message.outcome = message.id === id ? [REPLIED, data] : [SWEPT, null];
  }

  sendAcks(storedIds: readonly number[]): void {
    const { acks } = this;
    if (!acks) return;
    let lastId = -1;
    for (const id of acks.take(storedIds)) {
      const body = acks.replyFor(id);
      const outcome = body && decodeBody<Outcome>(body);
      if (outcome?.[0] === SWEPT) continue;
      lastId = id;
      // 1.x has no negative ack.
      const data = outcome?.[0] === REJECTED ? { error: outcome[1] } : outcome?.[1];
      if (this.trySend(LEGACY_ACK_EVENT, { id, data })) continue;
      const error = new SocketGDError(
        "UNENCODABLE",
        "A reply cannot be written as JSON for a 1.x peer. Leave BigInt out.",
      );
      this.link.send(LEGACY_ACK_EVENT, { id, data: { error: { code: error.code, message: error.message } } });
      this.channel.raise("error", error);
    }
    if (lastId >= 0) this.forgetBelow(acks.stream, lastId);
  }

  transmit(now: number): void {
    const { queue, channel } = this;
    const { sender, endpoint } = channel;
    const mark = channel.settings.protocol === 1 ? [] : [FALLBACK_MARK];
    while (this.confirmed || (this.allowance > 0 && this.allowanceBytes > 0)) {
      const message = queue.peek(endpoint.outbox.exposedEnd);
      queue.done.length = 0;
      if (!message) return;
      const [event, data] = decodeBody<MessageBody>(message.body);
      const payload = formatLegacy({ event, id: message.id, data });
      const obstacle = this.link.swallows(event)
        ? "RESERVED_EVENT"
        : this.isTooLarge(message, payload) && "MESSAGE_TOO_LARGE";
      if (message.expiresAt !== 0 && message.expiresAt <= now) sender.fail(message, "EXPIRED");
      else if (!obstacle && this.trySend(event, payload, ...mark)) this.markSent(message);
      // Version 2 could carry it, so it waits until the peer is known.
      else if (!this.confirmed) return;
      else sender.fail(message, obstacle || "UNENCODABLE");
    }
  }

  /** The sender has cleared these. Kept, those that a listener never acks would in time reach maxHeldMessages. */
  private forgetBelow({ unsettled }: InboundStream, ackedId: number): void {
    const { dispatcher, settings } = this.channel;
    if (unsettled.size <= this.forgetAboveCount) return;
    for (const message of unsettled.values()) {
      if (message.state === SEEN && message.id < ackedId) dispatcher.deliverer.sweep(message);
    }
    this.forgetAboveCount = unsettled.size + Math.min(settings.windowMessages, 1024);
  }

  private markSent(message: Pending): void {
    this.channel.transmitted(message, message.exposed);
    message.exposed = true;
    this.allowance--;
    this.allowanceBytes -= message.body.length;
    this.queue.shift();
  }

  /** Over `maxHttpBufferSize`, a message cuts the connection, and would do so on every resend. */
  private isTooLarge({ body }: Pending, payload: unknown): boolean {
    const limit = this.link.isServerSide ? undefined : this.link.httpBufferBytes;
    if (!limit || body.length * 8 < limit) return false;
    let binaryBytes = 0;
    const text = JSON.stringify(payload, function (this: Record<string, unknown>, key, value: unknown) {
      const original = this[key];
      if (!(original instanceof Uint8Array)) return typeof value === "bigint" ? 0 : value;
      binaryBytes = Math.max(binaryBytes, original.length);
      return null;
    });
    return Math.max(new TextEncoder().encode(text).length, (binaryBytes * 4) / 3) + 200 > limit;
  }

  private trySend(event: string, ...args: unknown[]): boolean {
    try {
      this.link.send(event, ...args);
      return true;
    } catch {
      return false;
    }
  }
}
