import { expectOfPeer, messageOf, SocketGDError } from "../protocol/errors.js";
import { encodeNotice, HELLO, type Hello } from "../protocol/frames.js";
import type { Cancel } from "../transport/clock.js";
import { badFrame } from "../transport/connection.js";
import { isThenable } from "../transport/emitter.js";
import { EarlyMessages, FALLBACK_MARK, parseLegacy } from "../transport/legacy-format.js";
import { LEGACY_ACK_EVENT, requireName } from "../transport/options.js";
import { randomId } from "../transport/random.js";
import { answerCallback, readFrame, SocketLink, type LinkSink } from "../transport/socket-link.js";
import type { SocketLike } from "../transport/types.js";
import { hashOf } from "./identity.js";
import type { HubNode } from "./node.js";
import type { Visit } from "./peer-channel.js";
import { PlainMessages } from "./plain-messages.js";

/** In handshake timeouts: how long a socket may say nothing before it is taken for a 1.x client that only listens. */
const SILENCE_PATIENCE = 3;
const SOCKETS_PER_BUDGET = 16;

/** What all of a hub's doorways share. */
export interface Lobby {
  readonly node: HubNode;
  readonly doorways: Set<Doorway>;
  waitingSockets: number;
  unidentifiedBytes: number;
  /** Loads the peer, and calls `doorway.pass` or turns the socket away. */
  admit(name: string, doorway: Doorway): void;
}

let connections = 0;

function firstSilenceMs({ settings }: HubNode): number {
  return settings.protocol === 1 ? 0 : settings.handshakeTimeoutMs * SILENCE_PATIENCE;
}

/** Holds a socket from its connection until it is identified and its peer is loaded. */
export class Doorway implements LinkSink {
  readonly link: SocketLink;
  readonly order = connections++;
  hello: Hello | undefined;
  readonly early = new EarlyMessages();
  readonly plain: PlainMessages;
  /** The name comes from a clientId that the hub made up, so no later connection will have it. */
  nameIsMadeUp = false;
  private holdsPlain = true;
  private stage: "listening" | "identifying" | "loading" | "over" = "listening";
  private countedBytes = 0;
  private stopTimer: Cancel | undefined;

  constructor(
    private readonly lobby: Lobby,
    socket: SocketLike,
    readonly silenceMs = firstSilenceMs(lobby.node),
  ) {
    const { clock, protocol } = lobby.node.settings;
    this.link = new SocketLink(socket, this);
    this.plain = new PlainMessages(this.link);
    lobby.doorways.add(this);
    // The second wait lets a hello be read that came while the event loop was blocked.
    const identifyUnlessHeard = (): void => void (this.stopTimer = clock.after(1, () => this.identify()));
    this.stopTimer = clock.after(silenceMs, protocol === 2 ? () => this.leaveAlone() : identifyUnlessHeard);
  }

  get isOpen(): boolean {
    return this.stage !== "over";
  }

  get visit(): Visit {
    const { link, order, hello, early } = this;
    const since = (link.socket as { handshake?: { issued?: number } }).handshake?.issued ?? 0;
    return { link, order, since, clientId: hello?.clientId, silent: !hello && early.messages.length === 0 };
  }

  frame(payload: unknown): void {
    if (this.lobby.node.settings.protocol === 1) return;
    this.guard(() => {
      const frame = readFrame(payload);
      if (frame.type === HELLO) this.greet(frame.hello);
    });
  }

  greet(hello: Hello): void {
    expectOfPeer(hello.clientId, "its hello has no clientId");
    if (this.stage !== "listening" && hello.clientId !== this.hello?.clientId) {
      this.leave();
      const next = new Doorway(this.lobby, this.link.socket);
      for (const [event, args] of this.plain.messages) next.holdPlain(event, args);
      return next.greet(hello);
    }
    this.hello = hello;
    this.identify();
  }

  packet(event: string, args: unknown[]): void {
    const { lobby, early } = this;
    const { protocol } = lobby.node.settings;
    if (event === "disconnect") return this.disconnected();
    const message = parseLegacy(event, args[0]);
    if (!message || (this.hello && args[1] !== FALLBACK_MARK)) return this.guard(() => this.holdPlain(event, args));
    if (this.hello || protocol === 2) return;
    answerCallback(args);
    if (args[1] === FALLBACK_MARK && protocol !== 1) return;
    this.guard(() => {
      this.identify();
      if (!this.isOpen) return;
      early.add(message, this.maxBytes - this.plain.bytes);
      this.countBytes();
    });
  }

  /** The link now belongs to a peer. */
  pass(): void {
    if (this.stage === "identifying" || this.stage === "loading") this.lobby.waitingSockets--;
    this.stage = "over";
    this.stopTimer?.();
    this.plain.stop();
    this.countBytes();
    this.lobby.doorways.delete(this);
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

  /** The client does not come back by itself. */
  refuse(text: string): void {
    if (this.hello) this.link.sendFrame(encodeNotice("refused", text));
    this.leave();
    this.link.socket.disconnect();
  }

  private disconnected(): void {
    const warning = this.early.unheardWarning();
    this.leave();
    if (warning) this.lobby.node.raise("warning", warning);
  }

  /** What this socket's early messages may take up in all. */
  private get maxBytes(): number {
    const { maxUnidentifiedBytes, maxHeldBytes } = this.lobby.node.settings;
    if (this.stage === "loading") return maxHeldBytes;
    const room = maxUnidentifiedBytes - this.lobby.unidentifiedBytes;
    return Math.min(this.countedBytes + room, maxUnidentifiedBytes / SOCKETS_PER_BUDGET);
  }

  // Closing the connection would bring none of them back: nobody repeats a plain message.
  private holdPlain(event: string, args: unknown[]): void {
    if (!this.holdsPlain || event === LEGACY_ACK_EVENT) return;
    if (this.plain.add(event, args, this.maxBytes - this.early.bytes)) return this.countBytes();
    this.holdsPlain = false;
    const text = "Plain messages that came before a socket's peer was ready were dropped. Raise maxUnidentifiedBytes.";
    this.lobby.node.raise("warning", new SocketGDError("REFUSED", text));
  }

  /** It may never say hello, and must not use up the other sockets' room. */
  private leaveAlone(): void {
    this.holdsPlain = false;
    this.plain.messages = [];
    this.plain.bytes = 0;
    this.countBytes();
  }

  private identify(): void {
    if (this.stage !== "listening") return;
    const { lobby } = this;
    const { identify, maxWaitingSockets, identifyTimeoutMs, clock } = lobby.node.settings;
    this.stopTimer?.();
    if (lobby.waitingSockets >= maxWaitingSockets) return this.overloaded("maxWaitingSockets");
    lobby.waitingSockets++;
    this.stage = "identifying";
    if (this.hello) this.holdsPlain = true;
    // Keeps the client from trying the 1.x wire meanwhile.
    if (this.hello) this.link.sendFrame(encodeNotice("wait"));
    const clientId = this.hello?.clientId ?? randomId(16);
    try {
      const name = identify ? identify(this.link.socket, clientId) : hashOf(clientId);
      if (!isThenable(name)) return this.identified(name, clientId);
      this.stopTimer = clock.after(identifyTimeoutMs, () => this.overloaded("identifyTimeoutMs"));
      name.then(
        (resolved) => this.identified(resolved, clientId),
        (error) => this.denied(error),
      );
    } catch (error) {
      this.denied(error);
    }
  }

  overloaded(limit: string): void {
    const text = `A socket was turned away at ${limit}, and will try again. Raise it, or add a node.`;
    this.lobby.node.raise("warning", new SocketGDError("REFUSED", text));
    this.turnAway();
  }

  private identified(name: string, clientId: string): void {
    if (!this.isOpen) return;
    try {
      requireName(name, "name that identify returns");
    } catch (error) {
      this.lobby.node.raise("error", error as SocketGDError);
      return this.refuse("identify returned no usable name");
    }
    this.stopTimer?.();
    this.stage = "loading";
    this.countBytes();
    this.nameIsMadeUp = !this.hello && (!this.lobby.node.settings.identify || name.includes(clientId));
    this.lobby.admit(name, this);
  }

  // The error's text may hold what the server knows, so only the server hears it.
  private denied(cause: unknown): void {
    if (!this.isOpen) return;
    const warning = new SocketGDError("REFUSED", `identify refused a socket: ${messageOf(cause)}`, { cause });
    this.lobby.node.events.emit("warning", warning);
    this.refuse("identify did not accept it. Check the credentials, then connect again.");
  }

  private countBytes(): void {
    const isCounted = this.stage === "listening" || this.stage === "identifying";
    const bytes = isCounted ? this.early.bytes + this.plain.bytes : 0;
    this.lobby.unidentifiedBytes += bytes - this.countedBytes;
    this.countedBytes = bytes;
  }

  private guard(take: () => void): void {
    try {
      take();
    } catch (cause) {
      this.leave();
      this.lobby.node.raise("error", badFrame(cause));
      this.link.dropConnection();
    }
  }
}
