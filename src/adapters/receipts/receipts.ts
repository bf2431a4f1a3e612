import { AsyncResource } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { MemoryStore, SocketGDError } from "../../index.js";
import type { ObservedMessage, Observer, Settlement, SocketGD } from "../../index.js";
import { asError, correlation, homeOf, interchangeIdOf, invalid, isHub, RECORD_HEADER } from "../delivery/index.js";
import { reporter, requireCount, requireKnown, requireOneOf, requireText, textOf } from "../delivery/index.js";
import {
  transportOf,
  withInterchangeId,
  type QueueView,
  type Report,
  type Target,
  type Transport,
} from "../delivery/index.js";
import { Ledger, statusOf, type Line, type Sheet } from "./ledger.js";
import { PostRoom, type QueueName } from "./post-room.js";
import { RecentRows, RETENTION_OPTIONS } from "./recent-rows.js";
import type { MessageStatus, ReceiptKind, ReceiptsOptions, Side, Tracked, Verdict } from "./types.js";
import { isMessageId, MAX_REASON_LENGTH, ORIGINAL_HEADER, readEnvelope, RECEIPT_EVENT } from "./wire.js";
import { requestedKinds, requestReceipts, requireKinds, resendsOf } from "./wire.js";

const OPTIONS = [
  ...["events", "destination", "map", "onReceipt", "resend", "log", "store", "name"],
  ...[...RETENTION_OPTIONS, "limits", "onError"],
];
const CLOSE_WAIT_MS = 2000;
const SECRET_HEADER = "socketgd-secret";

type Finding = Omit<Verdict, "resends">;

const ARRIVED: Finding = { kind: "system", success: true };

function failure(kind: ReceiptKind, reason: unknown): Finding {
  return { kind, success: false, reason: textOf(reason).slice(0, MAX_REASON_LENGTH) };
}

/** What the transport's own answer proves to the sender. An ack does not prove that the work is done. */
function findingsOf({ error }: Settlement): Finding[] {
  if (!error) return [ARRIVED];
  return error.code === "REJECTED" ? [ARRIVED, failure("application", error.cause)] : [failure("system", error)];
}

function checkOptions(options: ReceiptsOptions): void {
  requireKnown(options, OPTIONS, "the receipts' options");
  for (const name of ["map", "onReceipt"] as const) {
    if (options[name] !== undefined && typeof options[name] !== "function") throw invalid(`Set ${name} to a function.`);
  }
  if (options.resend === undefined) return;
  requireKnown(options.resend, ["maxResends", "delayMs"], "resend");
  requireCount(options.resend.maxResends, "resend.maxResends", 0, 1000);
  requireCount(options.resend.delayMs ?? 0, "resend.delayMs", 0, 60_000);
}

export class Receipts {
  readonly #events: Map<string, readonly ReceiptKind[]>;
  readonly #keepsContent: boolean;
  readonly #report: Report;
  readonly #postRoom: PostRoom;
  readonly #ledger: Ledger;
  /** Messages in work whose ack will not be their application receipt. */
  readonly #deferred = new Set<string>();
  readonly #stops: (() => unknown)[];

  constructor(target: Target, options: ReceiptsOptions) {
    checkOptions(options);
    const transport = transportOf(target);
    const home = homeOf(transport);
    const { name = home.name, store = home.store ?? new MemoryStore(), resend } = options;
    const sheets = new RecentRows<Sheet>(store, `receipts:${name}`, options);
    this.#events = new Map(Object.entries(options.events ?? {}).map(([event, kinds]) => [event, requireKinds(kinds)]));
    this.#keepsContent = Boolean(options.map ?? options.destination ?? resend);
    this.#report = reporter(options.onError);
    this.#postRoom = new PostRoom(transport, { ...options, store, name: requireText(name, "name") }, this.#report);
    this.#ledger = new Ledger({
      store,
      name,
      sheets,
      replayAfterMs: options.limits?.leaseMs ?? 5000,
      report: this.#report,
      resends: ({ side, headers }, { kind, success, resends }) =>
        side === "sent" &&
        kind === "application" &&
        !success &&
        !(SECRET_HEADER in headers) &&
        resends < (resend?.maxResends ?? 0),
      // One peer's message can set off the replay of another's receipts, whose hooks must not see its async context.
      post: AsyncResource.bind((message: Tracked, line: Line) =>
        withInterchangeId(message.interchangeId, () => this.#postRoom.post(message, line)),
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

  /** Undefined for a message that had no receipts, or whose status is no longer kept. */
  async status(messageId: string): Promise<MessageStatus | undefined> {
    if (!isMessageId(messageId)) return undefined;
    const sheet = (await this.#ledger.find("sent", messageId)) ?? (await this.#ledger.find("received", messageId));
    return sheet && statusOf(sheet);
  }

  /** One of the outgoing queues, for its counts and dead letters. */
  queue(name: QueueName): QueueView {
    const { queues } = this.#postRoom;
    return queues.get(requireOneOf(name, [...queues.keys()], "the queue's name")) as QueueView;
  }

  /** Resolves once every receipt so far has been sent or dead-lettered. */
  async drained(): Promise<void> {
    await this.#ledger.settled();
    await Promise.all([...this.#postRoom.queues.values()].map((queue) => queue.drained()));
  }

  /** Call it before closing the target, which carries the last receipts. */
  async close(): Promise<void> {
    for (const stop of this.#stops.splice(0)) stop();
    this.#ledger.stop();
    // What is still unapplied after this stays in the journal.
    await Promise.race([this.#ledger.settled(), sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
    await Promise.all([...this.#postRoom.queues.values()].map((queue) => queue.close()));
  }

  #observer(): Observer {
    return {
      sending: ({ event, headers }) => {
        const kinds = this.#events.get(event);
        return kinds && !(RECORD_HEADER in headers) ? requestReceipts(...kinds) : undefined;
      },
      accepted: (message) => this.#note("sent", message, []),
      settled: (message, settlement) => this.#note("sent", message, findingsOf(settlement)),
      received: (message) => this.#note("received", message, [ARRIVED]),
      answered: (message, { reply, error }) => {
        const deferred = this.#deferred.delete(message.key);
        if (error) this.#note("received", message, [failure("application", error.cause ?? error)], deferred);
        else if (deferred) this.#note("received", message, [], true);
        else this.#note("received", message, [{ kind: "application", success: true, result: reply }]);
      },
    };
  }

  #note(side: Side, message: ObservedMessage, findings: Finding[], evenUnasked = false): void {
    const { event, name, headers, key, data } = message;
    // Receipts, and the other adapters' records, never get receipts.
    if (RECORD_HEADER in headers || event === RECEIPT_EVENT) return;
    const kinds = [...requestedKinds(headers), ...(this.#events.get(event) ?? [])];
    if (kinds.length === 0 && !evenUnasked) return;
    const messageId = (side === "sent" && headers[ORIGINAL_HEADER]) || key;
    const content = this.#keepsContent ? data : undefined;
    const tracked: Tracked = {
      side,
      messageId,
      event,
      name,
      interchangeId: interchangeIdOf(message),
      headers,
      content,
      kinds,
    };
    const verdicts = findings.map((finding) => ({ ...finding, resends: resendsOf(headers) }));
    this.#ledger.record(tracked, verdicts).catch((cause) => {
      this.#report(asError(cause, "RECEIPT_FAILED", `A receipt for "${event}" failed`));
    });
  }

  async #conclude(messageId: string, finding: Finding): Promise<void> {
    const sheet = isMessageId(messageId) ? await this.#ledger.search("received", messageId) : undefined;
    if (!sheet) {
      const text =
        "No received message has this id. Pass its info.key, call defer in its handler, and check retentionMs.";
      throw new SocketGDError("UNKNOWN_MESSAGE", text, { key: messageId });
    }
    const { message } = sheet;
    const result = SECRET_HEADER in message.headers ? undefined : finding.result;
    await this.#ledger.record(message, [{ ...finding, result, resends: resendsOf(message.headers) }]);
    const first = (await this.#ledger.find("received", messageId))?.lines.find(
      ({ receipt }) => receipt.kind === "application",
    );
    if (first?.receipt.success !== !finding.success) return;
    const text = `The message already has a ${finding.success ? "negative" : "positive"} application receipt, which stands.`;
    throw new SocketGDError("ALREADY_RECEIPTED", text, { key: messageId });
  }

  /** Takes in the receipts that come back. Each is acked only once it is in the store. */
  #listen(transport: Transport): () => void {
    const serve = (peer: SocketGD): unknown => peer.handle(RECEIPT_EVENT, (data) => this.#arrived(peer.name, data));
    if (!isHub(transport)) {
      serve(transport);
      return () => transport.off(RECEIPT_EVENT);
    }
    transport.on("peer", serve).peers().forEach(serve);
    return () => {
      for (const peer of transport.off("peer", serve).peers()) peer.off(RECEIPT_EVENT);
    };
  }

  async #arrived(name: string, data: unknown): Promise<void> {
    const { messageId, verdict } = readEnvelope(data);
    const sheet = await this.#ledger.search("sent", messageId);
    // On a hub, a peer answers only for what was sent to it.
    if (sheet?.message.name === name) return this.#ledger.record(sheet.message, [verdict]);
    const text = `A ${verdict.success ? "positive" : "negative"} receipt came for a message that is not known here.`;
    const remedy = "Use a durable store, or raise retentionMs or maxStatuses.";
    this.#report(new SocketGDError("UNKNOWN_MESSAGE", `${text} ${remedy}`, { key: messageId }));
  }
}

export function createReceipts(target: Target, options: ReceiptsOptions = {}): Receipts {
  return new Receipts(target, options);
}
