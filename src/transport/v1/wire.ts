// One connection's traffic on the 1.x wire. Until the peer has shown that it is 1.x, it may be a late version 2 that
// ignores this wire. So it gets a quota of messages at a time, and nothing fails for being unfit for 1.x.
import { isBinary } from "../../protocol/bytes.js";
import { decodeBody, REPLIED, SWEPT, type MessageBody } from "../../protocol/codec.js";
import type { Batch, Endpoint } from "../../protocol/endpoint.js";
import { expectOfPeer } from "../../protocol/errors.js";
import { SendQueue } from "../../protocol/send-queue.js";
import type { SocketLink } from "../connection/socket-link.js";
import type { Wire } from "../connection/wire.js";
import type { FailureCode } from "../failures.js";
import type { Pending } from "../sending/pending.js";
import { ACK_EVENT, FALLBACK_MARK, sizeOfParsed, writeV1, type V1Packet } from "./format.js";
import type { IdShifts } from "./ids.js";
import { V1Receiver, type ReceiverHost } from "./receiver.js";

const RECEIPT_WAIT_MS = 100;

export interface V1Host extends ReceiverHost {
  readonly idShifts: IdShifts | undefined;
  hasExpired(message: Pending): boolean;
  /** Gives the message up. */
  unsendable(message: Pending, reason: FailureCode): void;
  transmitted(message: Pending, again: boolean): void;
}

export class V1Wire implements Wire {
  private readonly receiver: V1Receiver;
  /** What may still be sent to a peer that may not be 1.x. Undefined once it is known to be. */
  private trialQuota: { messages: number; bytes: number } | undefined = { messages: 0, bytes: 0 };
  private queue!: SendQueue<Pending>;

  constructor(
    private readonly host: V1Host,
    private readonly endpoint: Pick<Endpoint<Pending>, "outbox" | "inbox" | "queue">,
    private readonly link: SocketLink,
  ) {
    this.receiver = new V1Receiver(host, endpoint.inbox, (event, payload) => this.#trySend(event, payload));
    this.resend();
  }

  get sendableEnd(): number {
    return this.endpoint.outbox.exposedEnd;
  }

  /** Sends everything unacked again. The receiving half goes on, as the peer will not repeat what is in work. */
  resend(): void {
    this.queue = this.endpoint.queue = new SendQueue(this.endpoint.outbox);
    this.renewTrialQuota();
  }

  renewTrialQuota(): void {
    this.trialQuota &&= { messages: this.host.settings.windowMessages, bytes: this.link.frameLimits.maxFrameBytes };
  }

  confirmPeer(): void {
    this.trialQuota = undefined;
  }

  receive(packet: V1Packet, now: number): void {
    if (packet.event === ACK_EVENT) this.#receiveAck(packet);
    else this.receiver.receive(packet, now);
  }

  transmit(): void {
    const { queue, host, trialQuota } = this;
    const mark = host.settings.protocol === 1 ? [] : [FALLBACK_MARK];
    while (!trialQuota || (trialQuota.messages > 0 && trialQuota.bytes > 0)) {
      const message = queue.peek(this.sendableEnd);
      queue.takeDone(Infinity);
      if (!message) return;
      const [event, data] = decodeBody<MessageBody>(message.body);
      const payload = writeV1(event, host.idShifts?.shown(message.id) ?? message.id, data, message.text);
      const obstacle = this.link.swallows(event)
        ? "RESERVED_EVENT"
        : this.#isTooLarge(message, payload) && "MESSAGE_TOO_LARGE";
      if (host.hasExpired(message)) host.unsendable(message, "EXPIRED");
      else if (!obstacle && this.#trySend(event, payload, ...mark)) this.#markSent(message);
      // Version 2 could carry it, so it waits until the peer is known.
      else if (trialQuota) return;
      else host.unsendable(message, obstacle || "UNENCODABLE");
    }
  }

  release({ answers, session }: Batch<Pending>): void {
    if (!answers || session !== this.endpoint.inbox.session) return;
    this.receiver.sendAcks(answers.acks.concat(answers.replies.map(({ id }) => id)));
  }

  timerInMs(now: number, usualMs: number): number {
    return Math.min(this.trialQuota ? usualMs : Infinity, this.receiver.timerInMs(now));
  }

  onTimer(now: number): undefined {
    this.receiver.onTimer(now);
  }

  /** Held acks would be lost with the connection, and their messages run again. */
  hurry(): void {
    this.receiver.endHolds();
    this.receiver.sendAcks([]);
  }

  /** This wire has no word of a message's arrival but its ack, which may never come, so a short wait stands in. */
  askForReceipt(): () => boolean {
    let hasWaited = false;
    this.host.settings.clock.after(RECEIPT_WAIT_MS, () => {
      hasWaited = true;
      this.host.schedule();
    });
    return () => hasWaited;
  }

  /** The peer has turned out to be version 2, and so has ignored what it was sent. */
  yieldToVersion2(): void {
    if (this.endpoint.queue === this.queue) this.endpoint.queue = undefined;
  }

  /** The peer may have handled what it was sent. */
  end(): void {
    const { outbox, inbox } = this.endpoint;
    this.yieldToVersion2();
    // A program saves `lastAcked()` now, for the next connection.
    this.receiver.endHolds();
    inbox.close();
    for (const message of outbox.messages.values()) message.redelivered ||= message.exposed;
  }

  /** An ack clears every id up to its own, and only that one has a reply. */
  #receiveAck({ id: shownId, data }: V1Packet): void {
    const { outbox } = this.endpoint;
    expectOfPeer(Number.isSafeInteger(shownId) && shownId >= 0, "a 1.x ack has no id");
    // This throws for a reply that nests too deep.
    sizeOfParsed(data);
    const id = this.host.idShifts?.own(shownId) ?? shownId;
    const firstId = outbox.messages.first()?.id ?? Infinity;
    // The ack may answer what an earlier connection sent, and 1.x would not answer the resend.
    const lastId = outbox.messages.get(id)?.exposed ? id : Math.min(id, this.queue.walkedEnd - 1);
    if (firstId > lastId) return;
    const from = outbox.settled.length;
    outbox.ack([firstId, lastId]);
    // Version 2's checks for lost state do not apply to what 1.x has acked.
    outbox.highestAcked = -1;
    for (const message of outbox.settled.slice(from))
      message.outcome = message.id === id ? [REPLIED, data] : [SWEPT, null];
  }

  #markSent(message: Pending): void {
    this.host.transmitted(message, message.exposed);
    message.exposed = true;
    this.queue.shift(message);
    if (!this.trialQuota) return;
    this.trialQuota.messages--;
    this.trialQuota.bytes -= message.body.length;
  }

  /** Over `maxHttpBufferSize`, a message cuts the connection, and would do so on every resend. */
  #isTooLarge({ body }: Pending, payload: unknown): boolean {
    const limit = this.link.isServerSide ? undefined : this.link.httpBufferBytes;
    if (!limit || body.length * 8 < limit) return false;
    let binaryBytes = 0;
    const text = JSON.stringify(payload, function (this: Record<string, unknown>, key, value: unknown) {
      const original = this[key];
      if (!isBinary(original)) return typeof value === "bigint" ? 0 : value;
      binaryBytes = Math.max(binaryBytes, original.byteLength);
      return null;
    });
    // Jest's jsdom and React Native may lack TextEncoder.
    const textBytes = unescape(encodeURIComponent(text)).length;
    return Math.max(textBytes, (binaryBytes * 4) / 3) + 200 > limit;
  }

  #trySend(event: string, ...args: unknown[]): boolean {
    try {
      this.link.send(event, ...args);
      return true;
    } catch {
      return false;
    }
  }
}
