// Takes a 1.x sender's messages into the inbox, and sends their acks. That sender has no window and names no stream.
// It resends when it pleases, or never, so what has arrived is kept across connections until it is delivered.
import { markTooLarge } from "../../protocol/arrival.js";
import { decodeBody, REJECTED, SWEPT, type Outcome } from "../../protocol/codec.js";
import type { ResetReason } from "../../protocol/endpoint.js";
import { expectOfPeer, SocketGDError } from "../../protocol/errors.js";
import type { Inbox } from "../../protocol/inbox.js";
import { Incoming, QUEUED, SEEN } from "../../protocol/incoming.js";
import type { PartHost } from "../part.js";
import { HeldAcks, HOLD_MS, type AckHost } from "./acks.js";
import { ACK_EVENT, sizeOfParsed, withBinaryForParser, type V1Packet } from "./format.js";
import { V1Stream } from "./stream.js";

export interface ReceiverHost extends PartHost {
  readonly deliveries: AckHost & {
    isServed(event: string): boolean;
    /** Settles a message that a later ack has covered. */
    sweep(message: Incoming): void;
  };
  reset(reason: ResetReason): void;
}

export class V1Receiver {
  private acks: HeldAcks | undefined;
  private sweepAboveCount = 0;
  /** A sender that seems restarted may only have changed a pending object, so ids up to this may be repeats. */
  private doubtfulThrough = -1;
  /** The ids that were no whole numbers, as they were sent, by their whole part. */
  private fractionalIds: Map<number, number> | undefined;

  constructor(
    private readonly host: ReceiverHost,
    private readonly inbox: Inbox,
    /** Returns false if socket.io cannot write the arguments. */
    private readonly trySend: (event: string, payload: unknown) => boolean,
  ) {}

  receive({ event, id: sentId, data }: V1Packet, now: number): void {
    const { inbox } = this;
    const [id, size] = [Math.floor(sentId), sizeOfParsed(data)];
    expectOfPeer(id <= Number.MAX_SAFE_INTEGER, "a 1.x message has an id that cannot be counted on from");
    // To 1.x, an id below 0 is one that it has acked already.
    if (id < 0) return void inbox.duplicates++;
    const acks = this.#acksFor(id, event, data);
    const { stream } = acks;
    if (id !== sentId) (this.fractionalIds ??= new Map()).set(id, sentId);
    stream.highestSeen = Math.max(stream.highestSeen, id);
    if (stream.settled.has(id)) return inbox.answerAgain(id);
    const earlier = stream.unsettled.get(id);
    if (earlier && !this.#isDueAgain(earlier)) return void inbox.duplicates++;
    if (earlier) inbox.remove(earlier);
    const redelivered = earlier !== undefined || id <= this.doubtfulThrough;
    const message = new Incoming(stream, id, `${stream.id}:${id}`, event, data, undefined, size, redelivered, now);
    message.cost += size;
    if (message.cost > this.host.settings.maxDecodedBytes) markTooLarge(message, this.host.settings.maxDecodedBytes);
    while (!inbox.canHold(message))
      expectOfPeer(
        this.#makeRoom(stream, now),
        "a 1.x peer sent more than can be held, and has to resend the rest with sendPending()",
      );
    inbox.hold(message);
    acks.arrived(message);
  }

  timerInMs(now: number): number {
    return this.acks?.expiresInMs(now) ?? Infinity;
  }

  onTimer(now: number): void {
    this.acks?.expire(now);
    this.sendAcks([]);
  }

  endHolds(): void {
    this.acks?.expire(Infinity);
  }

  sendAcks(storedIds: readonly number[]): void {
    const { acks } = this;
    if (!acks) return;
    let lastId = -1;
    for (const id of acks.take(storedIds)) {
      const body = acks.replyFor(id);
      const outcome = body && decodeBody<Outcome>(body);
      const sentId = this.fractionalIds?.get(id) ?? id;
      this.fractionalIds?.delete(id);
      if (outcome?.[0] === SWEPT) continue;
      lastId = id;
      // 1.x has no negative ack.
      const data = outcome?.[0] === REJECTED ? { error: outcome[1] } : outcome?.[1];
      if (this.trySend(ACK_EVENT, { id: sentId, data: withBinaryForParser(data) })) continue;
      const error = {
        code: "UNENCODABLE",
        message: "A reply cannot be written as JSON for a 1.x peer. Leave BigInt out.",
      };
      this.trySend(ACK_EVENT, { id: sentId, data: { error } });
      this.host.raise("error", new SocketGDError(error.code, error.message));
    }
    if (lastId >= 0) this.#sweepBelow(acks.stream, lastId);
  }

  /** A resend reaches a listener that did not ack, as in 1.x, unless it is sure to or a later ack covers it. */
  #isDueAgain({ state, session, stream, id }: Incoming): boolean {
    const willAck = this.host.settings.ackMode === "auto" && session === this.inbox.session;
    return state === SEEN && !willAck && !stream.isBeyond(id);
  }

  #acksFor(id: number, event: string, data: unknown): HeldAcks {
    const { inbox, host } = this;
    let stream = this.acks?.stream ?? [...inbox.streams.values()].filter((each) => each instanceof V1Stream).pop();
    if (stream && !stream.isOwn(id, event, data)) {
      this.doubtfulThrough = stream.highestSeen;
      host.reset("peer-restarted");
      stream = this.acks = undefined;
    }
    if (!stream) (stream = new V1Stream()).isOwn(id, event, data);
    if (this.acks) return this.acks;
    inbox.open(stream.id, stream);
    return (this.acks = new HeldAcks(host.deliveries, inbox, stream));
  }

  /** The sender has cleared these, so a resend of them can only be an old one. */
  #sweepBelow({ unsettled }: V1Stream, ackedId: number): void {
    const { deliveries, settings } = this.host;
    if (unsettled.size <= this.sweepAboveCount) return;
    for (const message of unsettled.values())
      if (message.state === SEEN && message.id < ackedId) deliveries.sweep(message);
    this.sweepAboveCount = unsettled.size + Math.min(settings.windowMessages, 1024);
  }

  /** Closing the connection would only bring it all again, so the older half of what nobody acks is let go. */
  #makeRoom(stream: V1Stream, now: number): boolean {
    const { host, inbox } = this;
    const isUnwanted = ({ state, arrivedAt, event }: Incoming): boolean =>
      state === SEEN || (state === QUEUED && now - arrivedAt >= HOLD_MS && !host.deliveries.isServed(event));
    const unwanted = stream.unsettled.values().filter(isUnwanted);
    const older = unwanted.slice(0, Math.ceil(unwanted.length / 2));
    const unheard = older.filter(({ state }) => state === QUEUED);
    for (const message of older) {
      inbox.remove(message);
      stream.holding.delete(message.id);
      this.fractionalIds?.delete(message.id);
    }
    if (unheard.length === 0) return older.length > 0;
    const { event } = unheard[0];
    const text = `${unheard.length} messages from a 1.x peer found no listener, and were dropped to make room. Add one.`;
    host.later(() => host.raise("warning", new SocketGDError("NO_LISTENER", text, { event })));
    return true;
  }
}
