import { isThenable } from "../common/retry.js";
import { invalidArgument, messageOf, SocketGDError } from "../protocol/errors.js";
import { NONE } from "../protocol/lists.js";

type Listener<Args extends unknown[]> = (...args: Args) => unknown;

export interface Events<Map extends Record<keyof Map, unknown[]>> {
  on<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
  once<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
  off<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
}

interface Subscription {
  readonly name: PropertyKey;
  readonly listener: Listener<never>;
  readonly once: boolean;
}

/** A server may have a SocketGD for each connection, so a client could have these printed anew by reconnecting. */
const REMOTE_CAUSES = ["EXTRA_ARGUMENTS", "HANDLER_FAILED", "NO_WRAPPER", "PLAIN_MESSAGE"];
const MAX_REMOTE_PRINTS = 100;
let remotePrints = 0;

export function requireFunction(value: unknown, what: string): void {
  if (typeof value !== "function") throw invalidArgument(`Pass a function as the ${what}, not ${typeof value}.`);
}

/** Runs application code. What it throws or rejects with goes to `failed`, never into our own state. */
export function guarded(run: () => unknown, failed: (cause: unknown) => void): void {
  try {
    const result = run();
    if (isThenable(result)) result.then(undefined, failed);
  } catch (cause) {
    failed(cause);
  }
}

export function listenerFailure(what: string, cause: unknown): SocketGDError {
  return new SocketGDError("LISTENER_FAILED", `${what} threw: ${messageOf(cause)}. Catch it there.`, { cause });
}

/** An emitter that never throws: a failing listener becomes an `error` event. */
export class Emitter<Map extends Record<keyof Map, unknown[]>> implements Events<Map> {
  private subscriptions: readonly Subscription[] = NONE;
  private logged: Set<string> | undefined;

  constructor(private readonly names: readonly (keyof Map)[]) {}

  on<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this {
    return this.#subscribe(name, listener, false);
  }

  once<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this {
    return this.#subscribe(name, listener, true);
  }

  off<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this {
    this.subscriptions = this.subscriptions.filter((each) => each.name !== name || each.listener !== listener);
    return this;
  }

  /** Returns whether anybody listened. */
  emit<Name extends keyof Map>(name: Name, ...args: Map[Name]): boolean {
    const due = this.subscriptions.filter((each) => each.name === name);
    if (due.some((each) => each.once)) {
      this.subscriptions = this.subscriptions.filter((each) => !each.once || each.name !== name);
    }
    for (const { listener } of due) {
      guarded(
        () => (listener as Listener<Map[Name]>)(...args),
        (cause) => {
          const error = listenerFailure(`A "${String(name)}" listener`, cause);
          if (name === "error" || !this.emit("error" as Name, ...([error] as Map[Name]))) this.log(error);
        },
      );
    }
    return due.length > 0;
  }

  /** Prints what nobody listened to. Each kind is printed once, so a flood cannot fill a log. */
  log(error: SocketGDError): void {
    const kind = `${error.code} ${error.event}`;
    this.logged ??= new Set();
    if (error.code !== "LISTENER_FAILED" && (this.logged.has(kind) || this.logged.size >= 100)) return;
    this.logged.add(kind);
    if (REMOTE_CAUSES.includes(error.code) && remotePrints++ >= MAX_REMOTE_PRINTS) return;
    const stack = error.code === "LISTENER_FAILED" ? ((error.cause as Error | undefined)?.stack ?? "") : "";
    console.warn(`socketgd: ${error.code}: ${error.message}${stack && `\n${stack}`}`);
  }

  #subscribe(name: keyof Map, listener: Listener<never>, once: boolean): this {
    if (!this.names.includes(name)) throw invalidArgument(`Listen for one of: ${this.names.join(", ")}.`);
    requireFunction(listener, "listener");
    this.subscriptions = [...this.subscriptions, { name, listener, once }];
    return this;
  }
}
