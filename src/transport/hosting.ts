// All that a hub may use of the layers below it. It runs each peer through a `HostedChannel`, which calls back through
// `ChannelOwner`. The rest is the vocabulary that the two share: errors, options, records and frames.
import type { SocketGDError } from "../protocol/errors.js";
import type { Hello } from "../protocol/frames.js";
import type { Incoming } from "../protocol/incoming.js";
import { Channel } from "./channel.js";
import type { SocketLink } from "./connection/socket-link.js";
import type { Settings, SocketGDOptions } from "./options.js";
import type { ChannelOwner } from "./owner.js";
import type { EndCode } from "./part.js";
import type { CommitLoop } from "./persistence/commit-loop.js";
import { LiveState } from "./persistence/live-state.js";
import type { Persistence } from "./persistence/persistence.js";
import type { ClaimRequest, Store } from "./persistence/store.js";
import type { ObservedMessage } from "./types.js";
import type { V1Packet } from "./v1/format.js";
import { unheardIn } from "./v1/stream.js";

export type { Allowance, Allowances } from "../protocol/allowance.js";
export { trimSparse } from "../protocol/bytes.js";
export {
  decodeBody,
  encodeBody,
  REJECTED,
  REPLIED,
  type Headers,
  type MessageBody,
  type Outcome,
} from "../protocol/codec.js";
export type { ResetReason } from "../protocol/endpoint.js";
export * from "../protocol/errors.js";
export { Fifo } from "../protocol/fifo.js";
export { encodeNotice, HELLO, type Hello, type Identity, type Introduction } from "../protocol/frames.js";
export { DEFAULT_LIMITS, MAX_NESTING_LEVELS } from "../protocol/limits.js";
export { decode, unbundle } from "../protocol/decode.js";
export { bundle, pack } from "../protocol/msgpack.js";
export { badFrame } from "./connection/connection.js";
export { readFrame } from "./connection/frame-payload.js";
export { answerCallback, SocketLink, type LinkSink } from "./connection/socket-link.js";
export * from "./emitter.js";
export * from "./failures.js";
export { warnOfExtraArguments } from "./mistakes.js";
export * from "./observers.js";
export * from "./options.js";
export type { ChannelOwner, Notice } from "./owner.js";
export type { EndCode } from "./part.js";
export type { StoreTask } from "./persistence/commit-loop.js";
export * from "./persistence/dead-letters.js";
export type { LiveState };
export { hearProblems, hearWarnings } from "./persistence/problems.js";
export { decodeMessages, encodeMessages, sizeOfRecords } from "./persistence/records.js";
export * from "./persistence/store.js";
export { randomId } from "./random.js";
export { watchDeadline } from "./sending/deadline.js";
export { costOfOutbox } from "./sending/outbox-room.js";
export { Pending } from "./sending/pending.js";
export type { Outlet } from "./sending/sender.js";
export { SocketGD } from "./socketgd.js";
export * from "./states.js";
export * from "./types.js";
export { ACK_EVENT, EarlyPackets, readV1, sizeOfParsed } from "./v1/format.js";
export { firstIdAt } from "./v1/ids.js";

/** Giving a message up makes an error and a dead letter, so a large outbox takes many turns of the event loop. */
const GIVEN_UP_AT_ONCE = 256;

export type GiveUpCode = "PEER_EXPIRED" | "PEER_REMOVED" | "CLOSED";

/** Cuts long work into turns of the event loop. */
interface Pace {
  readonly isSpent: boolean;
  spend(items: number): void;
  next(): Promise<void>;
}

/** One peer's channel, as its hub sees it. */
export class HostedChannel {
  private readonly channel: Channel;
  private readonly commits: CommitLoop;
  private readonly store: Store;

  constructor(settings: Settings & { readonly store: Store }, name: string, owner: ChannelOwner) {
    this.channel = new Channel(settings, name, owner);
    this.commits = this.channel.commits as CommitLoop;
    this.store = settings.store;
  }

  /** Given to `SocketGD`'s constructor, these make it the application's face of this channel. */
  get options(): SocketGDOptions {
    return this.channel as SocketGDOptions;
  }

  /** The code is undefined while the channel is open. */
  get endCode(): EndCode | undefined {
    return this.channel.ending?.code;
  }

  get isStopped(): boolean {
    return this.channel.lifecycle.isStopped;
  }

  /** A number that changes whenever anything gets through, in either direction. */
  get progress(): number {
    const { sender, deliveries, endpoint } = this.channel;
    return sender.counts.acked + deliveries.delivered + (endpoint.session?.writer.lastBodyFrame ?? 0);
  }

  get link(): SocketLink | undefined {
    return this.channel.connection.link;
  }

  get pending(): number {
    return this.channel.pending;
  }

  get nextId(): number {
    return this.channel.nextId;
  }

  get undeliverable(): number {
    return this.channel.sender.counts.undeliverable;
  }

  /** The client's messages, its mail, or calls that send to it, wait for memory or for room in the outbox. */
  get isSlowed(): boolean {
    const { intake, sender, persistence } = this.channel;
    return intake?.isShortOfMemory === true || sender.waitingCount > 0 || persistence?.hasLeftMail === true;
  }

  /** The store has all of its state, no handler runs, and no caller waits on it. */
  get isAtRest(): boolean {
    return this.commits.isIdle && !this.channel.deliveries.hasRunningHandlers && !this.channel.sender.hasCallers;
  }

  liveState(): LiveState {
    return new LiveState(this.channel, this.channel.persistence as Persistence);
  }

  /** This and the other waits also end when the channel stops. */
  claim(request: Omit<ClaimRequest, "claimId">): Promise<void> {
    this.commits.claim(request);
    return this.channel.until(() => this.commits.isLoaded);
  }

  /** Commits even with nothing to write, which proves that the name is still ours and renews its retention. */
  touch(): Promise<void> {
    const required = this.commits.requireCommit();
    return this.channel.until(() => this.commits.finished >= required);
  }

  untilHandled({ checksToo } = { checksToo: false }): Promise<void> {
    const { deliveries } = this.channel;
    return this.channel.until(() => !deliveries.hasRunningHandlers && !(checksToo && deliveries.isChecking));
  }

  untilStopped(): Promise<void> {
    return this.channel.until(() => false);
  }

  /** Returns the function that lets deliveries go on. */
  pauseDeliveries(): () => void {
    return this.channel.pauseDeliveries();
  }

  /** Makes the channel look again at whatever it waits for. */
  wake(): void {
    this.channel.schedule();
  }

  /** Sends what is ready, with the acks that would wait for company. */
  hurry(): void {
    this.channel.connection.wire?.hurry();
    this.channel.flushOutput();
  }

  startIdsAt(id: number): void {
    this.channel.nextId = id;
  }

  /** `hello` is one that the client sent before it was let in. */
  attach(link: SocketLink, hello: Hello | undefined): void {
    this.channel.attach(link);
    if (hello) this.channel.endpoint.greet(hello);
  }

  /** Passes on the rest of what came before the client was let in. */
  catchUp(packets: readonly V1Packet[], plainMessages: readonly [event: string, args: unknown[]][]): void {
    const { connection, deliveries } = this.channel;
    deliveries.forward("connect", [], false);
    for (const packet of packets) connection.receiveV1(packet);
    for (const [event, args] of plainMessages) deliveries.forward(event, args, true);
  }

  detach(): void {
    this.channel.connection.detach();
  }

  raise(error: SocketGDError): void {
    this.channel.raise("error", error);
  }

  /** Returns whether anybody listened. */
  reportUndeliverable(error: SocketGDError, message: ObservedMessage): boolean {
    return this.channel.events.emit("undeliverable", error, message);
  }

  /** What a 1.x client sent and no listener took. Without `all`, only what that client may have forgotten. */
  unheard(all: boolean): Incoming[] {
    return unheardIn(this.channel.endpoint.inbox.current, all);
  }

  /** Reports every message and all mail as undeliverable, and stops. False if it was stopped before that was done. */
  async giveUpAll(code: GiveUpCode, pace: Pace): Promise<boolean> {
    const { channel, commits } = this;
    channel.persistence?.mailMayWait();
    channel.pauseDeliveries();
    const { outbox } = channel.endpoint;
    const isEmpty = (): boolean => commits.isIdle && outbox.messages.size === 0;
    const isReadyForMore = (): boolean => commits.isLoaded && outbox.messages.size === outbox.openCount;
    for (;;) {
      await channel.until(() => (channel.pending > 0 && isReadyForMore()) || isEmpty());
      if (this.isStopped) return false;
      if (isEmpty()) break;
      let count = 0;
      channel.sender.failAll(code, () => count++ < GIVEN_UP_AT_ONCE);
      pace.spend(Math.min(count, GIVEN_UP_AT_ONCE));
      if (channel.pending > 0 && pace.isSpent) await pace.next();
    }
    // The channel stops before its name is deleted, or it would take the deletion for a loss and write everything back.
    channel.end(code === "CLOSED" ? code : "PEER_EXPIRED");
    return true;
  }

  /** False if the name has another owner, or more mail. `isRepeat`: an earlier attempt may have been applied. */
  async deleteName(isRepeat: boolean): Promise<boolean> {
    const { name } = this.channel;
    const { fence } = this.commits;
    if (await this.store.release(name, fence.token, true)) return true;
    // The store says "lost" to the token that deleted a name, and "superseded" if another owner did.
    return isRepeat && (await this.store.readMail(name, fence, 0)) === "lost";
  }

  /** Stores what is left and gives the name up. The socket is the hub's to close. */
  close(): Promise<void> {
    return this.channel.lifecycle.close(false);
  }

  /** Stops at once. */
  end(code: EndCode): void {
    this.channel.end(code);
  }
}
