import { SocketGDError } from "../../protocol/errors.js";
import { STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";
import { trimmed } from "../ordered/transaction.js";
import type { Steps, Transaction } from "../ordered/transaction.js";

/** The one object store. Its keys are [space, group, key]. */
const ENTRIES = "entries";

export function resultOf<Result>(request: IDBRequest<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

export function openDatabase(name: string): Promise<IDBDatabase> {
  const request = indexedDB.open(name, STORE_FORMAT_VERSION);
  request.onupgradeneeded = () => request.result.createObjectStore(ENTRIES);
  return resultOf(request);
}

export const isQuotaError = (error: unknown): boolean => (error as Error | null)?.name === "QuotaExceededError";

/** Calls `hint` for each hinted name after the transaction has committed. */
export async function transact<Result>(
  database: IDBDatabase,
  writes: boolean,
  work: (tx: Transaction) => Steps<Result>,
  hint: (name: string) => void,
): Promise<Result> {
  const transaction = database.transaction(ENTRIES, writes ? "readwrite" : "readonly", { durability: "strict" });
  const entries = transaction.objectStore(ENTRIES);
  const hints: string[] = [];
  const steps = work({
    get: (...address) => resultOf(entries.get(address)),
    async scan(space, group, from = "", limit) {
      // An array sorts above every string.
      const range = IDBKeyRange.bound([space, group, from], [space, group, []]);
      const [keys, values] = await Promise.all([
        resultOf(entries.getAllKeys(range, limit)),
        resultOf(entries.getAll(range, limit)),
      ]);
      return keys.map((key, index) => [(key as string[])[2], values[index]]);
    },
    put(space, group, key, value) {
      if (value === undefined) entries.delete([space, group, key]);
      else entries.put(ArrayBuffer.isView(value) ? trimmed(value as Uint8Array) : value, [space, group, key]);
    },
    hint: (name) => hints.push(name),
  });
  const ended = new Promise<Event>((resolve) => (transaction.oncomplete = transaction.onabort = resolve));

  let step;
  try {
    for (step = steps.next(); !step.done;) step = steps.next(await step.value);
  } catch (error) {
    // Left alone, the writes so far would commit.
    if (!transaction.error) transaction.abort();
    throw transaction.error ?? error;
  }
  if ((await ended).type === "abort") {
    // A connection that is lost during the commit aborts the transaction here, though it may be on disk.
    throw isQuotaError(transaction.error) ? transaction.error : unavailable(transaction.error, database.name);
  }
  hints.forEach((name) => hint(name));
  return step.value;
}

const subject = (database: string): string => `The IndexedDB database "${database}"`;

function unavailable(cause: unknown, database: string, delivered?: "no"): SocketGDError {
  const message = `${subject(database)} failed (${cause}). Allow site data, or free some space.`;
  return new SocketGDError("STORE_UNAVAILABLE", message, { cause, delivered });
}

/** A failure that leaves the outcome open is a SocketGDError already. Any other has written nothing. */
export function explain(cause: unknown, database: string): SocketGDError {
  if (cause instanceof SocketGDError) return cause;
  if ((cause as Error | null)?.name !== "VersionError") return unavailable(cause, database, "no");
  const message = `${subject(database)} is newer than format ${STORE_FORMAT_VERSION}. Upgrade socketgd.`;
  return new SocketGDError("STORE_FORMAT", message, { cause });
}
