import { hashOf } from "../../protocol/hash.js";
import { GONE, InboundStream, QUEUED, type Incoming } from "../../protocol/incoming.js";
import { lastOf } from "../../protocol/lists.js";
import { randomId } from "../random.js";

/** Starts the id that is made up for a 1.x sender, which names no stream. No version 2 id can hold a dot. */
const PREFIX = "1.x-";
/** How many of a 1.x sender's first messages are compared, to tell a restart from a resend. */
const FINGERPRINTED_IDS = 32;

/** What this side remembers of a 1.x sender. */
export class V1Stream extends InboundStream {
  override readonly isResent = false;
  override readonly maxId = Number.MAX_SAFE_INTEGER;
  /** The messages that hold back the acks of higher ids, by id and oldest first. Each leaves once its ack is stored. */
  readonly holding = new Map<number, Incoming>();
  /** Hashes of the first messages, by id. */
  declare notes: (number | undefined)[] | undefined;

  constructor(id = PREFIX + randomId()) {
    super(id);
  }

  /** What 1.x calls `lastAcked`: the highest ack that nothing holds back. */
  override get position(): number {
    const { unsettled, holding } = this;
    let end = Infinity;
    // A burst of acks makes the one large, and a listener that never acks the other.
    for (const { id, state, stalled } of (unsettled.size < holding.size ? unsettled : holding).values()) {
      if (id < end && state !== GONE && !stalled && holding.has(id)) end = id;
    }
    return this.settled.highestBelow(end);
  }

  override isBeyond(id: number): boolean {
    return (lastOf(this.settled.ranges) ?? -1) > id;
  }

  /** A 1.x sender that starts again from 0 does not say so, but its messages differ from those that had these ids. */
  isOwn(id: number, event: string, data: unknown): boolean {
    if (id >= FINGERPRINTED_IDS) return true;
    const fingerprint = hashOf(JSON.stringify([event, data]));
    return ((this.notes ??= [])[id] ??= fingerprint) === fingerprint;
  }
}

/** Messages that no listener has had. Those that hold nothing back may have been cleared at the sender. */
export function unheardIn(stream: InboundStream | undefined, evenIfHolding: boolean): Incoming[] {
  if (!(stream instanceof V1Stream)) return [];
  return stream.unsettled
    .values()
    .filter(({ state, id }) => state === QUEUED && (evenIfHolding || !stream.holding.has(id)));
}

/** The stream for an id from the store. */
export function streamFor(id: string): InboundStream {
  return id.startsWith(PREFIX) ? new V1Stream(id) : new InboundStream(id);
}
