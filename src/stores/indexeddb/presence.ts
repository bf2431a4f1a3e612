// Which pages are alive. Each holds something that the browser takes away when the page ends, however it ends: a Web
// Lock or, where there are none, a connection to an empty database, which blocks that database's deletion. A page
// need not run any code to count as alive, so one that is busy or throttled is never taken for gone.
import { randomId } from "../../transport/random.js";
import { withDeadline } from "../deadline.js";
import { resultOf } from "./database.js";

const PREFIX = "socketgd-page-";

export const sleep = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));

let id: string | undefined;
let presence: Promise<unknown> | undefined;
let connection: IDBDatabase | undefined;

export const thisPage = () => (id ??= randomId());

async function hold(name: string): Promise<unknown> {
  if (navigator.locks) {
    // The inner promise never settles, so the lock is never given back.
    return new Promise((held, failed) => navigator.locks.request(name, () => new Promise(held)).catch(failed));
  }
  connection = await withDeadline(resultOf(indexedDB.open(name)));
  // If this fails, so does the next write, which has a caller to tell.
  connection.onclose = () => bePresent().catch(() => {});
  return connection;
}

export function bePresent(): Promise<unknown> {
  try {
    connection?.transaction([]);
  } catch (error) {
    // A connection can die with no event. One that is open refuses the empty list with another error.
    if ((error as Error).name === "InvalidStateError") presence = connection = undefined;
  }
  return (presence ??= hold(PREFIX + thisPage()).catch((error: unknown) => {
    presence = undefined;
    throw error;
  }));
}

/** With `wait` it resolves only once the page is gone. Without, it may still wait behind another page that does. */
export async function isGone(page: string, wait: boolean): Promise<boolean> {
  if (navigator.locks) return navigator.locks.request(PREFIX + page, { mode: "shared", ifAvailable: !wait }, Boolean);
  return new Promise((resolve, reject) => {
    const request = indexedDB.deleteDatabase(PREFIX + page);
    resultOf(request).then(() => resolve(true), reject);
    request.onblocked = () => wait || resolve(false);
  });
}
