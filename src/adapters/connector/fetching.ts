// This file turns each way in which a BL's `fetch` may answer into one sequence of pages. Anything but a list is an
// error: taken for an empty one, it would delete every approval.
import { Readable } from "node:stream";
import { ConnectorError } from "./errors.js";
import { isFields, isIterable, type Connector, type FetchCallback, type Fields, type TaskOptions } from "./types.js";

/** A callback cannot be slowed down to the backend's pace, as an iterable can. */
const MAX_WAITING_PAGES = 100_000;

export interface Page {
  readonly records: readonly unknown[];
  /** The BL gave only some of the pending approvals, so the absence of the others proves nothing. */
  readonly partial: boolean;
}

function notAList(value: unknown, where = ""): ConnectorError {
  const expected = "an array, { approvals } or an async iterable of arrays";
  const kind = value === null ? "null" : typeof value;
  return new ConnectorError("TASK_FAILED", `fetch must give ${expected}, but gave ${where}${kind}.`);
}

const listIn = (given: unknown): unknown => (isFields(given) && !isIterable(given) ? given.approvals : given);
const isPartial = (given: unknown): boolean => [given, listIn(given)].some((each) => (each as Fields).partialSync);

/** The page is a copy, because a BL may fill the same array again while this one waits. */
function pageOf(given: unknown, where?: string): Page {
  const list = listIn(given);
  if (!Array.isArray(list)) throw notAList(given, where);
  return { records: [...list], partial: isPartial(given) };
}

/** An iterable may give single records, and a record may have a field of its own named `approvals`. */
function isRecord(item: unknown): boolean {
  if (!isFields(item)) return false;
  return !("approvals" in item) || Object.keys(item).some((key) => key !== "approvals" && key !== "partialSync");
}

async function* pagesIn(result: unknown): AsyncGenerator<Page> {
  const list = listIn(result);
  if (Array.isArray(list) || !isIterable(list)) return yield pageOf(result);
  for await (const item of list) yield pageOf(isRecord(item) ? [item] : item, "a page that is ");
  yield { records: [], partial: isPartial(result) };
}

async function* pagesCalledBack(connector: Connector, options: TaskOptions): AsyncGenerator<Page> {
  const waiting = new Readable({ objectMode: true, read() {} });
  let state: "uncalled" | "called" | "ended" = "uncalled";
  let returned: unknown;
  const end = (): void => {
    state = "ended";
    waiting.push(null);
  };
  const fail = (err: unknown): void => {
    if (waiting.readableEnded) options.logger.error({ err }, "fetch failed after its list had been taken.");
    else waiting.destroy((err as Error) || notAList(err));
  };
  const callback: FetchCallback = (error, approvals, hasMore) => {
    // A sync that has failed has said why already, and the BL may go on for many more pages.
    if (waiting.readableAborted) return;
    try {
      if (error) throw error;
      if (state === "ended") throw new Error("It called back again. Pass hasMore with every page but the last.");
      if (waiting.readableLength >= MAX_WAITING_PAGES) {
        throw new Error(`fetch is ${MAX_WAITING_PAGES} pages ahead of the backend. Make it an async generator.`);
      }
      state = "called";
      waiting.push(pageOf(approvals));
      if (!hasMore) end();
    } catch (thrown) {
      fail(thrown);
    }
  };
  const abort = (): void => void waiting.destroy(options.signal.reason);
  options.signal.throwIfAborted();
  options.signal.addEventListener("abort", abort);
  (async () => connector.fetch(options, callback))().then((result) => {
    // A function may declare a second parameter and still return its list.
    if (state !== "uncalled" || !isIterable(listIn(result))) return;
    returned = result;
    end();
  }, fail);
  try {
    yield* waiting;
  } finally {
    options.signal.removeEventListener("abort", abort);
  }
  if (returned) yield* pagesIn(returned);
}

/** Only a `fetch` that declares a second parameter gets the callback, which would replace another's default value. */
export async function* fetchPages(connector: Connector, options: TaskOptions): AsyncGenerator<Page> {
  if (connector.fetch.length > 1) yield* pagesCalledBack(connector, options);
  else yield* pagesIn(await connector.fetch(options));
}
