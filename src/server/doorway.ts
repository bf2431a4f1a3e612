import { createHash } from "node:crypto";
import { expectOfPeer, messageOf, SocketGDError } from "../protocol/errors.js";
import { encodeNotice, HELLO, type Hello } from "../protocol/frames.js";
import type { Cancel } from "../transport/clock.js";
import { badFrame } from "../transport/connection.js";
import { isThenable } from "../transport/emitter.js";
import { EarlyMessages, FALLBACK_MARK, parseLegacy } from "../transport/legacy-format.js";
import { requireName } from "../transport/options.js";
import { randomId } from "../transport/random.js";
import { answerCallback, readFrame, SocketLink, type LinkSink } from "../transport/socket-link.js";
import type { SocketLike } from "../transport/types.js";
import type { HubNode } from "./node.js";
import type { Visit } from "./peer-channel.js";

/** In handshake timeouts: how long a socket may say nothing before it is taken for a 1.x client that only listens. */
const SILENCE_PATIENCE = 3;
const SOCKETS_PER_BUDGET = 16;

/** Shows who a client is without giving away its right to resume. */
export function hashOf(clientId: string): string {
  return createHash("sha256").update(clientId).digest("base64url").slice(0, 22);
}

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
    lobby.doorways.add(this);
    // The second wait lets a hello be read that came while the event loop was blocked.
    const identifyUnlessHeard = (): void => void (this.stopTimer = clock.after(1, () => this.identify()));
    if (protocol !== 2) this.stopTimer = clock.after(silenceMs, identifyUnlessHeard);
  }

  get isOpen(): boolean {
    return this.stage !== "over";
  }

  get visit(): Visit {
    const { link, order, hello, early } = this;
    return { link, order, clientId: hello?.clientId, silent: !hello && early.messages.length === 0 };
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
      return new Doorway(this.lobby, this.link.socket).greet(hello);
    }
    this.hello = hello;
    this.identify();
  }

  packet(event: string, args: unknown[]): void {
    const { lobby, early } = this;
    const { protocol, maxUnidentifiedBytes, maxHeldBytes } = lobby.node.settings;
    if (event === "disconnect") return this.leave();
    const message = parseLegacy(event, args[0]);
    if (!message || this.hello || protocol === 2) return;
    answerCallback(args);
    if (args[1] === FALLBACK_MARK && protocol !== 1) return;
    this.guard(() => {
      this.identify();
      if (this.stage === "loading") return early.add(message, maxHeldBytes);
      if (!this.isOpen) return;
      const room = maxUnidentifiedBytes - lobby.unidentifiedBytes;
      early.add(message, Math.min(early.bytes + room, maxUnidentifiedBytes / SOCKETS_PER_BUDGET));
      this.countBytes(early.bytes);
    });
  }

  /** The link now belongs to a peer. */
  pass(): void {
    if (this.stage === "identifying" || this.stage === "loading") this.lobby.waitingSockets--;
    this.stage = "over";
    this.stopTimer?.();
    this.countBytes(0);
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

  private identify(): void {
    if (this.stage !== "listening") return;
    const { lobby } = this;
    const { identify, maxWaitingSockets, identifyTimeoutMs, clock } = lobby.node.settings;
    this.stopTimer?.();
    if (lobby.waitingSockets >= maxWaitingSockets) return this.overloaded("maxWaitingSockets");
    lobby.waitingSockets++;
    this.stage = "identifying";
    // Keeps the client from trying the 1.x wire meanwhile.
    if (this.hello) this.link.sendFrame(encodeNotice("wait"));
    const clientId = this.hello?.clientId ?? randomId(16);
    try {
      const name = identify ? identify(this.link.socket, clientId) : hashOf(clientId);
      if (!isThenable(name)) return this.identified(name);
      this.stopTimer = clock.after(identifyTimeoutMs, () => this.overloaded("identifyTimeoutMs"));
      name.then(
        (resolved) => this.identified(resolved),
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

  private identified(name: string): void {
    if (!this.isOpen) return;
    try {
      requireName(name, "name that identify returns");
    } catch (error) {
      this.lobby.node.raise("error", error as SocketGDError);
      return this.refuse("identify returned no usable name");
    }
    this.stopTimer?.();
    this.countBytes(0);
    this.stage = "loading";
    this.lobby.admit(name, this);
  }

  // The error's text may hold what the server knows, so only the server hears it.
  private denied(cause: unknown): void {
    if (!this.isOpen) return;
    const warning = new SocketGDError("REFUSED", `identify refused a socket: ${messageOf(cause)}`, { cause });
    this.lobby.node.events.emit("warning", warning);
    this.refuse("identify did not accept it. Check the credentials, then connect again.");
  }

  private countBytes(bytes: number): void {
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
