// Warnings of mistakes that a program can run on with. The other side can set most of them off at will, so each is
// raised once for a SocketGD, or once for all the peers of a hub, and none quotes a payload.
import { elapsedOn } from "../common/clock.js";
import { messageOf, SocketGDError, type ErrorCode } from "../protocol/errors.js";
import type { Incoming } from "../protocol/incoming.js";
import { isSecret } from "./observers.js";
import type { Settings } from "./options.js";

const MAX_KINDS_PER_CODE = 100;
const MAX_QUOTED_LENGTH = 1000;
const HANDLER_REPEAT_MS = 60_000;
/** V8 starts a stack with the error's first message, which can look like a line of Firefox's or Safari's. */
const V8_FRAME = /^\s+at /m;
const OTHER_FRAME = /@.*:\d+:\d+$/;

export interface MistakeHost {
  readonly settings: Pick<Settings, "clock">;
  /** Set for a hub's peer. */
  readonly owner?: object;
  raise(name: "warning", warning: SocketGDError): void;
}

/** When each kind of warning was last raised. A hub's peers share their settings, and so one entry. */
const raisedAt = new WeakMap<object, Record<string, Map<string, number>>>();

function isDue(host: MistakeHost, code: ErrorCode, kind: string, repeatMs = Infinity): boolean {
  const scope = host.owner ? host.settings : host;
  const byCode = raisedAt.get(scope) ?? {};
  raisedAt.set(scope, byCode);
  const kinds = (byCode[code] ??= new Map());
  const now = elapsedOn(host.settings.clock);
  const last = kinds.get(kind);
  if (last === undefined ? kinds.size >= MAX_KINDS_PER_CODE : now - last < repeatMs) return false;
  kinds.set(kind, now);
  return true;
}

export function warnOnce(host: MistakeHost, code: ErrorCode, text: string, event?: string): void {
  if (isDue(host, code, text)) host.raise("warning", new SocketGDError(code, text, event ? { event } : {}));
}

/** `extra` is what the call was given beyond the arguments that it uses. */
export function warnOfExtraArguments(host: MistakeHost, call: string, event: string, extra: readonly unknown[]): void {
  if (extra.every((argument) => argument === undefined)) return;
  const advice = call.startsWith("ack")
    ? "Pass one value: ack(reply), or ack.reject(error)."
    : "Pass one payload: put several values in an array or an object.";
  warnOnce(host, "EXTRA_ARGUMENTS", `${call}() for "${event}" dropped an extra argument. ${advice}`, event);
}

/** Comes again after a minute, for each event and each place that throws. */
export function warnOfFailedHandler(host: MistakeHost, { event, key, headers }: Incoming, cause: unknown): void {
  const reason = messageOf(cause);
  const stack = (cause as Error | null)?.stack;
  const trace = typeof stack === "string" ? stack.replace(reason, "") : "";
  const frame = V8_FRAME.test(trace) ? V8_FRAME : OTHER_FRAME;
  const frames = trace.split("\n").filter((line) => frame.test(line));
  if (!isDue(host, "HANDLER_FAILED", event + frames[0], HANDLER_REPEAT_MS)) return;
  // The error may quote the payload.
  const secret = isSecret(headers);
  const text =
    `The "${event}" handler failed on ${secret ? "a secret message" : `a message: ${reason.slice(0, MAX_QUOTED_LENGTH)}`}. ` +
    "Repair it, or give the error a code if it rejects on purpose.";
  const details = { event, key, cause: secret ? undefined : cause };
  host.raise("warning", new SocketGDError("HANDLER_FAILED", [text, ...frames].join("\n"), details));
}
