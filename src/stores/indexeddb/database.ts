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

export async function openDatabase(name: string, onClosed: () => void): Promise<IDBDatabase> {
  const request = indexedDB.open(name, STORE_FORMAT_VERSION);
  request.onupgradeneeded = () => request.result.createObjectStore(ENTRIES);
  const database = await resultOf(request);
  database.onclose = database.onversionchange = () => {
    database.close();
    onClosed();
  };
  return database;
}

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
  if ((await ended).type === "abort") throw transaction.error;
  hints.forEach((name) => hint(name));
  return step.value;
}

/** A transaction that fails has written nothing. */
export function explain(cause: unknown, database: string): SocketGDError {
  const subject = `The IndexedDB database "${database}"`;
  return (cause as Error | null)?.name === "VersionError"
    ? new SocketGDError("STORE_FORMAT", `${subject} is newer than format ${STORE_FORMAT_VERSION}. Upgrade socketgd.`, {
        cause,
      })
    : new SocketGDError("STORE_UNAVAILABLE", `${subject} failed (${cause}). Allow site data, or free some space.`, {
        cause,
        delivered: "no",
      });
}
