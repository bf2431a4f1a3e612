// Takes a socket from its connection to a name. It holds what the socket sends meanwhile, within limits, and ends in
// one of three ways: the socket passes to its peer, is turned away to try again, or is refused for good.
import type { Cancel } from "../../common/clock.js";
import { backoffMs, isThenable } from "../../common/retry.js";
import {
  ACK_EVENT,
  answerCallback,
  badFrame,
  EarlyPackets,
  encodeNotice,
  expectOfPeer,
  HELLO,
  messageOf,
  randomId,
  readFrame,
  readV1,
  requireName,
  sizeOfParsed,
  SocketGDError,
  SocketLink,
  transition,
} from "../../transport/hosting.js";
import type { Hello, LinkSink, SocketLike, Transitions } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { IdentifyQueue, type IdentifyCaller } from "./identify-queue.js";
import { hashOf } from "./identity.js";
import { mayPass } from "./passing-failures.js";
import { PlainMessages } from "./plain-messages.js";
import { TurnAwayWarnings } from "./turn-away-warnings.js";

/** In handshake timeouts: how long a socket may say nothing before it is taken for a 1.x client that only listens. */
const SILENCE_PATIENCE = 3;
const SOCKETS_PER_BUDGET = 16;
/** A hello up to this size is not counted, so that a client is let in however little room others have left. */
const USUAL_HELLO_BYTES = 8192;
const MAX_DEFERRAL_MS = 5000;
/** Of the longest deferral. */
const FIRST_DEFERRAL_SHARE = 1 / 5;

/** A socket that `identify` has named. */
export interface Client {
  readonly link: SocketLink;
  /** A 1.x client has none. */
  readonly clientId: string | undefined;
  /** Rises with each connection to this node. */
  readonly order: number;
  /** When it connected, in epoch milliseconds, for comparing across nodes. */
  readonly since: number;
  /** The socket has sent no hello, 1.x message or 1.x ack, so it may not be a socketgd client at all. */
  readonly silent: boolean;
}

/** The sockets of one node that have no peer yet. */
export class Admissions {
  readonly open = new Set<Admission>();
  /** By name, those that `identify` has accepted. */
  readonly loading = new Map<string, Set<Admission>>();
  /** This many of them wait for `identify` or for the store. */
  waiting = 0;
  /** Early messages of the sockets that have no name yet, and of those whose peers load. */
  readonly bytes = { unidentified: 0, loading: 0 };
  connections = 0;
  /** Calls of `identify` in a row that failed in a way that may pass. */
  failures = 0;
  readonly queue: IdentifyQueue;
  readonly warnings: TurnAwayWarnings;

  /** `identified` has to load the peer, and then end the admission. */
  constructor(
    readonly node: HubNode,
    readonly identified: (name: string, admission: Admission) => void,
  ) {
    this.queue = new IdentifyQueue(node);
    this.warnings = new TurnAwayWarnings(node);
  }

  begin(socket: SocketLike, silenceMs?: number): Admission | undefined {
    if (!socket.connected) return undefined;
    const { protocol, handshakeTimeoutMs } = this.node.settings;
    const admission = new Admission(
      this,
      socket,
      silenceMs ?? (protocol === 1 ? 0 : handshakeTimeoutMs * SILENCE_PATIENCE),
    );
    if (!this.node.closing) return admission;
    admission.turnAway();
    return undefined;
  }

  /** What `identify` said of these sockets may no longer hold. */
  turnAwayLoading(name: string): void {
    for (const admission of this.loading.get(name) ?? []) admission.turnAway();
  }
}

type AdmissionState =
  | { readonly is: "listening" | "queued" | "identifying" | "deferred" | "over" }
  | { readonly is: "loading"; readonly name: string };

const TRANSITIONS: Transitions<AdmissionState> = {
  // The socket has said nothing that shows which protocol it speaks.
  listening: ["queued", "over"],
  // It waits for a place among the calls of `identify`, with no timeout.
  queued: ["identifying", "over"],
  identifying: ["loading", "deferred", "over"],
  // `identify` failed in a way that may pass, and the socket is turned away after a pause.
  deferred: ["over"],
  loading: ["over"],
  over: [],
};

export class Admission implements LinkSink, IdentifyCaller {
  readonly link: SocketLink;
  hello: Hello | undefined;
  readonly early = new EarlyPackets();
  readonly plain: PlainMessages;
  /** The name comes from a clientId that the hub made up, so no later connection will have it. */
  nameIsMadeUp = false;
  private readonly node: HubNode;
  private readonly order: number;
  private state: AdmissionState = { is: "listening" };
  private holdsPlain = true;
  private helloBytes = 0;
  private countedBytes = 0;
  private countedAs: keyof Admissions["bytes"] = "unidentified";
  private stopTimer: Cancel | undefined;

  constructor(
    private readonly all: Admissions,
    socket: SocketLike,
    readonly silenceMs: number,
  ) {
    const { clock, protocol } = (this.node = all.node).settings;
    this.order = all.connections++;
    this.link = new SocketLink(socket, this);
    this.plain = new PlainMessages(this.link, () => this.holdsPlain);
    all.open.add(this);
    // The second wait lets a hello be read that came while the event loop was blocked.
    const identifyUnlessHeard = (): void => void (this.stopTimer = clock.after(1, () => this.identify()));
    this.stopTimer = clock.after(silenceMs, protocol === 2 ? () => this.dropPlain() : identifyUnlessHeard);
  }

  get isOpen(): boolean {
    return this.state.is !== "over";
  }

  get client(): Client {
    const { link, order, hello, early } = this;
    const since = link.socket.handshake?.issued ?? 0;
    return { link, order, since, clientId: hello?.clientId, silent: !hello && early.packets.length === 0 };
  }

  frame(payload: unknown): void {
    if (this.node.settings.protocol === 1) return;
    this.guard(() => {
      const frame = readFrame(payload);
      if (frame.type === HELLO) this.greet(frame.hello);
    });
  }

  greet(hello: Hello): void {
    expectOfPeer(hello.clientId, "its hello has no clientId");
    if (this.state.is !== "listening" && hello.clientId !== this.hello?.clientId) {
      this.leave();
      const next = this.all.begin(this.link.socket);
      for (const [event, args] of this.plain.messages) next?.holdPlain(event, args);
      return next?.greet(hello);
    }
    // Its lists can be of any length.
    this.helloBytes = Math.max(sizeOfParsed(hello) - USUAL_HELLO_BYTES, 0);
    if (this.helloBytes > 0 && this.heldBytes > this.maxBytes) return this.overloaded("maxUnidentifiedBytes");
    this.hello = hello;
    this.countBytes();
    this.identify();
  }

  packet(event: string, args: unknown[]): void {
    const { protocol } = this.node.settings;
    if (event === "disconnect") return this.disconnected();
    if (event === "disconnecting") return;
    const packet = readV1(event, args);
    if (!packet || (this.hello && !packet.isFallback)) return this.guard(() => this.holdPlain(event, args));
    if (this.hello || protocol === 2) return;
    answerCallback(args);
    if (packet.isFallback && protocol !== 1) return;
    this.guard(() => {
      this.identify();
      if (!this.isOpen) return;
      this.early.add(packet, this.maxBytes - this.plain.bytes);
      this.countBytes();
    });
  }

  overrun(violation: string): void {
    this.guard(() => expectOfPeer(false, violation));
  }

  /** The link now belongs to a peer. */
  pass(): void {
    if (!this.isOpen) return;
    const { all, state } = this;
    if (state.is !== "listening") all.waiting--;
    if (state.is === "loading") {
      all.loading.get(state.name)?.delete(this);
      if (all.loading.get(state.name)?.size === 0) all.loading.delete(state.name);
    }
    this.moveTo({ is: "over" });
    this.plain.stop();
    all.queue.remove(this);
    all.open.delete(this);
  }

  leave(): void {
    this.pass();
    this.link.detach();
  }

  /** The client reconnects by itself, perhaps to another node. */
  turnAway(): void {
    this.leave();
    this.link.closeConnection();
  }

  overloaded(limit: string): void {
    const text = `A socket was turned away at ${limit}, and will try again. Raise it, or add a node.`;
    this.all.warnings.raise(limit, text);
    this.turnAway();
  }

  /** The client does not come back by itself. */
  refuse(text: string): void {
    if (this.hello) this.link.sendFrame(encodeNotice("refused", text));
    this.leave();
    this.link.socket.disconnect();
  }

  callIdentify(): PromiseLike<void> | undefined {
    const { identify, identifyTimeoutMs, clock } = this.node.settings;
    this.moveTo({ is: "identifying" });
    const clientId = this.hello?.clientId ?? randomId(16);
    try {
      const name = identify ? identify(this.link.socket, clientId) : hashOf(clientId);
      if (!isThenable(name)) return void this.named(name, clientId);
      if (this.isOpen) this.stopTimer = clock.after(identifyTimeoutMs, () => this.overloaded("identifyTimeoutMs"));
      // A thenable's own `then` need not return anything.
      return Promise.resolve(name).then(
        (resolved) => this.named(resolved, clientId),
        (error) => this.failed(error),
      );
    } catch (error) {
      return void this.failed(error);
    }
  }

  /** Each state has a timer of its own. */
  private moveTo(next: AdmissionState): void {
    this.state = transition(TRANSITIONS, this.state, next, this.node);
    this.stopTimer?.();
    this.countBytes();
  }

  private disconnected(): void {
    const warning = this.early.unheardWarning();
    this.leave();
    if (warning) this.node.raise("warning", warning);
  }

  /** What this socket's early messages may take up in all. */
  private get maxBytes(): number {
    const { maxUnidentifiedBytes, maxHeldBytes } = this.node.settings;
    if (this.state.is === "loading") return Math.min(this.countedBytes + this.loadingRoom, maxHeldBytes);
    const room = maxUnidentifiedBytes - this.all.bytes.unidentified;
    return Math.min(this.countedBytes + room, maxUnidentifiedBytes / SOCKETS_PER_BUDGET);
  }

  private get heldBytes(): number {
    return this.early.bytes + this.plain.bytes + this.helloBytes;
  }

  private get loadingRoom(): number {
    return this.node.settings.maxLoadingBytes - this.all.bytes.loading;
  }

  // Closing the connection would bring none of them back: nobody repeats a plain message.
  private holdPlain(event: string, args: unknown[]): void {
    if (!this.holdsPlain || event === ACK_EVENT) return;
    if (this.plain.add(event, args, this.maxBytes - this.early.bytes - this.helloBytes)) return this.countBytes();
    this.holdsPlain = false;
    const text = "Plain messages that came before a socket's peer was ready were dropped. Raise maxUnidentifiedBytes.";
    this.node.raise("warning", new SocketGDError("REFUSED", text));
  }

  /** A silent socket may never say hello, and must not use up the other sockets' room. */
  private dropPlain(): void {
    this.holdsPlain = false;
    this.plain.messages = [];
    this.plain.bytes = 0;
    this.countBytes();
  }

  private identify(): void {
    if (this.state.is !== "listening") return;
    if (this.all.waiting >= this.node.settings.maxWaitingSockets) return this.overloaded("maxWaitingSockets");
    this.all.waiting++;
    this.moveTo({ is: "queued" });
    if (this.hello) {
      this.holdsPlain = true;
      // The notice keeps the client from trying the 1.x wire meanwhile.
      this.link.sendFrame(encodeNotice("wait"));
    }
    if (this.isOpen) this.all.queue.add(this);
  }

  private named(name: string, clientId: string): void {
    this.all.failures = 0;
    if (!this.isOpen) return;
    try {
      requireName(name, "name that identify returns");
    } catch (error) {
      this.node.raise("error", error as SocketGDError);
      return this.refuse("identify returned no usable name");
    }
    if (this.countedBytes > this.loadingRoom) return this.overloaded("maxMemoryBytes");
    this.moveTo({ is: "loading", name });
    this.all.loading.set(name, (this.all.loading.get(name) ?? new Set<Admission>()).add(this));
    this.nameIsMadeUp = !this.hello && (!this.node.settings.identify || name.includes(clientId));
    this.all.identified(name, this);
  }

  private failed(cause: unknown): void {
    if (!this.isOpen) return;
    if (mayPass(cause)) this.defer(cause);
    else this.deny(cause);
  }

  /** socket.io's backoff starts afresh with each connection that opens, so the hub has to do the waiting. */
  private defer(cause: unknown): void {
    const { clock, identifyTimeoutMs } = this.node.settings;
    const maxRetryDelayMs = Math.min(identifyTimeoutMs / 2, MAX_DEFERRAL_MS);
    const backoff = { minRetryDelayMs: maxRetryDelayMs * FIRST_DEFERRAL_SHARE, maxRetryDelayMs };
    this.moveTo({ is: "deferred" });
    this.stopTimer = clock.after(backoffMs(++this.all.failures, backoff), () => this.turnAway());
    const text = `identify failed, so a socket is turned away, and will try again: ${messageOf(cause)}.`;
    this.all.warnings.raise("identify", text, cause);
  }

  // The error's text may hold what the server knows, so only the server hears it.
  private deny(cause: unknown): void {
    const warning = new SocketGDError("REFUSED", `identify refused a socket: ${messageOf(cause)}`, { cause });
    this.node.events.emit("warning", warning);
    this.refuse("identify did not accept it. Check the credentials, then connect again.");
  }

  private countBytes(): void {
    const { all, state } = this;
    all.bytes[this.countedAs] -= this.countedBytes;
    if (all.bytes[this.countedAs] < 0 || all.waiting < 0) this.node.broken("an admission gives back only what it took");
    this.countedAs = state.is === "loading" ? "loading" : "unidentified";
    this.countedBytes = state.is === "over" ? 0 : this.heldBytes;
    all.bytes[this.countedAs] += this.countedBytes;
  }

  private guard(take: () => void): void {
    try {
      take();
    } catch (cause) {
      this.leave();
      this.node.raise("error", badFrame(cause));
      this.link.dropConnection();
    }
  }
}
