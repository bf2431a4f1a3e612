// A StatusTracker keeps the status of each message. It writes each fact to a journal at once, so that the fact reaches
// the store with the ack that it describes, and removes it when the status is updated and its receipts are queued.
import { SocketGDError, type Store } from "../../index.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { asError, type Report } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import { PAGE_ROWS, timeKey, type RecentRows } from "./recent-rows.js";
import type { Fact, MessageStatus, Receipt, Side, TrackedMessage, Verdict } from "./types.js";

export interface IssuedReceipt {
  readonly receipt: Receipt;
  /** This fact made the receipt. If it is replayed, the receipt may not have been queued yet. */
  readonly factId: string;
  /** This receipt sets off a resend. */
  readonly resend: boolean;
}

export interface StatusRow {
  readonly message: TrackedMessage;
  /** The stored format fixes the name of this field. */
  readonly lines: IssuedReceipt[];
}

export interface StatusTrackerHost {
  readonly store: Pick<Store, "writeRows" | "scanRows">;
  readonly name: string;
  readonly statuses: Pick<RecentRows<StatusRow>, "get" | "update">;
  /** A fact this old belongs to a process that died, or to a write that failed. */
  readonly replayAfterMs: number;
  readonly report: Report;
  resends(message: TrackedMessage, verdict: Verdict): boolean;
  /** Queues whatever follows from a new receipt. */
  send(message: TrackedMessage, issued: IssuedReceipt): Promise<void>;
}

const MAX_OPEN_FACTS = 100_000;

const keyOf = ({ side, messageId }: Pick<TrackedMessage, "side" | "messageId">): string => `${messageId}/${side}`;
const resendsOf = ({ lines }: StatusRow): number => lines.filter((issued) => issued.resend).length;
const isOtherPeers = ({ message }: StatusRow, fact: Fact): boolean =>
  message.side === "received" && message.name !== fact.message.name;

export function statusOf(row: StatusRow): MessageStatus {
  const { messageId, side, event, name, interchangeId } = row.message;
  const receipts = row.lines.map((issued) => issued.receipt);
  const resends = side === "sent" ? resendsOf(row) : (receipts[0]?.resends ?? 0);
  const current = receipts.filter((receipt) => receipt.resends === resends);
  // The application's word is the last, even if the transport gave the message up without knowing its fate.
  const last = current.find(({ kind }) => kind === "application") ?? current[0];
  let state: MessageStatus["state"] = side === "received" ? "received" : resends > 0 ? "resending" : "pending";
  if (last) state = !last.success ? "failed" : last.kind === "system" ? "received" : "processed";
  return { messageId, side, event, name, interchangeId, state, reason: last?.reason, resends, receipts };
}

export class StatusTracker {
  private readonly storeRetry: StoreRetry;
  private readonly updateMutex = new KeyedMutex();
  /** Sends have their own mutex, so that a mapper can ask for a status without waiting for itself. */
  private readonly sendMutex = new KeyedMutex();
  private readonly open = new Map<string, Promise<unknown>>();
  private readonly journalTable: string;
  private readonly timer: NodeJS.Timeout;
  private readonly started: Promise<void>;
  private replaying: Promise<void> | undefined;

  constructor(private readonly host: StatusTrackerHost) {
    this.storeRetry = new StoreRetry(host.report);
    this.journalTable = `receipts-journal:${host.name}`;
    this.started = this.replay(0);
    this.timer = setInterval(() => void this.replay(host.replayAfterMs), host.replayAfterMs).unref();
  }

  async record(message: TrackedMessage, verdicts: readonly Verdict[]): Promise<void> {
    if (this.open.size >= MAX_OPEN_FACTS) {
      throw new SocketGDError("QUEUE_FULL", "Too many receipts wait for the store or the mapper. Check them.");
    }
    const id = timeKey();
    const value = encodeRow({ id, at: Date.now(), message, verdicts } satisfies Fact);
    const fact = decodeRow<Fact>(value);
    // If only this write fails, applying the fact still saves it.
    const journalled = Promise.allSettled([this.journal(id, value)]);
    const updated = this.started.then(() => this.update(fact, journalled));
    return this.finish(fact, updated);
  }

  async find(side: Side, messageId: string): Promise<StatusRow | undefined> {
    const key = keyOf({ side, messageId });
    await this.started;
    return this.updateMutex.run(key, () => this.storeRetry.run(() => this.host.statuses.get(key)));
  }

  /** Finds a status, and if there is none looks at what another process had only put in the journal. */
  async search(side: Side, messageId: string): Promise<StatusRow | undefined> {
    const found = await this.find(side, messageId);
    if (found) return found;
    await this.replaying;
    await this.replay(0);
    return this.find(side, messageId);
  }

  async settled(): Promise<void> {
    await Promise.all([this.started, this.replaying]);
    await Promise.all(this.open.values());
  }

  stop(): void {
    clearInterval(this.timer);
    this.storeRetry.stop();
  }

  private async journal(key: string, value: Uint8Array | null): Promise<void> {
    await this.storeRetry.run(() => this.host.store.writeRows(this.journalTable, [{ key, value }]));
  }

  private update(fact: Fact, after?: Promise<unknown>): Promise<StatusRow> {
    const key = keyOf(fact.message);
    return this.updateMutex.run(key, async () => {
      await after;
      const row = await this.apply(key, fact);
      // A sender chooses its keys, so two peers can bring the same one. Neither may get the other's receipts.
      return isOtherPeers(row, fact) ? this.apply(`${key}/${fact.message.name}`, fact) : row;
    });
  }

  private async apply(key: string, fact: Fact): Promise<StatusRow> {
    let row!: StatusRow;
    const change = (old: StatusRow | undefined): StatusRow | undefined => {
      row = old ?? { message: fact.message, lines: [] };
      if (isOtherPeers(row, fact)) return undefined;
      const added = fact.verdicts.filter((verdict) => this.add(row, fact, verdict));
      return old && added.length === 0 ? undefined : row;
    };
    await this.storeRetry.run(() => this.host.statuses.update(key, change));
    return row;
  }

  private finish(fact: Fact, updated: Promise<StatusRow>): Promise<void> {
    const { send } = this.host;
    const sendAll = async ({ message, lines }: StatusRow): Promise<void> => {
      for (const issued of lines) if (issued.factId === fact.id) await send(message, issued);
    };
    const finished = updated
      .then((row) => this.sendMutex.run(keyOf(fact.message), () => sendAll(row)))
      .then(() => this.journal(fact.id, null))
      .finally(() => this.open.delete(fact.id));
    this.open.set(fact.id, Promise.allSettled([finished]));
    return finished;
  }

  /** The first receipt of each kind for each copy counts. */
  private add(row: StatusRow, fact: Fact, verdict: Verdict): boolean {
    const { message, lines } = row;
    if (message.side === "sent" && verdict.resends !== resendsOf(row)) return false;
    if (lines.some(({ receipt }) => receipt.kind === verdict.kind && receipt.resends === verdict.resends)) return false;
    const { messageId, event, name, interchangeId } = message;
    const receipt = { messageId, ...verdict, event, name, interchangeId, at: new Date(fact.at).toISOString() };
    lines.push({ receipt, factId: fact.id, resend: this.host.resends(message, verdict) });
    return true;
  }

  private replay(minAgeMs: number): Promise<void> {
    const { store, report } = this.host;
    const failed = (cause: unknown): void => report(asError(cause, "STORE_UNAVAILABLE", "Receipts were not replayed"));
    const run = async (): Promise<void> => {
      const newest = Date.now() - minAgeMs;
      for (let after: string | undefined; ;) {
        const rows = await this.storeRetry.run(() => store.scanRows(this.journalTable, { after, limit: PAGE_ROWS }));
        const facts = rows.filter(({ key }) => !this.open.has(key)).map(({ value }) => decodeRow<Fact>(value));
        const due = facts.filter(({ at }) => minAgeMs === 0 || at <= newest);
        const updates = due.map((fact) => this.update(fact));
        due.forEach((fact, index) => void this.finish(fact, updates[index]).catch(failed));
        await Promise.allSettled(updates);
        if (rows.length < PAGE_ROWS || due.length < facts.length) return;
        after = rows[PAGE_ROWS - 1].key;
      }
    };
    return (this.replaying ??= run()
      .catch(failed)
      .finally(() => (this.replaying = undefined)));
  }
}
