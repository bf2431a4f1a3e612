import type { SocketGDError } from "../protocol/errors.js";
import { Fifo } from "../protocol/fifo.js";
import { retryDelayMs } from "../transport/clock.js";
import { encodeMessages } from "../transport/records.js";
import type { Append, Mail } from "../transport/store.js";
import { APPENDING, QUEUED, type Letter } from "./letter.js";
import { isFinal, type HubNode } from "./node.js";

const MAX_MAIL_BYTES = 32_768;
const MAX_MAIL_LETTERS = 512;
const MAX_APPEND_BYTES = 1024 * 1024;
/** A room copies one message for each member, so the copies are made a share at a time. */
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024;
const MAX_FULL_DELAY_STEPS = 3;

interface Lane {
  readonly name: string;
  letters: Fifo<Letter>;
  /** Keys of messages that the peer's owner should give up. */
  aborted: string[];
  timesFull: number;
}

export interface LaneHost {
  mailed(letter: Letter): void;
  /** It is certainly not in the store. */
  turnedDown(letter: Letter, error?: SocketGDError): void;
  /** The hub closed before the store said whether it has it. */
  unconfirmed(letter: Letter): void;
}

/** Appends letters to mailboxes: in order for each name, and a tick's letters in one call. */
export class Lanes {
  private readonly lanes = new Map<string, Lane>();
  private readonly due = new Fifo<Lane>();
  private scheduled = false;
  private sequence = 0;
  private mailCount = 0;
  private bytesInFlight = 0;
  private onIdle: (() => void) | undefined;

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
      this.lanes.set(name, (lane = { name, letters: new Fifo(), aborted: [], timesFull: 0 }));
      this.schedule(lane);
    }
    return lane;
  }

  private schedule(lane: Lane | undefined): void {
    if (lane) this.due.push(lane);
    if (this.scheduled || this.due.length === 0) return;
    this.scheduled = true;
    this.node.settings.clock.defer(() => {
      this.scheduled = false;
      while (this.due.length > 0 && this.bytesInFlight < MAX_BYTES_IN_FLIGHT) void this.run(this.due.shift() as Lane);
    });
  }

  private async run(lane: Lane): Promise<void> {
    const { letters, append, bytes } = this.compose(lane);
    this.bytesInFlight += bytes;
    const result = append.mail.length > 0 ? await this.append(lane.name, append) : "appended";
    this.bytesInFlight -= bytes;
    if (result === "full") {
      this.schedule(undefined);
      await this.waitForRoom(lane, letters);
    } else {
      lane.timesFull = 0;
      for (const letter of letters) {
        if (result === "appended") this.host.mailed(letter);
        else if (result === "unconfirmed") this.host.unconfirmed(letter);
        else this.host.turnedDown(letter, result);
      }
      if (result === "unconfirmed") for (const letter of lane.letters.takeAll()) this.host.turnedDown(letter);
    }
    const more = lane.letters.length + lane.aborted.length > 0;
    if (!more) this.lanes.delete(lane.name);
    this.schedule(more ? lane : undefined);
    if (this.lanes.size === 0) this.onIdle?.();
  }

  /** After a failure that may have been applied, only the same append may follow, until the store has it. */
  private async append(name: string, append: Append): Promise<"appended" | "full" | "unconfirmed" | SocketGDError> {
    const { node } = this;
    let inDoubt = false;
    for (let failures = 0; ; failures++) {
      try {
        const result = await node.settings.store.append(name, append);
        node.storeWorked();
        if (result === "appended" || !inDoubt) return result;
      } catch (cause) {
        const error = node.storeFailed(cause);
        if (error.code === "STORE_FORMAT" || (isFinal(error) && !inDoubt)) return error;
        inDoubt = true;
      }
      if (node.refusesSends) return "unconfirmed";
      await node.sleep(retryDelayMs(failures));
    }
  }

  private async waitForRoom(lane: Lane, letters: Letter[]): Promise<void> {
    const waiting: Letter[] = [];
    for (const letter of letters) if (letter.stage === APPENDING) letter.stage = QUEUED;
    for (const letter of letters.concat(lane.letters.takeAll())) {
      if (letter.stage !== QUEUED) continue;
      if (letter.impatient || this.node.refusesSends) this.host.turnedDown(letter);
      else waiting.push(letter);
    }
    lane.letters = new Fifo(waiting.concat(lane.letters.takeAll()));
    if (waiting.length > 0) await this.node.sleep(retryDelayMs(Math.min(lane.timesFull++, MAX_FULL_DELAY_STEPS)));
  }

  private compose(lane: Lane): { letters: Letter[]; append: Append; bytes: number } {
    const { id: writer, settings } = this.node;
    const now = settings.clock.now();
    const letters: Letter[] = [];
    const mail: Mail[] = [];
    let bytes = 0;
    let group: Letter[] = [];
    let groupBytes = 0;
    const seal = (aborted?: string[]): string => {
      const id = `${writer}:${this.mailCount++}`;
      if (group.length > 0 || aborted) mail.push({ id, messages: group.length, bytes: encodeMessages(group, aborted) });
      group = [];
      groupBytes = 0;
      return id;
    };
    // An abort only ever lightens a mailbox, so it goes alone and past the limits.
    const aborts = lane.aborted.length > 0;
    if (aborts) seal(lane.aborted.splice(0));
    while (!aborts && bytes < MAX_APPEND_BYTES && letters.length < settings.maxPendingMessages) {
      const letter = lane.letters.shift();
      if (!letter) break;
      if (letter.stage !== QUEUED) continue;
      const size = letter.body.length;
      const alone = letter.stopDeadline !== undefined;
      if (group.length > 0 && (alone || groupBytes + size > MAX_MAIL_BYTES || group.length >= MAX_MAIL_LETTERS)) seal();
      letter.stage = APPENDING;
      letter.acceptedAt = now;
      letters.push(letter);
      group.push(letter);
      groupBytes += size;
      bytes += size;
      if (alone) letter.mailId = seal();
    }
    seal();
    const limit = (value: number): number => Math.min(aborts ? Infinity : value, Number.MAX_SAFE_INTEGER);
    const [maxMessages, maxBytes] = [limit(settings.maxPendingMessages), limit(settings.maxPendingBytes)];
    return { letters, bytes, append: { writer, sequence: ++this.sequence, mail, maxMessages, maxBytes } };
  }
}
