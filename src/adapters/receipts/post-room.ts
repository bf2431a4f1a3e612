import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError, type Headers, type Store } from "../../index.js";
import { addressOf } from "../delivery/addressing.js";
import { asError, DeliveryQueue, isHub, senderFor, textOf } from "../delivery/index.js";
import type { Attempt, Parcel, PeerLike, Report, Transport } from "../delivery/index.js";
import type { Line } from "./ledger.js";
import type { Receipt, ReceiptsOptions, Tracked } from "./types.js";
import { ORIGINAL_HEADER, RECEIPT_EVENT, requestedKinds, RESENDS_HEADER, type Envelope } from "./wire.js";

export type QueueName = "sender" | "destination" | "resend";

interface Resend {
  readonly name: string;
  readonly event: string;
  readonly dueAt: number;
}

/** These would fail the same way on a replay. */
const FINAL_CODES = ["QUEUE_FULL", "MESSAGE_TOO_LARGE", "UNENCODABLE", "INVALID_ARGUMENT"];

/** Sends what follows from a receipt: to the message's sender, to the destination, and the resend. */
export class PostRoom {
  readonly queues = new Map<QueueName, DeliveryQueue>();

  constructor(
    private readonly transport: Transport,
    private readonly options: ReceiptsOptions & { readonly store: Store; readonly name: string },
    private readonly report: Report,
  ) {
    const { store, limits, destination, resend } = options;
    const senders = {
      destination: destination === undefined ? undefined : senderFor(destination),
      sender: (parcel: Parcel, attempt: Attempt) =>
        senderFor({ peer: this.peer(parcel.note as string), event: RECEIPT_EVENT })(parcel, attempt),
      resend: resend && ((parcel: Parcel, attempt: Attempt) => this.resend(parcel, attempt)),
    };
    // On a hub these two serve every peer, and a send waits for as long as its peer's mailbox is full.
    const recipients: Record<string, ((parcel: Parcel) => string) | undefined> = {
      sender: ({ note }) => note as string,
      resend: ({ note }) => (note as Resend).name,
    };
    for (const [name, send] of Object.entries(senders)) {
      if (!send) continue;
      const queue = new DeliveryQueue({
        name: `receipts/${options.name}/${name}`,
        store,
        limits,
        send,
        recipientOf: recipients[name],
        onError: report,
      });
      this.queues.set(name as QueueName, queue);
    }
  }

  async post(message: Tracked, { receipt, resend }: Line): Promise<void> {
    const { destination, onReceipt } = this.options;
    const { messageId, name, event, interchangeId, headers, content } = message;
    const { kind, success, resends } = receipt;
    const common = { key: messageId, interchangeId, id: `${messageId}/${message.side}/${kind}/${resends}` };
    if (!success || message.kinds.includes(kind)) {
      const asked = message.side === "received" ? requestedKinds(headers) : [];
      const goesBack = success ? asked.includes(kind) : asked.length > 0;
      const mapped = destination || goesBack ? await this.map(message, receipt) : undefined;
      this.log(receipt);
      if (destination) {
        const context = { content, interchangeId, metadata: { ...receipt }, now: new Date(receipt.at) };
        await this.push("destination", () => ({
          ...common,
          body: mapped ?? receipt,
          ...addressOf(destination, context),
        }));
      }
      if (goesBack) {
        const { reason, result } = receipt;
        const about = { version: 1, messageId: headers[ORIGINAL_HEADER] ?? messageId, resends } as const;
        const body: Envelope = { ...about, kind, success, reason, result, mapped: destination ? undefined : mapped };
        await this.push("sender", () => ({ ...common, body, note: name }));
      }
      if (message.side === "sent") this.call("onReceipt", () => onReceipt?.(receipt));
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

  private async resend({ body, headers, note }: Parcel, { signal }: Attempt): Promise<void> {
    const { name, event, dueAt } = note as Resend;
    await sleep(Math.max(0, Math.min(dueAt - Date.now(), this.options.resend?.delayMs ?? 1000)), undefined, { signal });
    await this.peer(name).enqueue(event, body, { signal, headers: headers as Headers });
  }

  /** A mapper that fails must not cost the receipt, which then goes out unmapped. */
  private async map({ content, headers }: Tracked, receipt: Receipt): Promise<unknown> {
    try {
      return await this.options.map?.({ ...receipt, content, headers }, receipt.success);
    } catch (cause) {
      const text = `The mapper threw, so the receipt goes out unmapped: ${textOf(cause)}`;
      return this.report(new SocketGDError("MAPPER_FAILED", text, { cause, key: receipt.messageId }));
    }
  }

  private async push(name: QueueName, parcel: () => Parcel): Promise<void> {
    let made: Parcel | undefined;
    try {
      made = parcel();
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
    this.call("The log", () => this.options.log?.write({ ...about, message, level: "minimum", status, error: reason }));
  }

  /** Not awaited: the application may ask for this message's status, which waits for this receipt. */
  private call(what: string, run: () => unknown): void {
    (async () => run())().catch((cause) => this.report(asError(cause, "LISTENER_FAILED", `${what} threw`)));
  }
}
