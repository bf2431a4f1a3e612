// Which pages are alive. Each holds something that the browser takes away when the page ends, however it ends: a Web
// Lock or, where there are none, a connection to an empty database, which blocks that database's deletion. A page
// need not run any code to count as alive, so one that is busy or throttled is never taken for gone.
import { randomId } from "../../transport/random.js";
import { resultOf } from "./database.js";

const PREFIX = "socketgd-page-";

export const sleep = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));

let id: string | undefined;
/** Also keeps the connection from being collected. */
let presence: Promise<unknown> | undefined;

export const thisPage = () => (id ??= randomId());

async function hold(name: string): Promise<unknown> {
  if (navigator.locks) {
    // The inner promise never settles, so the lock is never given back.
    return new Promise((held, failed) => navigator.locks.request(name, () => new Promise(held)).catch(failed));
  }
  const connection = await resultOf(indexedDB.open(name));
  connection.onclose = () => (presence = undefined);
  return connection;
}

export function bePresent(): Promise<unknown> {
  return (presence ??= hold(PREFIX + thisPage()).catch((error: unknown) => {
    presence = undefined;
    throw error;
  }));
}

/** With `wait` it resolves only once the page is gone. Without, it may still wait behind another page that does. */
export async function isGone(page: string, wait: boolean): Promise<boolean> {
  if (navigator.locks) return navigator.locks.request(PREFIX + page, { mode: "shared", ifAvailable: !wait }, Boolean);
  return new Promise((resolve) => {
    const request = indexedDB.deleteDatabase(PREFIX + page);
    request.onsuccess = request.onerror = () => resolve(!request.error);
    request.onblocked = () => wait || resolve(false);
  });
}
