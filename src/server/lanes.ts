import type { Delivered, SocketGDError } from "../protocol/errors.js";
import { Fifo } from "../protocol/fifo.js";
import { retryDelayMs } from "../transport/clock.js";
import { APPENDING, ENDED, QUEUED, type Letter } from "./letter.js";
import { isFinal, type HubNode } from "./node.js";
import { Parcel } from "./parcel.js";

/** A room copies one message for each member, so the copies are made a share at a time. */
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024;
const MAX_FULL_DELAY_STEPS = 3;

interface Lane {
  readonly name: string;
  letters: Fifo<Letter>;
  /** Keys of messages that the peer's owner should give up. */
  aborted: string[];
  /** An append that is in doubt. Only a repeat of it may follow, or the store could apply the two out of order. */
  parcel: Parcel | undefined;
  /** Attempts in a row that stored nothing. */
  setbacks: number;
}

/** Lanes that wait to call the store, and the bytes of those that are calling it. */
interface Turnstile {
  readonly due: Fifo<Lane>;
  bytesInFlight: number;
}

export interface LaneHost {
  mailed(letter: Letter): void;
  /** Without an `error`, the mailbox was full or the hub has closed. "unknown": the store may have it all the same. */
  notMailed(letter: Letter, delivered: Delivered, error?: SocketGDError): void;
}

/** Appends letters to mailboxes: in order for each name, and a tick's letters in one call. */
export class Lanes {
  private readonly lanes = new Map<string, Lane>();
  // Lanes in trouble have an allowance of their own, so that they never use up that of the healthy ones.
  private readonly healthy: Turnstile = { due: new Fifo(), bytesInFlight: 0 };
  private readonly troubled: Turnstile = { due: new Fifo(), bytesInFlight: 0 };
  private scheduled = false;
  private sequence = 0;
  private mailCount = 0;
  private onIdle: (() => void) | undefined;
  private readonly nextMailId = (): string => `${this.node.id}:${this.mailCount++}`;

  constructor(
    private readonly node: HubNode,
    private readonly host: LaneHost,
  ) {}

  push(letter: Letter): void {
    this.laneOf(letter.name).letters.push(letter);
  }

  abort(name: string, key: string): void {
    this.laneOf(name).aborted.push(key);
  }

  /** Once the hub refuses sends, each lane ends at its first failure. */
  idle(): Promise<void> {
    return new Promise((resolve) => (this.lanes.size === 0 ? resolve() : (this.onIdle = resolve)));
  }

  private laneOf(name: string): Lane {
    let lane = this.lanes.get(name);
    if (!lane) {
      this.lanes.set(name, (lane = { name, letters: new Fifo(), aborted: [], parcel: undefined, setbacks: 0 }));
      this.healthy.due.push(lane);
      this.schedule();
    }
    return lane;
  }

  private schedule(): void {
    if (this.scheduled || this.healthy.due.length + this.troubled.due.length === 0) return;
    this.scheduled = true;
    this.node.settings.clock.defer(() => {
      this.scheduled = false;
      for (const turnstile of [this.healthy, this.troubled]) {
        while (turnstile.due.length > 0 && turnstile.bytesInFlight < MAX_BYTES_IN_FLIGHT) {
          void this.run(turnstile.due.shift() as Lane, turnstile);
        }
      }
    });
  }

  private async run(lane: Lane, turnstile: Turnstile): Promise<void> {
    const parcel = lane.parcel ?? this.compose(lane);
    lane.parcel = undefined;
    turnstile.bytesInFlight += parcel.bytes;
    const result = await this.append(lane.name, parcel);
    turnstile.bytesInFlight -= parcel.bytes;
    this.schedule();

    let delayMs = 0;
    if (result === "appended") {
      lane.setbacks = 0;
      for (const letter of parcel.letters) this.host.mailed(letter);
    } else if (result === "full") {
      this.foundFull(lane, parcel);
      delayMs = retryDelayMs(Math.min(lane.setbacks++, MAX_FULL_DELAY_STEPS));
    } else {
      this.failed(lane, parcel, result);
      if (lane.parcel) delayMs = retryDelayMs(lane.setbacks++);
    }

    if (!lane.parcel && lane.letters.length + lane.aborted.length === 0) {
      this.lanes.delete(lane.name);
      if (this.lanes.size === 0) this.onIdle?.();
      return;
    }
    if (delayMs > 0) await this.node.sleep(delayMs);
    (lane.setbacks > 0 ? this.troubled : this.healthy).due.push(lane);
    this.schedule();
  }

  private compose(lane: Lane): Parcel {
    const { clock, maxPendingMessages } = this.node.settings;
    const parcel = new Parcel(++this.sequence, this.nextMailId);
    if (lane.aborted.length > 0) parcel.addAborts(lane.aborted.splice(0));
    else parcel.addLetters(lane.letters, maxPendingMessages, clock.now());
    return parcel;
  }

  private async append(name: string, parcel: Parcel): Promise<"appended" | "full" | SocketGDError> {
    const { node } = this;
    const { store, clock, maxPendingMessages, maxPendingBytes } = node.settings;
    const mail = parcel.encode(clock.now());
    if (mail.length === 0) return "appended";
    // An abort only ever lightens a mailbox, so it goes past the limits.
    const limit = (value: number): number =>
      Math.min(parcel.letters.length ? value : Infinity, Number.MAX_SAFE_INTEGER);
    const [maxMessages, maxBytes] = [limit(maxPendingMessages), limit(maxPendingBytes)];
    try {
      const result = await store.append(name, {
        writer: node.id,
        sequence: parcel.sequence,
        mail,
        maxMessages,
        maxBytes,
      });
      node.storeWorked();
      return result;
    } catch (cause) {
      return node.storeFailed(cause);
    }
  }

  private foundFull(lane: Lane, parcel: Parcel): void {
    const cannotWait = (letter: Letter): boolean => letter.impatient || this.node.refusesSends;
    let queued = lane.letters.takeAll();
    if (parcel.inDoubtSince === undefined) {
      for (const letter of parcel.letters) if (letter.stage === APPENDING) letter.stage = QUEUED;
      queued = parcel.letters.concat(queued);
    } else {
      // The attempt that failed has not been applied so far, but it still can be once there is room.
      for (const letter of parcel.letters) if (cannotWait(letter)) this.host.notMailed(letter, "unknown");
      if (parcel.letters.some((letter) => letter.stage !== ENDED)) lane.parcel = parcel;
    }
    for (const letter of queued) if (letter.stage === QUEUED && cannotWait(letter)) this.host.notMailed(letter, "no");
    // A listener of those failures may have sent more.
    lane.letters = new Fifo(queued.filter((letter) => letter.stage === QUEUED).concat(lane.letters.takeAll()));
  }

  private failed(lane: Lane, parcel: Parcel, error: SocketGDError): void {
    const { node, host } = this;
    const wasInDoubt = parcel.inDoubtSince !== undefined;
    if (error.code === "STORE_FORMAT" || (isFinal(error) && !wasInDoubt)) {
      for (const letter of parcel.letters) host.notMailed(letter, wasInDoubt ? "unknown" : "no", error);
    } else if (node.refusesSends) {
      for (const letter of parcel.letters) host.notMailed(letter, "unknown");
      for (const letter of lane.letters.takeAll()) host.notMailed(letter, "no");
    } else {
      parcel.inDoubtSince ??= node.settings.clock.now();
      lane.parcel = parcel;
    }
  }
}
