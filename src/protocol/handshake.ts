import {
  encodeHello,
  MIN_FRAME_BYTES,
  PROTOCOL_VERSION,
  type DataFrame,
  type Hello,
  type Introduction,
  type Resume,
} from "./frames.js";
import type { Intake } from "./intake.js";
import type { Limits } from "./limits.js";
import { appended, NONE } from "./lists.js";

export interface FrameLimits {
  readonly maxFrameBytes: number;
  /** How much of the peer's limit a frame may use. It is below 1 if several frames can end up in one request. */
  readonly shareOfPeerLimit: number;
}

/** Data frames that overtook the hello that opens their session. */
const MAX_FRAMES_BEFORE_HELLO = 8;
/** A peer that does not read could make hellos pile up, and only the last ones matter. */
const MAX_WAITING_HELLOS = 8;

/** This side's half of one exchange of hellos, and the frames that travel outside a session. */
export class Handshake {
  beforeHello: readonly DataFrame[] = NONE;
  private unsent: readonly Uint8Array[] = NONE;

  constructor(
    readonly nonce: number,
    readonly frames: FrameLimits,
    readonly introduction: Introduction,
    /** The intake of the session that this handshake replaces on the same connection. */
    readonly earlier?: Intake,
  ) {}

  /** Queues a hello: an answer to `peer`, or else a knock. */
  greet(limits: Limits, stream: string, origin: string, peer?: Hello, resume?: Resume): void {
    const hello: Hello = {
      nonce: this.nonce,
      maxFrameBytes: this.frames.maxFrameBytes,
      ...this.introduction,
      version: PROTOCOL_VERSION,
      echo: peer?.nonce ?? 0,
      final: peer?.echo === this.nonce,
      stream,
      origin,
      windowMessages: Math.min(limits.windowMessages, Number.MAX_SAFE_INTEGER),
      windowBytes: Math.min(limits.windowBytes, Number.MAX_SAFE_INTEGER),
      maxMessageBytes: Math.min(limits.maxMessageBytes, limits.maxDecodedBytes),
      signals: true,
      compact: true,
      resume,
    };
    this.unsent = [...this.unsent, encodeHello(hello)].slice(-MAX_WAITING_HELLOS);
  }

  queue(frame: Uint8Array): void {
    this.unsent = appended(this.unsent, frame);
  }

  nextFrame(): Uint8Array | undefined {
    const { unsent } = this;
    if (unsent.length === 0) return undefined;
    this.unsent = unsent.length > 1 ? unsent.slice(1) : NONE;
    return unsent[0];
  }

  keepUntilHello(frame: DataFrame): void {
    this.beforeHello = [...this.beforeHello, frame].slice(-MAX_FRAMES_BEFORE_HELLO);
  }

  takeKept(): readonly DataFrame[] {
    const { beforeHello } = this;
    this.beforeHello = NONE;
    return beforeHello;
  }

  /** The largest frame that both sides allow. */
  maxFrameBytesWith(peer: Hello): number {
    const { maxFrameBytes, shareOfPeerLimit } = this.frames;
    return Math.min(maxFrameBytes, Math.max(peer.maxFrameBytes * shareOfPeerLimit, MIN_FRAME_BYTES));
  }
}
