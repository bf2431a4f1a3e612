// Takes a socket from its connection to a name. It holds what the socket sends meanwhile, within limits, and ends in
// one of three ways: the socket passes to its peer, is turned away to try again, or is refused for good.
import type { Cancel } from "../../common/clock.js";
import { isThenable } from "../../common/retry.js";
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
  SocketGDError,
  SocketLink,
  transition,
} from "../../transport/hosting.js";
import type { Hello, LinkSink, SocketLike, Transitions } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { hashOf } from "./identity.js";
import { PlainMessages } from "./plain-messages.js";

/** In handshake timeouts: how long a socket may say nothing before it is taken for a 1.x client that only listens. */
const SILENCE_PATIENCE = 3;
const SOCKETS_PER_BUDGET = 16;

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
  /** This many of them wait for `identify` or for the store. */
  waiting = 0;
  unidentifiedBytes = 0;
  connections = 0;

  /** `identified` has to load the peer, and then end the admission. */
  constructor(
    readonly node: HubNode,
    readonly identified: (name: string, admission: Admission) => void,
  ) {}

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
}

type AdmissionState = { readonly is: "listening" | "identifying" | "loading" | "over" };

const TRANSITIONS: Transitions<AdmissionState> = {
  // The socket has said nothing that shows which protocol it speaks.
  listening: ["identifying", "over"],
  identifying: ["loading", "over"],
  loading: ["over"],
  over: [],
};

export class Admission implements LinkSink {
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
  private countedBytes = 0;
  private stopTimer: Cancel | undefined;

  constructor(
    private readonly all: Admissions,
    socket: SocketLike,
    readonly silenceMs: number,
  ) {
    const { clock, protocol } = (this.node = all.node).settings;
    this.order = all.connections++;
    this.link = new SocketLink(socket, this);
    this.plain = new PlainMessages(this.link);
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
    this.hello = hello;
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

  /** The link now belongs to a peer. */
  pass(): void {
    if (!this.isOpen) return;
    if (this.state.is !== "listening") this.all.waiting--;
    this.moveTo({ is: "over" });
    this.plain.stop();
    this.all.open.delete(this);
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
    this.node.raise("warning", new SocketGDError("REFUSED", text));
    this.turnAway();
  }

  /** The client does not come back by itself. */
  refuse(text: string): void {
    if (this.hello) this.link.sendFrame(encodeNotice("refused", text));
    this.leave();
    this.link.socket.disconnect();
  }

  /** Each state has a timer of its own, and only the first two count against `maxUnidentifiedBytes`. */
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
    if (this.state.is === "loading") return maxHeldBytes;
    const room = maxUnidentifiedBytes - this.all.unidentifiedBytes;
    return Math.min(this.countedBytes + room, maxUnidentifiedBytes / SOCKETS_PER_BUDGET);
  }

  // Closing the connection would bring none of them back: nobody repeats a plain message.
  private holdPlain(event: string, args: unknown[]): void {
    if (!this.holdsPlain || event === ACK_EVENT) return;
    if (this.plain.add(event, args, this.maxBytes - this.early.bytes)) return this.countBytes();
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
    const { identify, maxWaitingSockets, identifyTimeoutMs, clock } = this.node.settings;
    if (this.all.waiting >= maxWaitingSockets) return this.overloaded("maxWaitingSockets");
    this.all.waiting++;
    this.moveTo({ is: "identifying" });
    if (this.hello) {
      this.holdsPlain = true;
      // The notice keeps the client from trying the 1.x wire meanwhile.
      this.link.sendFrame(encodeNotice("wait"));
    }
    const clientId = this.hello?.clientId ?? randomId(16);
    try {
      const name = identify ? identify(this.link.socket, clientId) : hashOf(clientId);
      if (!isThenable(name)) return this.named(name, clientId);
      if (this.isOpen) this.stopTimer = clock.after(identifyTimeoutMs, () => this.overloaded("identifyTimeoutMs"));
      name.then(
        (resolved) => this.named(resolved, clientId),
        (error) => this.denied(error),
      );
    } catch (error) {
      this.denied(error);
    }
  }

  private named(name: string, clientId: string): void {
    if (!this.isOpen) return;
    try {
      requireName(name, "name that identify returns");
    } catch (error) {
      this.node.raise("error", error as SocketGDError);
      return this.refuse("identify returned no usable name");
    }
    this.moveTo({ is: "loading" });
    this.nameIsMadeUp = !this.hello && (!this.node.settings.identify || name.includes(clientId));
    this.all.identified(name, this);
  }

  // The error's text may hold what the server knows, so only the server hears it.
  private denied(cause: unknown): void {
    if (!this.isOpen) return;
    const warning = new SocketGDError("REFUSED", `identify refused a socket: ${messageOf(cause)}`, { cause });
    this.node.events.emit("warning", warning);
    this.refuse("identify did not accept it. Check the credentials, then connect again.");
  }

  private countBytes(): void {
    const { all, state } = this;
    const bytes = state.is === "listening" || state.is === "identifying" ? this.early.bytes + this.plain.bytes : 0;
    all.unidentifiedBytes += bytes - this.countedBytes;
    this.countedBytes = bytes;
    if (all.unidentifiedBytes < 0 || all.waiting < 0) this.node.broken("an admission gives back only what it took");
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
