import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { MemoryStore, SocketGDError, type Store } from "../../index.js";
import { addressOf } from "../delivery/addressing.js";
import { asError, checkHeaders, currentInterchangeId, DeliveryError, DeliveryQueue } from "../delivery/index.js";
import { HTTP_OPTIONS, httpSender, INTERCHANGE_HEADER, invalid, reporter } from "../delivery/index.js";
import { Persistence, requireKnown, requireOneOf, requireText, Turns } from "../delivery/index.js";
import type { DeliveryLimits, HttpDestination, HttpResponse, QueueView, Report } from "../delivery/index.js";
import type { StoredParcel } from "../delivery/index.js";
import type { EventLog, LogStatus } from "../event-log/index.js";
import { CONTENT_TYPES, readResponse, requestBody, type BodyOptions } from "./bodies.js";
import { fillHeaders, fillQuery, hasPlaceholder, headerPairs, type Values } from "./placeholders.js";
import { RecentRows, RETENTION_OPTIONS, type Retention } from "./recent-rows.js";

export interface CalloutOptions extends Omit<HttpDestination, "headers">, BodyOptions, Retention {
  /** Names its queue in the store, so keep it across restarts. */
  readonly name: string;
  /** Default: a MemoryStore. */
  readonly store?: Store;
  /** Such as "?city={!City}". */
  readonly query?: string;
  /** An object, or "Name:value|Name:value". Names and values may hold placeholders. */
  readonly headers?: string | Readonly<Record<string, string>>;
  readonly soapAction?: string;
  /** Hears each request's outcome, in the process that sent it. */
  readonly onResult?: (status: CalloutStatus) => unknown;
  readonly log?: Pick<EventLog, "write">;
  readonly limits?: Partial<DeliveryLimits>;
  readonly onError?: (error: SocketGDError) => unknown;
}

export interface CallOptions {
  /** Values for the placeholders in the query and in the headers, in place of the message's. */
  readonly query?: Values;
  readonly headers?: Values;
  /** The request's id and idempotency key: `info.key` is a good one. An id that has an outcome is not sent again. */
  readonly id?: string;
}

export interface CalloutStatus {
  readonly state: "pending" | "succeeded" | "failed";
  readonly interchangeId: string;
  /** `comment` says why it failed: for a SOAP fault, the fault's text. */
  readonly request: {
    readonly id: string;
    readonly body: string;
    readonly responseId?: string;
    readonly comment?: string;
  };
  /** `body` is parsed if it can be; for SOAP it is what the Body element holds. */
  readonly response?: {
    readonly id: string;
    readonly requestId: string;
    readonly status: number;
    readonly body: unknown;
  };
}

/** One id can be in the queue twice. Only the copy that failed is sent again, by `retryDeadLetters`. */
type StoredStatus = CalloutStatus & { readonly failedCopy?: string };

const shown = ({ failedCopy: _internal, ...status }: StoredStatus): CalloutStatus => status;

const OPTIONS = [
  ...[...HTTP_OPTIONS, ...RETENTION_OPTIONS, "name", "store", "query", "format", "root", "namespace", "body"],
  ...["soapHeader", "soapAction", "onResult", "log", "limits", "onError"],
];

/** A queued call to an HTTP or SOAP service, whose response is kept with its request. */
export class Callout {
  readonly #options: CalloutOptions;
  readonly #headers: [string, string][];
  readonly #statuses: RecentRows<StoredStatus>;
  readonly #queue: DeliveryQueue<string>;
  readonly #report: Report;
  readonly #persistence: Persistence;
  readonly #turns = new Turns();
  #closed = false;

  constructor(options: CalloutOptions) {
    requireKnown(options, OPTIONS, "a callout's options");
    const { name, store = new MemoryStore(), url, method, auth, timeoutMs, maxResponseBytes, limits } = options;
    const format = requireOneOf(options.format ?? "json", ["json", "xml", "soap"] as const, "format");
    if (format === "xml") requireText(options.root, "root");
    if (hasPlaceholder(requireText(url, "url"))) throw invalid("Put {!Name} placeholders in query, not in url.");
    this.#options = options;
    this.#headers = headerPairs(options.headers);
    this.#report = reporter(options.onError);
    this.#persistence = new Persistence(this.#report);
    this.#statuses = new RecentRows(store, `callouts:${requireText(name, "name")}`, options);

    const fixed = this.#headers.filter((pair) => !pair.some(hasPlaceholder));
    const action = format === "soap" && { SOAPAction: `"${options.soapAction ?? ""}"` };
    const headers = { "Content-Type": CONTENT_TYPES[format], ...action, ...Object.fromEntries(fixed) };
    const send = httpSender({ url, method, auth, timeoutMs, maxResponseBytes, headers });
    this.#queue = new DeliveryQueue<string>({
      name: `callout/${name}`,
      store,
      limits,
      onError: this.#report,
      send: async (parcel, attempt) => {
        // A crash can come between storing the outcome and leaving the queue.
        const known = await this.#persistence.run(() => this.#statuses.get(attempt.id), attempt.signal);
        if (known?.state === "succeeded" || (known?.failedCopy && known.failedCopy !== parcel.note)) return undefined;
        const answer = await send(parcel, attempt).catch((error: DeliveryError) => error);
        const response = answer instanceof DeliveryError ? answer.response : answer;
        const fault = response && readResponse(response, format).fault;
        if (fault !== undefined) throw new DeliveryError("SOAP_FAULT", fault, { retry: false, response });
        if (answer instanceof DeliveryError) throw answer;
        return response;
      },
      onDelivered: (parcel, response) => response && this.#conclude(parcel, response as HttpResponse),
      onRetry: ({ key }, error) => this.#log(key, "Warning", "will be tried again", error.message),
      onDead: (parcel, error) => this.#conclude(parcel, error.response, error.message),
    });
  }

  /** Resolves with the request's id once it is in the store. Requests with one interchange id go out in order. */
  async enqueue(message: unknown, options: CallOptions = {}): Promise<string> {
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

    const parcel = { id, key: interchangeId, body, url: url.href, headers, note: randomUUID() };
    const isNamed = options.id !== undefined;
    // Only a call with an id looks for an outcome first, and a later call must not overtake it meanwhile.
    const { stored } = await this.#turns.take(interchangeId, async () => {
      const hasOutcome = isNamed && ((await this.status(id))?.state ?? "pending") !== "pending";
      return { stored: hasOutcome ? undefined : this.#store(parcel) };
    });
    await stored;
    return id;
  }

  /** Like `enqueue`, but waits for the outcome. A failed request resolves too, with the state "failed". */
  async call(message: unknown, options?: CallOptions): Promise<CalloutStatus> {
    const id = await this.enqueue(message, options);
    for (let waitMs = 2; ; waitMs = Math.min(waitMs * 1.5, 250)) {
      const closed = this.#closed;
      const status = await this.#persistence.run(() => this.status(id));
      if (status && status.state !== "pending") return status;
      if (!status || closed) {
        const text = status
          ? "The callout closed while the request was queued."
          : "The request's status is no longer kept.";
        throw new SocketGDError(status ? "CLOSED" : "UNKNOWN_MESSAGE", text, { key: id, delivered: "unknown" });
      }
      await sleep(waitMs);
    }
  }

  /** By the id of a request, or of its response. */
  async status(id: string): Promise<CalloutStatus | undefined> {
    if (!/^[!-~]{1,209}$/.test(id)) return undefined;
    const stored = await this.#statuses.get(id.replace(/\/response$/, ""));
    return stored && shown(stored);
  }

  get queue(): QueueView {
    return this.#queue;
  }

  async drained(): Promise<void> {
    await this.#turns.settled();
    await this.#queue.drained();
  }

  async close(): Promise<void> {
    await this.#turns.settled();
    await this.#queue.close();
    this.#persistence.stop();
    this.#closed = true;
  }

  async #store(parcel: StoredParcel<string>): Promise<void> {
    const { id, key: interchangeId, body } = parcel;
    await this.#queue.push(parcel);
    // After the push, so that a refused request leaves no status that would stay pending.
    const pending: CalloutStatus = { state: "pending", interchangeId, request: { id, body } };
    await this.#persistence
      .run(() => this.#statuses.update(id, (old) => (old ? undefined : pending)))
      // The request will be sent all the same, so a rejection would mislead the caller.
      .catch(this.#report);
  }

  async #conclude(parcel: StoredParcel<string>, answer?: HttpResponse, comment?: string): Promise<void> {
    const { id, key, body } = parcel;
    const { format = "json", onResult } = this.#options;
    const responseId = answer && `${id}/response`;
    const status: CalloutStatus = {
      state: comment === undefined ? "succeeded" : "failed",
      interchangeId: key,
      request: { id, body, responseId, comment },
      response: answer && {
        id: responseId as string,
        requestId: id,
        status: answer.status,
        body: readResponse(answer, format).body,
      },
    };
    const failedCopy = comment === undefined ? undefined : (parcel.note as string | undefined);
    let outcome = status;
    const change = (old: StoredStatus | undefined): StoredStatus | undefined => {
      // A dead letter that is finished after a crash has no response, and must not erase the one that was stored.
      const stands = old && (old.state === "succeeded" || (!answer && old.request.comment === comment));
      outcome = stands ? shown(old) : status;
      return stands ? undefined : { ...status, ...(failedCopy && { failedCopy }) };
    };
    await this.#persistence.run(() => this.#statuses.update(id, change));
    this.#log(key, outcome.state === "succeeded" ? "Success" : "Error", outcome.state, outcome.request.comment);
    this.#guard(() => onResult?.(outcome));
  }

  #log(interchangeId: string, status: LogStatus, what: string, error?: string): void {
    const { log, name } = this.#options;
    const message = `Callout "${name}" ${what}`;
    this.#guard(() => log?.write({ message, status, level: "minimum", interchangeId, origin: "callout", error }));
  }

  #guard(run: () => unknown): void {
    (async () => run())().catch((cause) => this.#report(asError(cause, "LISTENER_FAILED", "A callout's hook threw")));
  }
}

export function createCallout(options: CalloutOptions): Callout {
  return new Callout(options);
}
