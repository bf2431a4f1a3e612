// Decides which of a session's messages are taken now. The sender keeps whatever is unanswered, so a message that
// finds no memory can be dropped, as long as it comes again and nothing after it is taken first.
//
// An event whose messages stay unanswered gets a backlog: a window of its own, at whose end the sender is told to hold
// that event back. The shared window is then free for the others. A sender that knows no signals cannot be told, so it
// gets no backlogs, and a new handshake makes it repeat what was dropped.
import type { IncomingAllowance } from "./allowance.js";
import type { Inbox } from "./inbox.js";
import { GONE, MESSAGE_BYTES, QUEUED, SEEN, type Incoming, type Tally } from "./incoming.js";
import type { Limits } from "./limits.js";
import { ALL_EVENTS, GO, HOLD, hashOfEvent, MAX_HELD_EVENTS, RETURN, SLOW, UNHEARD, WINDOW } from "./signals.js";

/** Until an event has left a message unanswered for this long, no other event passes it. */
export const PATIENCE_MS = 250;

/** The peer chooses the names that have no listener, and must leave room for those that have one. */
const MAX_UNHEARD_EVENTS = MAX_HELD_EVENTS / 2;
/** A message that has arrived in fragments is not turned back for taking this little more than its bytes. */
const RESERVE_SLACK = 1.05;

/** What the application does with each event. */
export interface Takers {
  isServed(event: string): boolean;
  /** The message is with its handler or waits for it, or is with a listener that is known to ack. */
  isInWork(message: Incoming): boolean;
  /** The message's event has been held back since `idleSince`, with no answer. */
  heldUp(message: Incoming, idleSince: number, now: number): void;
}

export interface IntakeHost {
  readonly inbox: Inbox;
  readonly limits: Limits;
  readonly allowance: IncomingAllowance;
  /** All the memory that the peer's messages take here. */
  readonly incomingCost: number;
}

export interface SignalSink {
  signal(kind: number, value: number): void;
  /** The sender has seen every HOLD, so nothing that was sent before one is still on its way. */
  readonly areHoldsKnown: boolean;
}

class Backlog implements Tally {
  messages = 0;
  bytes = 0;
  cost = 0;
  /** "evicted": the event has no listener, and its messages are left with the sender. */
  state: "open" | "held" | "evicted" = "open";
  /** A held event goes on at once when it is down to this many messages. */
  lowMessages = 0;
  /** Its messages that have not been counted yet. */
  arrivals: Incoming[] = [];
  /** When a review last found that its count had changed, and that count. */
  changedAt = 0;
  reviewedMessages = -1;

  constructor(public first: Incoming) {}
}

export class Intake {
  private backlogs: Map<string, Backlog> | undefined;
  /** While no message is taken: the cost of the first that was not. */
  private wantedCost: number | undefined;
  /** The size of a reply that was dropped. Only a new handshake brings it again. */
  private wantedReplyBytes: number | undefined;
  /** The last message that was turned back for its decoded size, which only a scan of all its bytes had shown. */
  private weighed: [id: number, cost: number] | undefined;
  /** Messages taken since the window was last looked at. */
  private taken = 0;
  private toldUnheard: Set<string> | undefined;
  private toldSlow: Set<string> | undefined;

  /** `sender` is undefined for one that knows no signals. */
  constructor(
    private readonly host: IntakeHost,
    private readonly sender: SignalSink | undefined,
  ) {}

  /** After a new handshake, the same flood with no listener must not take the memory again. */
  inherit({ backlogs }: Intake): void {
    if (!this.sender && backlogs) this.backlogs = new Map([...backlogs].filter(([, { state }]) => state === "evicted"));
  }

  get isShortOfMemory(): boolean {
    return (this.wantedCost ?? this.wantedReplyBytes) !== undefined;
  }

  get isActive(): boolean {
    return this.backlogs !== undefined || this.isShortOfMemory;
  }

  /** One message of each event that has no listener and whose messages were dropped. */
  get unheard(): Incoming[] {
    return [...(this.backlogs?.values() ?? [])].filter(({ state }) => state === "evicted").map(({ first }) => first);
  }

  /** Whether there is memory for the next message. After false, no message is taken until there is. */
  admits(cost: number, backlog?: Backlog): boolean {
    const { allowance } = this.host;
    if (this.wantedCost !== undefined) return false;
    if (allowance.admits(backlog?.state === "held" ? this.host.incomingCost : this.#flowingCost(), cost)) return true;
    this.wantedCost = cost;
    this.sender?.signal(HOLD, ALL_EVENTS);
    return false;
  }

  /** The memory to set aside at a message's first fragment. Peers that compete for it then scan nothing in vain. */
  reserveFor(id: number, totalBytes: number): number {
    return Math.max(this.weighed?.[0] === id ? this.weighed[1] : 0, totalBytes);
  }

  admitsReply(bytes: number): boolean {
    if (this.host.allowance.admits(0, bytes)) return true;
    this.wantedReplyBytes ??= bytes;
    return false;
  }

  /** `reservedBytes` were admitted with the message's first fragment. */
  take(message: Incoming, reservedBytes: number): void {
    const { id, stream, size } = message;
    const backlog = this.backlogs?.get(message.event);
    // A duplicate takes no memory, unless it is delivered again.
    const isKnown = id <= stream.highestSeen && this.host.inbox.hasHad(message);
    const isPaidFor = isKnown || message.cost <= reservedBytes * RESERVE_SLACK;
    if (backlog?.state === "evicted" || !this.admits(isPaidFor ? -Infinity : message.cost, backlog)) {
      if (reservedBytes > 0 && !isPaidFor) this.weighed = [id, message.cost];
      return this.turnBack(id, size);
    }
    this.host.inbox.receive(message);
    this.taken++;
    const kept = backlog && stream.unsettled.get(id);
    if (kept) backlog.arrivals.push(kept);
  }

  /** A sender that cannot be told to wait is stopped by its window, which is not given back. */
  turnBack(id: number, size: number): void {
    this.sender?.signal(RETURN, id);
    if (this.sender || this.wantedCost === undefined) this.host.inbox.pass(size);
  }

  get hasPassedWindow(): boolean {
    return this.taken >= this.host.inbox.windowMessages;
  }

  /** A window that is used up by the link, and not by the handlers, caps the rate at one window for each round trip. */
  widenWindow(): void {
    const { inbox, limits, allowance } = this.host;
    const messages = Math.min(inbox.windowMessages * 2, limits.maxWindowMessages);
    this.taken = 0;
    const keepsUp = !this.isActive && inbox.unanswered <= limits.windowMessages / 2;
    const hasMemory = !allowance.isTight && allowance.admits(messages * MESSAGE_BYTES, 0);
    if (!this.sender || messages <= inbox.windowMessages || !keepsUp || !hasMemory) return;
    inbox.widenWindow(messages);
    this.sender.signal(WINDOW, messages);
  }

  tellUnheard({ event, id }: Incoming): void {
    if (isNewIn((this.toldUnheard ??= new Set()), event, MAX_UNHEARD_EVENTS)) this.sender?.signal(UNHEARD, id);
  }

  /** Call after each round of deliveries. Returns false if a new handshake has to follow. */
  regulate(takers: Takers, isReview = false): boolean {
    const { allowance } = this.host;
    // A new handshake repeats all that is unanswered, which is too dear to follow every delivery.
    if (!this.sender && !isReview) return true;
    for (const [event, backlog] of this.backlogs ?? []) {
      if (backlog.state !== "evicted") this.#regulateBacklog(event, backlog, takers, isReview);
      else if (takers.isServed(event) && this.#mayReopen()) {
        backlog.state = "open";
        if (!this.#go(hashOfEvent(event))) return false;
      }
    }
    if (this.wantedReplyBytes !== undefined && allowance.admits(0, this.wantedReplyBytes)) return false;
    if (this.wantedCost === undefined) return true;
    const held = this.#flowingCost();
    // Between reviews it takes room for as much again, or each freed message would cost a round trip.
    const cost = this.wantedCost + (isReview ? 0 : held);
    if (!allowance.admits(held, cost)) allowance.waitFor(held, cost);
    else if (this.#mayReopen()) {
      this.wantedCost = undefined;
      return this.#go(ALL_EVENTS);
    }
    return true;
  }

  /** Call at intervals. It finds the events that hold others up. Returns the same as `regulate`. */
  review(takers: Takers, now: number): boolean {
    const { inbox, allowance } = this.host;
    const isBlocking = this.sender !== undefined && (inbox.isHalfFull || this.wantedCost !== undefined);
    const mayEvict = isBlocking || this.wantedCost !== undefined || allowance.isTight;
    const messages = inbox.current?.unsettled.values() ?? [];
    for (const message of messages) {
      if (now - message.arrivedAt < PATIENCE_MS) continue;
      const isUnheard = this.#isUnheard(message, takers);
      if (!isUnheard && !this.#isBacklogged(message, takers)) continue;
      const maxEvents = isUnheard ? MAX_UNHEARD_EVENTS : MAX_HELD_EVENTS;
      if (isNewIn((this.toldSlow ??= new Set()), message.event, maxEvents))
        this.sender?.signal(SLOW, hashOfEvent(message.event));
      if (isUnheard && mayEvict) this.#evict(this.#backlogOf(message, maxEvents), message);
      else if (!isUnheard && isBlocking) this.#backlogOf(message, maxEvents);
    }
    if (this.backlogs) this.#reviewBacklogs(this.backlogs, messages, takers, now);
    return this.regulate(takers, true);
  }

  #reviewBacklogs(backlogs: Map<string, Backlog>, messages: Incoming[], takers: Takers, now: number): void {
    for (const [event, backlog] of backlogs) {
      const isUnchanged = backlog.messages === backlog.reviewedMessages;
      if (isUnchanged && backlog.state === "open" && backlog.messages === 0) backlogs.delete(event);
      if (!isUnchanged) backlog.changedAt = now;
      backlog.reviewedMessages = backlog.messages;
      backlog.arrivals = [];
    }
    for (const message of messages) {
      const backlog = backlogs.get(message.event);
      if (backlog?.state === "evicted") this.#drop(message);
      else if (backlog && message.backlog !== backlog) backlog.arrivals.push(message);
      else if (backlog && this.#fills(backlog, 1) && message.state === SEEN)
        takers.heldUp(message, backlog.changedAt, now);
    }
    if (backlogs.size === 0) this.backlogs = undefined;
  }

  #regulateBacklog(event: string, backlog: Backlog, takers: Takers, isReview: boolean): void {
    const { inbox, allowance, incomingCost, limits } = this.host;
    // Up to a window of messages is on its way when a hold begins. Any beyond that stay in the shared window.
    backlog.arrivals = backlog.arrivals.filter((message) => {
      if (message.state === GONE || !this.sender) return false;
      if (this.#fills(backlog, 2) || !this.#isBacklogged(message, takers)) return !message.stalled;
      inbox.addToBacklog(message, backlog);
      return false;
    });
    if (backlog.state === "held") {
      const hasRoom = isReview && allowance.admits(incomingCost, backlog.cost / 2);
      if (this.#fills(backlog, 1) || (backlog.messages > backlog.lowMessages && !hasRoom)) return;
      backlog.state = "open";
      this.#go(hashOfEvent(event));
    } else if (this.#fills(backlog, 1) || (this.wantedCost && backlog.messages > 0)) {
      backlog.state = "held";
      backlog.lowMessages = Math.min(backlog.messages, limits.windowMessages) >> 1;
      backlog.reviewedMessages = -1;
      this.sender?.signal(HOLD, hashOfEvent(event));
      this.#forgetWantedCost();
    }
  }

  #fills({ messages, bytes }: Backlog, windows: number): boolean {
    const { windowMessages, windowBytes } = this.host.limits;
    return messages >= windowMessages * windows || bytes >= windowBytes * windows;
  }

  /** While memory is short, a listener that does not ack must hold up only its own event too. */
  #isBacklogged(message: Incoming, takers: Takers): boolean {
    return takers.isInWork(message) || (message.state === SEEN && this.wantedCost !== undefined);
  }

  /** What counts against the next message. Held events do not, or they would shut out the ones that they wait for. */
  #flowingCost(): number {
    const { streams, current, hasEarlierStreams } = this.host.inbox;
    let cost = this.host.incomingCost;
    // What an earlier sender left unacked stays until its stream is forgotten.
    if (hasEarlierStreams)
      for (const old of streams.values()) if (old !== current) cost -= old.unsettled.size * MESSAGE_BYTES;
    if (this.backlogs) for (const backlog of this.backlogs.values()) if (backlog.state === "held") cost -= backlog.cost;
    return cost;
  }

  /** The next message may now be another event's, and smaller. */
  #forgetWantedCost(): void {
    this.wantedCost &&= 0;
  }

  /** A message that is still on its way would be taken ahead of those that were dropped. */
  #mayReopen(): boolean {
    return this.sender?.areHoldsKnown ?? true;
  }

  /** Returns false if only a new handshake can bring back what was dropped. */
  #go(eventHash: number): boolean {
    this.sender?.signal(GO, eventHash);
    return this.sender !== undefined;
  }

  #isUnheard(message: Incoming, takers: Takers): boolean {
    return message.state === QUEUED && message.isPassed && !takers.isServed(message.event);
  }

  #backlogOf(message: Incoming, maxEvents: number): Backlog | undefined {
    const backlogs = (this.backlogs ??= new Map<string, Backlog>());
    if (!backlogs.has(message.event) && backlogs.size < maxEvents) backlogs.set(message.event, new Backlog(message));
    return backlogs.get(message.event);
  }

  #evict(backlog: Backlog | undefined, message: Incoming): void {
    if (!backlog || backlog.state === "evicted") return;
    backlog.state = "evicted";
    backlog.first = message;
    this.sender?.signal(HOLD, hashOfEvent(message.event));
    this.#forgetWantedCost();
  }

  /** One that has been delivered before, or came outside a session, would lose what this side knows of it. */
  #drop(message: Incoming): void {
    if (message.state !== QUEUED || message.seen || message.outlivesSession) return;
    this.host.inbox.remove(message);
    this.sender?.signal(RETURN, message.id);
  }
}

/** Adds the event, unless it is there or the set is full. */
function isNewIn(events: Set<string>, event: string, maxSize: number): boolean {
  return events.size < maxSize && events.size < events.add(event).size;
}
