import { isWellFormed } from "../protocol/carriable.js";
import { invalidArgument, SocketGDError } from "../protocol/errors.js";
import { isHeaders } from "../protocol/frames.js";
import { DEFAULT_LIMITS, LIMIT_CEILINGS, type Limits } from "../protocol/limits.js";
import { systemClock, type Clock } from "../common/clock.js";
import { SystemContext, type ContextClass } from "./context.js";
import { requireFunction } from "./emitter.js";
import { HEAP_LIMIT_BYTES } from "./heap.js";
import type { Store } from "./persistence/store.js";
import type { ExposeError, Page, SendOptions } from "./types.js";
import { ACK_EVENT as V1_ACK_EVENT } from "./v1/format.js";

const ACK_MODES = ["manual", "auto", "cumulative"] as const;
const PROTOCOLS = ["auto", 1, 2] as const;
const MAX_NAME_LENGTH = 256;
const MAX_EVENT_LENGTH = 1024;
const DEFAULT_PAGE = 100;
const MAX_PAGE = 10_000;

export const FRAME_EVENT = "socketgd";
const RESERVED_EVENTS = new Set([
  ...["connect", "connect_error", "disconnect", "disconnecting", "newListener", "removeListener"],
  ...[FRAME_EVENT, V1_ACK_EVENT],
]);

export interface TransportOptions extends Partial<Limits> {
  /** Without a store, state lives in this object's memory. */
  readonly store?: Store;
  readonly ackMode?: (typeof ACK_MODES)[number];
  readonly protocol?: (typeof PROTOCOLS)[number];
  readonly clock?: Clock;
  /** Without it, the other side reads the message and the code of whatever rejects its message. */
  readonly exposeError?: ExposeError;
}

export interface SocketGDOptions extends TransportOptions {
  /** The key in the store; "default" unless given. */
  readonly name?: string;
  readonly lastAcked?: number;
}

type OptionalSetting = "store" | "exposeError";

/** Checked options. A hub's peers share one. */
export interface Settings
  extends Required<Omit<TransportOptions, OptionalSetting>>, Pick<TransportOptions, OptionalSetting> {
  readonly Context: ContextClass;
}

export function requireOptions(options: unknown, known: readonly string[]): void {
  if (typeof options !== "object" || !options || Array.isArray(options)) {
    throw invalidArgument("Pass the options as an object.");
  }
  for (const key in options) {
    if (!known.includes(key)) throw invalidArgument(`Unknown option "${key}". Use: ${known.join(", ")}.`);
  }
}

export function requireLimit(name: string, value: unknown, ceiling = Infinity): number {
  const whole = Number.isInteger(value) || value === Infinity;
  if (whole && (value as number) >= 1 && (value as number) <= ceiling) return value as number;
  throw invalidArgument(`Set ${name} to a whole number from 1 to ${ceiling}.`);
}

export function requirePage(page: Page): Page & { readonly limit: number } {
  requireOptions(page, ["after", "limit"]);
  const after = page.after ?? undefined;
  if (after !== undefined && typeof after !== "string") {
    throw invalidArgument("Set after to the last pending message's key, or the last dead letter's id.");
  }
  return { after, limit: requireLimit("limit", page.limit ?? DEFAULT_PAGE, MAX_PAGE) };
}

function requireChoice<Choice>(name: string, value: Choice, choices: readonly Choice[]): Choice {
  if (choices.includes(value)) return value;
  throw invalidArgument(`Set ${name} to one of ${JSON.stringify(choices)}.`);
}

export function settingsFrom(options: TransportOptions, otherKeys: readonly string[]): Settings {
  const limitNames = Object.keys(DEFAULT_LIMITS) as (keyof Limits)[];
  requireOptions(options, [...otherKeys, "store", "ackMode", "protocol", "clock", "exposeError", ...limitNames]);
  const { store, exposeError, clock = systemClock, ackMode = "manual", protocol = "auto" } = options;
  if (store !== undefined && typeof store?.commit !== "function") {
    throw invalidArgument("Set store to a store object, such as new MemoryStore().");
  }
  if (typeof clock?.defer !== "function") throw invalidArgument("Give clock the methods now, after and defer.");
  if (exposeError !== undefined) requireFunction(exposeError, "exposeError option");
  const settings = {
    ...DEFAULT_LIMITS,
    maxDecodedBytes: Math.min(DEFAULT_LIMITS.maxDecodedBytes, Math.floor(HEAP_LIMIT_BYTES / 4)),
    store,
    exposeError,
    clock,
    Context: SystemContext,
    ackMode: requireChoice("ackMode", ackMode, ACK_MODES),
    protocol: requireChoice("protocol", protocol, PROTOCOLS),
  };
  for (const name of limitNames) {
    if (options[name] !== undefined) settings[name] = requireLimit(name, options[name], LIMIT_CEILINGS[name]);
  }
  if (options.windowMessages && !options.maxWindowMessages) settings.maxWindowMessages = options.windowMessages;
  return settings;
}

let lastSettings: Settings | undefined;

/** A process often makes many SocketGDs with the same options. One object for all of them stays in the CPU's cache. */
export function sharedSettingsFrom(options: TransportOptions, otherKeys: readonly string[]): Settings {
  const settings = settingsFrom(options, otherKeys);
  // Remembering a store or a function would keep it in memory after its users have gone.
  if (settings.store || settings.exposeError) return settings;
  const isSame = (Object.keys(settings) as (keyof Settings)[]).every((key) => settings[key] === lastSettings?.[key]);
  return (lastSettings = isSame ? (lastSettings as Settings) : settings);
}

export function requireName(name: unknown, what = "name"): string {
  if (typeof name === "string" && name && name.length <= MAX_NAME_LENGTH && isWellFormed(name)) return name;
  throw invalidArgument(`Make the ${what} a well-formed string of 1 to ${MAX_NAME_LENGTH} characters.`);
}

export function isReserved(event: string): boolean {
  return RESERVED_EVENTS.has(event);
}

/** socket.io, and so 1.x, also takes a number for an event. */
export function requireEvent(event: unknown): string {
  if (typeof event === "string" && event.length <= MAX_EVENT_LENGTH) return event;
  if (Number.isFinite(event)) return String(event);
  throw invalidArgument(`Make the event name a string of at most ${MAX_EVENT_LENGTH} characters.`);
}

export function requireOwnEvent(event: unknown): string {
  const name = requireEvent(event);
  if (!isReserved(name)) return name;
  throw new SocketGDError("RESERVED_EVENT", `"${name}" is a reserved event name. Choose another.`, { delivered: "no" });
}

export function requireSendOptions(options: SendOptions): void {
  requireOptions(options, ["ttlMs", "signal", "headers", "secret", "transaction"]);
  // The calls that can join a transaction have taken it out.
  if ((options as { transaction?: unknown }).transaction !== undefined) {
    throw invalidArgument("Only enqueue takes a transaction, on a hub.");
  }
  const { ttlMs, signal, headers, secret } = options;
  if (ttlMs !== undefined && !(typeof ttlMs === "number" && ttlMs > 0)) {
    throw invalidArgument("Set ttlMs to a number of milliseconds above 0.");
  }
  if (signal !== undefined && typeof signal?.addEventListener !== "function") {
    throw invalidArgument("Set signal to an AbortSignal.");
  }
  if (headers !== undefined && !isHeaders(headers)) throw invalidArgument("Set headers to a plain object of strings.");
  if (secret !== undefined) requireChoice("secret", secret, [true, false]);
}
