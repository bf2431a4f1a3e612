// Warns of messages that nobody answers, once for each event, and keeps an `on` listener that does not ack from
// shutting the window. Its messages stay unacked; they only stop counting against the window.
import { elapsedOn } from "../../common/clock.js";
import { SocketGDError } from "../../protocol/errors.js";
import type { Inbox } from "../../protocol/inbox.js";
import { RUNNING, SEEN, type Incoming } from "../../protocol/incoming.js";
import { PATIENCE_MS, type Intake } from "../../protocol/intake.js";
import type { PartHost } from "../part.js";
import type { Routes } from "./routes.js";

const MAX_WARNINGS = 1000;
/** The share of `stallWarningMs`, a second by default, for which listeners may keep the window shut with no answer. */
const SHUT_PATIENCE = 1 / 30;
const ACK_ADVICE = 'Call ack(), or set ackMode to "auto" or "cumulative"';

export interface StallsHost extends PartHost {
  /** The current session's. */
  readonly intake: Pick<Intake, "unheard" | "tellUnheard"> | undefined;
}

export class Stalls {
  private nextSweepAt = 0;
  /** When the window was first found shut, if nothing has been answered since. */
  private shutAt: number | undefined;
  private warned: Set<string> | undefined;
  /** Holds one overdue message for each event. Until that is acked, none of the event's is waited for. */
  private overdue: Map<string, Incoming> | undefined;

  /** The events whose listeners have acked a message that had long been waiting. */
  private slowAckers: Set<string> | undefined;

  constructor(
    private readonly host: StallsHost,
    private readonly inbox: Pick<Inbox, "current" | "hasRoom" | "setAside" | "discount">,
    private readonly routes: Pick<Routes, "isServed">,
  ) {}

  /** `mayAckLater`: a listener returned a promise. `takesAck`: one has a parameter for the `ack` function. */
  leftUnacked(message: Incoming, mayAckLater: boolean, takesAck: boolean): void {
    message.isPassed = true;
    if (!takesAck && !mayAckLater) this.inbox.discount(message);
    // Outside a window, only other messages' acks wait for it, so nothing is gained by giving it time.
    if (!takesAck && !message.stream.isResent) message.stalled = true;
    if (message.redelivered && message.stream.isResent && !mayAckLater && this.host.settings.ackMode === "manual") {
      this.#warn("repeat", message, "NOT_ACKED", `comes again after each reconnect until it is acked. ${ACK_ADVICE}`);
    }
    if (this.overdue?.has(message.event)) this.stopWaitingFor(message);
  }

  /** Whether the message's listener can be expected to ack it. */
  willAck({ event, stalled }: Incoming): boolean {
    return !stalled && (this.host.settings.ackMode === "auto" || this.slowAckers?.has(event) === true);
  }

  heldUp(message: Incoming, idleSince: number, now: number): void {
    if (now - idleSince >= this.host.settings.stallWarningMs * SHUT_PATIENCE) this.#reportStall(message, now);
  }

  answered(message: Incoming, isLateAck: boolean): void {
    if (isLateAck && elapsedOn(this.host.settings.clock) - message.arrivedAt >= PATIENCE_MS) {
      (this.slowAckers ??= new Set()).add(message.event);
    }
    this.shutAt = undefined;
    if (this.overdue?.get(message.event) === message) this.overdue.delete(message.event);
  }

  stopWaitingFor(message: Incoming): void {
    if (message.state !== SEEN) return;
    message.stalled = true;
    this.inbox.setAside(message);
    this.overdue ??= new Map();
    if (this.overdue.get(message.event)?.state !== SEEN) this.overdue.set(message.event, message);
  }

  sweep(now: number): void {
    const { stallWarningMs } = this.host.settings;
    const unsettled = this.inbox.current?.unsettled;
    if (!unsettled) return;
    this.shutAt = this.inbox.hasRoom ? undefined : (this.shutAt ?? now);
    if (this.shutAt !== undefined && now - this.shutAt >= stallWarningMs * SHUT_PATIENCE) {
      this.shutAt = undefined;
      for (const message of unsettled.values()) if (message.state === SEEN) this.#reportStall(message, now);
    }
    if (now < this.nextSweepAt) return;
    this.nextSweepAt = now + stallWarningMs;
    for (const message of unsettled.values().concat(this.host.intake?.unheard ?? [])) {
      const dueAt = message.arrivedAt + stallWarningMs;
      if (dueAt > now) this.nextSweepAt = Math.min(this.nextSweepAt, dueAt);
      else {
        this.inbox.discount(message);
        this.#reportStall(message, now);
      }
    }
  }

  #reportStall(message: Incoming, now: number): void {
    const warn = (code: string, problem: string): void =>
      this.#warn("stall", message, code, `${problem}. It has waited for ${Math.round(now - message.arrivedAt)} ms`);
    if (message.state === SEEN) {
      this.stopWaitingFor(message);
      warn("NOT_ACKED", `has not been acked. ${ACK_ADVICE}`);
    } else if (message.state === RUNNING) {
      warn("NOT_ACKED", "is still in its handler. Check that the handler returns");
    } else if (!this.routes.isServed(message.event)) {
      this.host.intake?.tellUnheard(message);
      warn("NO_LISTENER", "has no listener, and is held unacked. Add one with on() or handle()");
    }
  }

  #warn(kind: "repeat" | "stall", { event }: Incoming, code: string, problem: string): void {
    const warned = (this.warned ??= new Set());
    // The peer chooses the names of the events that have no listener.
    if (warned.has(kind + event) || (code === "NO_LISTENER" && warned.size >= MAX_WARNINGS)) return;
    warned.add(kind + event);
    const text = `A ${JSON.stringify(event.slice(0, 200))} message ${problem}.`;
    this.host.raise("warning", new SocketGDError(code, text, { event }));
  }
}
