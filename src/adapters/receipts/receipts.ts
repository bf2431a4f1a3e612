// Receipts observes a transport, and turns what happens to each message into facts for a StatusTracker. It acks a
// receipt that comes back only once that is stored, and on a hub it lets a peer answer only for its own messages.
import { AsyncResource } from "node:async_hooks";
import { MemoryStore, SocketGDError } from "../../index.js";
import type { ObservedMessage, Observer, Settlement, SocketGD } from "../../index.js";
import { RECORD_HEADER, type QueueView } from "../delivery/index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { asError, reporter, requireOneOf, requireText, textOf, type Report } from "../shared/errors.js";
import { failureInReply } from "../shared/replies.js";
import {
  correlation,
  interchangeIdOf,
  serveEachPeer,
  storageOf,
  transportOf,
  withInterchangeId,
} from "../shared/targets.js";
import type { Target, Transport } from "../shared/targets.js";
import { checkOptions, type ReceiptsOptions } from "./options.js";
import { ReceiptSender, type QueueName } from "./receipt-sender.js";
import { RecentRows } from "./recent-rows.js";
import { statusOf, StatusTracker, type IssuedReceipt, type StatusRow } from "./status-tracker.js";
import type { MessageStatus, ReceiptKind, Side, TrackedMessage, Verdict } from "./types.js";
import {
  isMessageId,
  MAX_REASON_LENGTH,
  ORIGINAL_HEADER,
  readEnvelope,
  RECEIPT_EVENT,
  requestedKinds,
  requestReceipts,
  requireKinds,
  resendsOf,
} from "./wire.js";

const CLOSE_WAIT_MS = 2000;
const SECRET_HEADER = "socketgd-secret";

type Finding = Omit<Verdict, "resends">;

const ARRIVED: Finding = { kind: "system", success: true };

function failure(kind: ReceiptKind, reason: unknown): Finding {
  return { kind, success: false, reason: textOf(reason).slice(0, MAX_REASON_LENGTH) };
}

/** Returns a copy of the application's value, which it may change while the receipt waits. */
function copyOf(value: unknown): unknown {
  return typeof value === "object" && value ? decodeRow(encodeRow(value)) : value;
}

function findingInReply(reply: unknown): Finding {
  const failed = failureInReply(reply);
  if (failed) return { ...failure("application", failed), result: reply };
  return { kind: "application", success: true, result: reply };
}

/** Returns what the transport's own answer proves to the sender. An ack does not prove that the work is done. */
function findingsOf({ error, reply }: Settlement): Finding[] {
  if (!error) return failureInReply(reply) ? [ARRIVED, findingInReply(reply)] : [ARRIVED];
  return error.code === "REJECTED" ? [ARRIVED, failure("application", error.cause)] : [failure("system", error)];
}

export class Receipts {
  readonly #events: Map<string, readonly ReceiptKind[]>;
  readonly #keepsContent: boolean;
  readonly #report: Report;
  readonly #sender: ReceiptSender;
  readonly #tracker: StatusTracker;
  /** These messages are being handled, and their acks will not be their application receipts. */
  readonly #deferred = new Set<string>();
  /** An arrival waits here until the running code has ended, so that an answer in that time can share its fact. */
  readonly #arrivals = new Map<ObservedMessage, TrackedMessage>();
  readonly #stops: (() => unknown)[];

  constructor(target: Target, options: ReceiptsOptions) {
    checkOptions(options);
    const transport = transportOf(target);
    const defaults = storageOf(transport);
    const { name = defaults.name, store = defaults.store ?? new MemoryStore(), resend } = options;
    const statuses = new RecentRows<StatusRow>(store, `receipts:${name}`, options);
    this.#events = new Map(Object.entries(options.events ?? {}).map(([event, kinds]) => [event, requireKinds(kinds)]));
    this.#keepsContent = Boolean(options.map ?? options.destination ?? resend);
    this.#report = reporter(options.onError);
    this.#sender = new ReceiptSender(transport, { ...options, store, name: requireText(name, "name") }, this.#report);
    this.#tracker = new StatusTracker({
      store,
      name,
      statuses,
      leaseMs: options.limits?.leaseMs ?? 5000,
      report: this.#report,
      resends: ({ side, headers }, { kind, success, result, resends }) =>
        side === "sent" &&
        kind === "application" &&
        !success &&
        !(SECRET_HEADER in headers) &&
        // A record is its publisher's to send again, or an old one could overwrite a newer one.
        !failureInReply(result) &&
        resends < (resend?.maxResends ?? 0),
      // One peer's message can set off the replay of another's receipts, whose hooks must not see its async context.
      send: AsyncResource.bind((message: TrackedMessage, issued: IssuedReceipt) =>
        withInterchangeId(message.interchangeId, () => this.#sender.send(message, issued)),
      ),
    });
    this.#stops = [transport.observe(this.#observer()), transport.observe({ ...correlation }), this.#listen(transport)];
  }

  /** Call it in a handler, with `info.key`, to ack the message now and `confirm` or `fail` it later. */
  defer(messageId: string): void {
    this.#deferred.add(requireText(messageId, "the message's id"));
  }

  /** Issues a received message's positive application receipt. Resolves once it is in the store. */
  confirm(messageId: string, result?: unknown): Promise<void> {
    return this.#conclude(messageId, { kind: "application", success: true, result });
  }

  /** Issues a received message's negative application receipt. Resolves once it is in the store. */
  fail(messageId: string, reason: unknown): Promise<void> {
    return this.#conclude(messageId, failure("application", reason ?? "no reason given"));
  }

  /** Resolves with undefined for a message that had no receipts, or whose status is no longer kept. */
  async status(messageId: string): Promise<MessageStatus | undefined> {
    if (!isMessageId(messageId)) return undefined;
    this.#recordArrivals();
    const row = (await this.#tracker.find("sent", messageId)) ?? (await this.#tracker.find("received", messageId));
    return row && statusOf(row);
  }

  /** Returns one of the outgoing queues, for its counts and dead letters. */
  queue(name: QueueName): QueueView {
    const { queues } = this.#sender;
    return queues.get(requireOneOf(name, [...queues.keys()], "the queue's name")) as QueueView;
  }

  /** Resolves once every receipt so far has been sent or dead-lettered. */
  async drained(): Promise<void> {
    this.#recordArrivals();
    await this.#tracker.drained();
    await Promise.all([...this.#sender.queues.values()].map((queue) => queue.drained()));
  }

  /** Call it before closing the target, which carries the last receipts. */
  async close(): Promise<void> {
    for (const stop of this.#stops.splice(0)) stop();
    this.#recordArrivals();
    await this.#tracker.close(CLOSE_WAIT_MS);
    await Promise.all([...this.#sender.queues.values()].map((queue) => queue.close()));
  }

  #observer(): Observer {
    return {
      sending: ({ event, headers }) => {
        const kinds = this.#events.get(event);
        return kinds && !(RECORD_HEADER in headers) ? requestReceipts(...kinds) : undefined;
      },
      accepted: (message) => this.#record(this.#track("sent", message), []),
      settled: (message, settlement) => this.#record(this.#track("sent", message), findingsOf(settlement)),
      received: (message) => {
        const tracked = this.#track("received", message);
        if (!tracked) return;
        if (this.#arrivals.size === 0) queueMicrotask(() => this.#recordArrivals());
        this.#arrivals.set(message, tracked);
      },
      answered: (message, { reply, error }) => {
        const deferred = this.#deferred.delete(message.key);
        const arrival = this.#arrivals.get(message);
        this.#arrivals.delete(message);
        const findings = arrival ? [ARRIVED] : [];
        if (error) findings.push(failure("application", error.cause ?? error));
        else if (!deferred || failureInReply(reply)) findings.push(findingInReply(reply));
        this.#record(arrival ?? this.#track("received", message, deferred), findings);
      },
    };
  }

  /** Returns what is kept of a message, or nothing if it gets no receipts. */
  #track(side: Side, message: ObservedMessage, evenUnasked = false): TrackedMessage | undefined {
    const { event, name, headers, key, data } = message;
    // Receipts, and the other adapters' records, never get receipts.
    if (RECORD_HEADER in headers || event === RECEIPT_EVENT) return undefined;
    const kinds = [...requestedKinds(headers), ...(this.#events.get(event) ?? [])];
    if (kinds.length === 0 && !evenUnasked) return undefined;
    const messageId = (side === "sent" && headers[ORIGINAL_HEADER]) || key;
    const interchangeId = interchangeIdOf(message);
    try {
      const content = this.#keepsContent ? copyOf(data) : undefined;
      return { side, messageId, event, name, interchangeId, headers: { ...headers }, content, kinds };
    } catch (cause) {
      return void this.#failed(event, cause);
    }
  }

  #recordArrivals(): void {
    for (const tracked of this.#arrivals.values()) this.#record(tracked, [ARRIVED]);
    this.#arrivals.clear();
  }

  #record(message: TrackedMessage | undefined, findings: Finding[]): void {
    if (message) this.#recordFindings(message, findings).catch((cause) => this.#failed(message.event, cause));
  }

  async #recordFindings(message: TrackedMessage, findings: Finding[]): Promise<void> {
    const resends = resendsOf(message.headers);
    const verdicts = findings.map((finding) => ({ resends, ...finding }));
    for (const verdict of verdicts) if (verdict.result) verdict.result = copyOf(verdict.result);
    await this.#tracker.record(message, verdicts);
  }

  #failed(event: string, cause: unknown): void {
    this.#report(asError(cause, "RECEIPT_FAILED", `A receipt for "${event}" failed`));
  }

  async #conclude(messageId: string, finding: Finding): Promise<void> {
    this.#recordArrivals();
    const row = isMessageId(messageId) ? await this.#tracker.search("received", messageId) : undefined;
    if (!row) {
      const text =
        "No received message has this id. Pass its info.key, call defer in its handler, and check retentionMs.";
      throw new SocketGDError("UNKNOWN_MESSAGE", text, { key: messageId });
    }
    const { message } = row;
    const result = SECRET_HEADER in message.headers ? undefined : finding.result;
    await this.#recordFindings(message, [{ ...finding, result }]);
    const first = (await this.#tracker.find("received", messageId))?.lines.find(
      ({ receipt }) => receipt.kind === "application",
    );
    if (first?.receipt.success !== !finding.success) return;
    const text = `The message already has a ${finding.success ? "negative" : "positive"} application receipt, which stands.`;
    throw new SocketGDError("ALREADY_RECEIPTED", text, { key: messageId });
  }

  /** Takes in the receipts that come back. Each is acked only once it is in the store. */
  #listen(transport: Transport): () => void {
    const serve = (peer: SocketGD): unknown => peer.handle(RECEIPT_EVENT, (data) => this.#arrived(peer.name, data));
    return serveEachPeer(transport, serve, (peer) => peer.off(RECEIPT_EVENT));
  }

  async #arrived(name: string, data: unknown): Promise<void> {
    const { messageId, verdict } = readEnvelope(data);
    const row = await this.#tracker.search("sent", messageId);
    // On a hub, a peer answers only for what was sent to it.
    if (row?.message.name === name) return this.#tracker.record(row.message, [verdict]);
    const text = `A ${verdict.success ? "positive" : "negative"} receipt came for a message that is not known here.`;
    const remedy = "Use a durable store, or raise retentionMs or maxStatuses.";
    this.#report(new SocketGDError("UNKNOWN_MESSAGE", `${text} ${remedy}`, { key: messageId }));
  }
}

export function createReceipts(target: Target, options: ReceiptsOptions = {}): Receipts {
  return new Receipts(target, options);
}
