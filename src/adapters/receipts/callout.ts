// A Callout queues requests to one service, and stores each outcome before its request leaves the queue. A success is
// never overwritten, and a request whose id has an outcome is sent again only by `retryDeadLetters`.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs, type Backoff } from "../../common/retry.js";
import { MemoryStore, SocketGDError } from "../../index.js";
import { addressOf, checkHeaders, DeliveryError, DeliveryQueue, HTTP_OPTIONS, httpSender } from "../delivery/index.js";
import type { DeliveryLimits, HttpAnswer, HttpDestination, QueuedRecord, QueueView } from "../delivery/index.js";
import type { EventLog, LogStatus } from "../event-log/index.js";
import { callHook, invalid, reporter, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import type { AdapterOptions, Report } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import { currentInterchangeId, INTERCHANGE_HEADER } from "../shared/targets.js";
import { faultIn, RESPONSE_FORMS, shownAnswer, type AnswerOptions } from "./answers.js";
import { FORMATS, requestBody, requestType, type BodyOptions, type RequestBody } from "./bodies.js";
import { fillHeaders, fillQuery, hasPlaceholder, headerPairs, type Values } from "./placeholders.js";
import { RecentRows, RETENTION_OPTIONS, type Retention } from "./recent-rows.js";

export interface CalloutOptions
  extends Omit<HttpDestination, "headers">, BodyOptions, AnswerOptions, Retention, AdapterOptions {
  /** The name identifies the callout's queue in the store, so keep it across restarts. */
  readonly name: string;
  /** The query may hold placeholders, as in "?city={!City}". */
  readonly query?: string;
  /** Headers are an object, or "Name:value|Name:value". Names and values may hold placeholders. */
  readonly headers?: string | Readonly<Record<string, string>>;
  readonly soapAction?: string;
  /** This hook hears each request's outcome, in the process that sent it. */
  readonly onResult?: (status: CalloutStatus) => unknown;
  readonly log?: Pick<EventLog, "write">;
  readonly limits?: Partial<DeliveryLimits>;
}

export interface CalloutCallOptions {
  /** These values fill the placeholders in the query and in the headers, in place of the message's. */
  readonly query?: Values;
  readonly headers?: Values;
  /** The id is the idempotency key, and `info.key` is a good one. An id that has an outcome is not sent again. */
  readonly id?: string;
}

export interface CalloutStatus {
  readonly state: "pending" | "succeeded" | "failed";
  readonly interchangeId: string;
  /** `comment` says why it failed: for a SOAP fault, the fault's text. */
  readonly request: {
    readonly id: string;
    readonly body: string;
    /** This is set when the body was bytes. */
    readonly encoding?: "base64";
    readonly responseId?: string;
    readonly comment?: string;
  };
  /** `body` is parsed if it can be; for SOAP it is what the Body element holds. */
  readonly response?: {
    readonly id: string;
    readonly requestId: string;
    readonly status: number;
    readonly contentType?: string;
    readonly body: unknown;
    /** This says why the body is not the parsed answer that was to be expected. */
    readonly comment?: string;
  };
}

/** One id can be in the queue twice. Only the copy that failed is sent again, by `retryDeadLetters`. */
type StoredStatus = CalloutStatus & { readonly failedCopy?: string };

function shown({ failedCopy: _internal, ...status }: StoredStatus): CalloutStatus {
  const { response } = status;
  // Some stores give bytes back as a plain Uint8Array.
  if (!(response?.body instanceof Uint8Array)) return status;
  return { ...status, response: { ...response, body: Buffer.from(response.body) } };
}

function shownRequest({ id, body }: QueuedRecord<RequestBody>): CalloutStatus["request"] {
  return typeof body === "string"
    ? { id, body }
    : { id, body: Buffer.from(body).toString("base64"), encoding: "base64" };
}

const HOOK = "A callout's hook";
const STATUS_POLL: Backoff = { minRetryDelayMs: 2, maxRetryDelayMs: 250 };
const OPTIONS = [
  ...[...HTTP_OPTIONS, ...RETENTION_OPTIONS, "name", "store", "query", "format", "root", "namespace", "body"],
  ...["soapHeader", "soapAction", "responseAs", "onResult", "log", "limits", "onError"],
];

/** A callout queues calls to an HTTP or SOAP service, and keeps each response with its request. */
export class Callout {
  readonly #options: CalloutOptions;
  readonly #headers: [string, string][];
  readonly #statuses: RecentRows<StoredStatus>;
  readonly #queue: DeliveryQueue<RequestBody>;
  readonly #report: Report;
  readonly #storeRetry: StoreRetry;
  readonly #mutex = new KeyedMutex();
  #closed = false;

  constructor(options: CalloutOptions) {
    requireKnown(options, OPTIONS, "a callout's options");
    const { name, store = new MemoryStore(), url, limits } = options;
    const format = requireOneOf(options.format ?? "json", FORMATS, "format");
    requireOneOf(options.responseAs ?? "parsed", RESPONSE_FORMS, "responseAs");
    if (hasPlaceholder(requireText(url, "url"))) throw invalid("Put {!Name} placeholders in query, not in url.");
    this.#options = options;
    this.#headers = headerPairs(options.headers);
    this.#report = reporter(options.onError);
    this.#storeRetry = new StoreRetry(this.#report);
    this.#statuses = new RecentRows(store, `callouts:${requireText(name, "name")}`, options);

    const fixed = this.#headers.filter((pair) => !pair.some(hasPlaceholder));
    const action = format === "soap" && { SOAPAction: `"${options.soapAction ?? ""}"` };
    const headers = { ...action, ...Object.fromEntries(fixed) };
    const http = Object.fromEntries(Object.entries(options).filter(([option]) => HTTP_OPTIONS.includes(option)));
    const send = httpSender({ ...http, url, headers }, (body) => requestType(body, format));
    this.#queue = new DeliveryQueue<RequestBody>({
      name: `callout/${name}`,
      store,
      limits,
      onError: this.#report,
      send: async (record, attempt) => {
        // A crash can come between storing the outcome and leaving the queue.
        const isAborted = (): boolean => attempt.signal.aborted;
        const known = await this.#storeRetry.run(() => this.#statuses.get(attempt.id), isAborted);
        if (known?.state === "succeeded" || (known?.failedCopy && known.failedCopy !== record.note)) return undefined;
        const answer = await send(record, attempt).catch((error: DeliveryError) => error);
        const failure = answer instanceof DeliveryError ? answer : answer.unread;
        // A body that could not be decoded says nothing about a fault.
        if (failure?.code === "CONTENT_INVALID") throw failure;
        const response = failure ? failure.response : (answer as HttpAnswer);
        const fault = response && faultIn(response, format);
        if (fault !== undefined) throw new DeliveryError("SOAP_FAULT", fault, { retry: false, response });
        if (answer instanceof DeliveryError) throw answer;
        return answer;
      },
      onDelivered: (record, answer) => answer && this.#conclude(record, answer as HttpAnswer),
      onRetry: ({ key }, error) => this.#log(key, "Warning", "will be tried again", error.message),
      onDead: (record, error) => this.#conclude(record, error.response, error.message),
    });
  }

  /** Resolves with the request's id once it is in the store. Requests with one interchange id go out in order. */
  async enqueue(message: unknown, options: CalloutCallOptions = {}): Promise<string> {
    requireKnown(options, ["query", "headers", "id"], "a call's options");
    const { id = randomUUID() } = options;
    if (!/^[!-~]{1,200}$/.test(id)) throw invalid("Use an id of 1 to 200 visible ASCII characters.");
    const interchangeId = currentInterchangeId() ?? id;
    const body = requestBody(message, this.#options);
    const context = { content: message, interchangeId };
    const url = new URL(addressOf({ url: this.#options.url }, context).url ?? this.#options.url);
    const query = fillQuery(this.#options.query ?? "", [options.query, message]);
    url.search = [url.search.slice(1), query].filter(Boolean).join("&");
    const headers = {
      ...fillHeaders(this.#headers, [options.headers, message]),
      [INTERCHANGE_HEADER]: Buffer.from(interchangeId)
        .toString()
        .replace(/[^ -~]+/g, encodeURIComponent),
    };
    checkHeaders(headers);

    const record = { id, key: interchangeId, body, url: url.href, headers, note: randomUUID() };
    const isNamed = options.id !== undefined;
    // Only a call with an id looks for an outcome first, and a later call must not overtake it meanwhile.
    const { stored } = await this.#mutex.run(interchangeId, async () => {
      const hasOutcome = isNamed && ((await this.status(id))?.state ?? "pending") !== "pending";
      return { stored: hasOutcome ? undefined : this.#store(record) };
    });
    await stored;
    return id;
  }

  /** Enqueues the request and waits for the outcome. A failed request resolves too, with the state "failed". */
  async call(message: unknown, options?: CalloutCallOptions): Promise<CalloutStatus> {
    const id = await this.enqueue(message, options);
    for (let polls = 1; ; polls++) {
      const closed = this.#closed;
      const status = await this.#storeRetry.run(() => this.status(id));
      if (status && status.state !== "pending") return status;
      if (!status || closed) {
        const text = status
          ? "The callout closed while the request was queued."
          : "The request's status is no longer kept.";
        throw new SocketGDError(status ? "CLOSED" : "UNKNOWN_MESSAGE", text, { key: id, delivered: "unknown" });
      }
      await sleep(backoffMs(polls, STATUS_POLL));
    }
  }

  /** Finds a status by the id of a request, or of its response. */
  async status(id: string): Promise<CalloutStatus | undefined> {
    if (!/^[!-~]{1,209}$/.test(id)) return undefined;
    const stored = await this.#statuses.get(id.replace(/\/response$/, ""));
    return stored && shown(stored);
  }

  get queue(): QueueView {
    return this.#queue;
  }

  async drained(): Promise<void> {
    await this.#mutex.settled();
    await this.#queue.drained();
  }

  async close(): Promise<void> {
    await this.#mutex.settled();
    await this.#queue.close();
    this.#storeRetry.stop();
    this.#closed = true;
  }

  async #store(record: QueuedRecord<RequestBody>): Promise<void> {
    const { id, key: interchangeId } = record;
    await this.#queue.push(record);
    // The status is written after the push, so that a refused request leaves no status that would stay pending.
    const pending: CalloutStatus = { state: "pending", interchangeId, request: shownRequest(record) };
    await this.#storeRetry
      .run(() => this.#statuses.update(id, (old) => (old ? undefined : pending)))
      // The request will be sent all the same, so a rejection would mislead the caller.
      .catch(this.#report);
  }

  async #conclude(record: QueuedRecord<RequestBody>, answer?: HttpAnswer, comment?: string): Promise<void> {
    const { id, key } = record;
    const { onResult } = this.#options;
    const responseId = answer && `${id}/response`;
    const status: CalloutStatus = {
      state: comment === undefined ? "succeeded" : "failed",
      interchangeId: key,
      request: { ...shownRequest(record), responseId, comment },
      response: answer && {
        id: responseId as string,
        requestId: id,
        status: answer.status,
        contentType: answer.headers["content-type"],
        ...shownAnswer(answer, this.#options),
      },
    };
    const failedCopy = comment === undefined ? undefined : (record.note as string | undefined);
    let outcome = status;
    const change = (old: StoredStatus | undefined): StoredStatus | undefined => {
      // A dead letter that is finished after a crash has no response, and must not erase the one that was stored.
      const stands = old && (old.state === "succeeded" || (!answer && old.request.comment === comment));
      outcome = stands ? shown(old) : status;
      return stands ? undefined : { ...status, ...(failedCopy && { failedCopy }) };
    };
    await this.#storeRetry.run(() => this.#statuses.update(id, change));
    this.#log(key, outcome.state === "succeeded" ? "Success" : "Error", outcome.state, outcome.request.comment);
    void callHook(HOOK, () => onResult?.(outcome), this.#report);
  }

  #log(interchangeId: string, status: LogStatus, what: string, error?: string): void {
    const { log, name } = this.#options;
    const message = `Callout "${name}" ${what}`;
    const event = { message, status, level: "minimum", interchangeId, origin: "callout", error } as const;
    void callHook(HOOK, () => log?.write(event), this.#report);
  }
}

export function createCallout(options: CalloutOptions): Callout {
  return new Callout(options);
}
