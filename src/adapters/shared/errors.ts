import { SocketGDError, type Store } from "../../index.js";

const CREDENTIAL_FIELD = /passw|secret|token|credential|authorization|cookie|api.?key|private.?key/i;

/** Shows a thrown object's fields as JSON. One from an HTTP client can hold the request's credentials. */
function fieldsOf(thrown: object): string {
  const parents: unknown[] = [];
  return JSON.stringify(thrown, function (this: unknown, name, value: unknown) {
    if (CREDENTIAL_FIELD.test(name)) return "[redacted]";
    if (typeof value === "bigint" || value instanceof Error) return String(value);
    parents.length = parents.indexOf(this) + 1;
    if (parents.includes(value)) return "[circular]";
    parents.push(value);
    return value;
  });
}

/** An error, a date and the like have a text of their own. Data has only its fields. */
export function isData(thrown: unknown): thrown is object {
  const tag = Object.prototype.toString.call(thrown);
  return (tag === "[object Object]" && !(thrown instanceof Error)) || tag === "[object Array]";
}

/** Returns all that was thrown as text: for a plain object, its fields. */
export function detailsOf(thrown: unknown): string {
  try {
    const fields = isData(thrown) ? fieldsOf(thrown) : "{}";
    return fields === "{}" ? String((thrown as Error | null)?.message ?? thrown) : fields;
  } catch {
    return "unknown error";
  }
}

/** Returns the message of what was thrown, or its details if it has none. */
export function textOf(thrown: unknown): string {
  try {
    return detailsOf((thrown as Error | null)?.message ?? thrown);
  } catch {
    return "unknown error";
  }
}

export function asError(cause: unknown, code: string, what: string): SocketGDError {
  return cause instanceof SocketGDError ? cause : new SocketGDError(code, `${what}: ${textOf(cause)}`, { cause });
}

export function invalid(message: string): SocketGDError {
  return new SocketGDError("INVALID_ARGUMENT", message);
}

/** Refuses a misspelt option, which would otherwise be ignored. */
export function requireKnown(options: unknown, known: readonly string[], what: string): void {
  if (typeof options !== "object" || !options) throw invalid(`Pass an object as ${what}.`);
  const stray = Object.keys(options).find((key) => !known.includes(key));
  if (stray !== undefined) throw invalid(`"${stray}" is not known in ${what}. Use: ${known.join(", ")}.`);
}

export function requireOneOf<Value>(value: unknown, allowed: readonly Value[], what: string): Value {
  if (allowed.includes(value as Value)) return value as Value;
  throw invalid(`Set ${what} to one of: ${allowed.join(", ")}.`);
}

export function requireText(value: unknown, what: string): string {
  if (typeof value === "string" && value !== "") return value;
  throw invalid(`Set ${what} to a string that is not empty.`);
}

export function requireCount(value: unknown, what: string, min = 1, max = 2 ** 31 - 1): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
  throw invalid(`Set ${what} to a whole number from ${min} to ${max}.`);
}

export function requireStore(store: Store): Store {
  if (typeof store?.writeRows === "function") return store;
  throw invalid("Set store to a socketgd store.");
}

export interface AdapterOptions {
  /** The default is the target's store if there is one, or else a MemoryStore. */
  readonly store?: Store;
  /** This listener hears of store failures, and of refused or dead-lettered records. The default is `console.warn`. */
  readonly onError?: (error: SocketGDError) => unknown;
}

export type Report = (error: SocketGDError) => void;

/** The result never throws. Without a listener it prints each code once a minute, so a flood cannot fill a log. */
export function reporter(onError?: (error: SocketGDError) => unknown): Report {
  if (onError !== undefined && typeof onError !== "function") throw invalid("Pass a function as onError.");
  const printedAt = new Map<string, number>();
  const print: Report = ({ code, message }) => {
    if (Date.now() - (printedAt.get(code) ?? 0) < 60_000) return;
    printedAt.set(code, Date.now());
    console.warn(`socketgd: ${code}: ${message}`);
  };
  return onError ? (error) => void (async () => onError(error))().catch(() => print(error)) : print;
}

/** Runs the application's code, and reports what it throws. The promise never rejects. */
export async function callHook(what: string, hook: () => unknown, report: Report): Promise<void> {
  try {
    await hook();
  } catch (cause) {
    report(asError(cause, "LISTENER_FAILED", `${what} threw`));
  }
}
