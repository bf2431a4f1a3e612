// A ReceiptSender queues what follows from a receipt: a copy for the destination, one for the message's sender, and the
// resend. A failure that a replay can mend is thrown, which keeps the fact in the journal. Others are reported.
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError, type Headers, type Store } from "../../index.js";
import { addressOf, DeliveryQueue, senderFor } from "../delivery/index.js";
import type { Attempt, OutgoingRecord, PeerLike, Send } from "../delivery/index.js";
import { asError, callHook, textOf, type Report } from "../shared/errors.js";
import { isHub, type Transport } from "../shared/targets.js";
import type { ReceiptsOptions } from "./options.js";
import type { IssuedReceipt } from "./status-tracker.js";
import type { Receipt, TrackedMessage } from "./types.js";
import { ORIGINAL_HEADER, RECEIPT_EVENT, requestedKinds, RESENDS_HEADER, type Envelope } from "./wire.js";

export type QueueName = "sender" | "destination" | "resend";

interface Resend {
  readonly name: string;
  readonly event: string;
  readonly dueAt: number;
}

/** A push that failed with one of these codes would fail the same way on a replay. */
const FINAL_CODES = ["QUEUE_FULL", "MESSAGE_TOO_LARGE", "UNENCODABLE", "INVALID_ARGUMENT"];

/** Receipts that go back to a peer at the same time share the transport's store calls and frames. */
const SENDER_CONCURRENCY = 512;

export class ReceiptSender {
  readonly queues = new Map<QueueName, DeliveryQueue>();

  constructor(
    private readonly transport: Transport,
    private readonly options: ReceiptsOptions & { readonly store: Store; readonly name: string },
    private readonly report: Report,
  ) {
    const { store, limits, destination, resend } = options;
    const open = (name: QueueName, send: Send, recipientOf?: (record: OutgoingRecord) => string): void => {
      const queueOptions = { name: `receipts/${options.name}/${name}`, store, limits, send, recipientOf };
      const defaultLimits = name === "sender" ? { concurrency: SENDER_CONCURRENCY } : {};
      this.queues.set(name, new DeliveryQueue({ ...queueOptions, defaultLimits, onError: report }));
    };
    const toSender: Send = (record, attempt) =>
      senderFor({ peer: this.peer(record.note as string), event: RECEIPT_EVENT })(record, attempt);
    if (destination !== undefined) open("destination", senderFor(destination));
    // On a hub these two queues serve every peer, and a send waits for as long as its peer's mailbox is full.
    open("sender", toSender, ({ note }) => note as string);
    if (resend) open("resend", this.resend.bind(this), ({ note }) => (note as Resend).name);
  }

  async send(message: TrackedMessage, { receipt, resend }: IssuedReceipt): Promise<void> {
    const { destination, map, log, onReceipt } = this.options;
    const { messageId, name, event, interchangeId, headers, content } = message;
    const { kind, success, resends } = receipt;
    // Spreads come last in this method, because V8 is slow to add fields to an object that began with one.
    const common = { key: messageId, interchangeId, id: `${messageId}/${message.side}/${kind}/${resends}` };
    if (!success || message.kinds.includes(kind)) {
      const asked = message.side === "received" ? requestedKinds(headers) : [];
      const goesBack = success ? asked.includes(kind) : asked.length > 0;
      const mapped = map && (destination || goesBack) ? await this.map(message, receipt) : undefined;
      if (log) this.log(receipt);
      if (destination) {
        const context = { content, interchangeId, metadata: { ...receipt }, now: new Date(receipt.at) };
        await this.push("destination", () => ({
          body: mapped ?? receipt,
          ...common,
          ...addressOf(destination, context),
        }));
      }
      if (goesBack) {
        const { reason, result } = receipt;
        const about = { version: 1, messageId: headers[ORIGINAL_HEADER] ?? messageId, resends } as const;
        const body: Envelope = { kind, success, reason, result, mapped: destination ? undefined : mapped, ...about };
        await this.push("sender", () => ({ body, note: name, ...common }));
      }
      // The hook is not awaited, because it may ask for this message's status, which waits for this receipt.
      if (onReceipt && message.side === "sent") void callHook("onReceipt", () => onReceipt(receipt), this.report);
    }
    if (resend) {
      const note: Resend = { name, event, dueAt: Date.now() + (this.options.resend?.delayMs ?? 1000) };
      const marked = { ...headers, [ORIGINAL_HEADER]: messageId, [RESENDS_HEADER]: String(resends + 1) };
      await this.push("resend", () => ({ ...common, body: content, headers: marked, note }));
    }
  }

  private peer(name: string): PeerLike {
    return isHub(this.transport) ? this.transport.to(name) : this.transport;
  }

  private async resend({ body, headers, note }: OutgoingRecord, { signal }: Attempt): Promise<void> {
    const { name, event, dueAt } = note as Resend;
    await sleep(Math.max(0, Math.min(dueAt - Date.now(), this.options.resend?.delayMs ?? 1000)), undefined, { signal });
    await this.peer(name).enqueue(event, body, { signal, headers: headers as Headers });
  }

  /** A mapper that fails must not cost the receipt, which then goes out unmapped. */
  private async map({ content, headers }: TrackedMessage, receipt: Receipt): Promise<unknown> {
    try {
      return await this.options.map?.({ ...receipt, content, headers }, receipt.success);
    } catch (cause) {
      const text = `The mapper threw, so the receipt goes out unmapped: ${textOf(cause)}`;
      return this.report(new SocketGDError("MAPPER_FAILED", text, { cause, key: receipt.messageId }));
    }
  }

  private async push(name: QueueName, record: () => OutgoingRecord): Promise<void> {
    let made: OutgoingRecord | undefined;
    try {
      made = record();
      await this.queues.get(name)?.push(made);
    } catch (cause) {
      const error = asError(cause, "RECEIPT_FAILED", "A receipt was not queued");
      if (made && !FINAL_CODES.includes(error.code)) throw error;
      this.report(error);
    }
  }

  private log({ kind, success, reason, event, interchangeId, messageId }: Receipt): void {
    const message = `${success ? "Positive" : "Negative"} ${kind} receipt for "${event}"`;
    const about = { interchangeId, origin: "receipts", transactionType: event, metadata: { MessageKey: messageId } };
    const status = success ? "Success" : "Error";
    const write = (): unknown =>
      this.options.log?.write({ ...about, message, level: "minimum", status, error: reason });
    void callHook("The log", write, this.report);
  }
}
